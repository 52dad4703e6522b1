// Package tlsconfig makes TLS settings from flags that name PEM files.
package tlsconfig

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"

	"github.com/spf13/pflag"
)

// Files are the PEM files of one end of a connection. A flag's name is a prefix, and -ca, -cert or -key.
type Files struct {
	CA, Cert, Key string
}

// Client has the TLS settings of a client. The zero Client uses no TLS.
type Client struct {
	// On is implied by any of the files.
	On bool
	Files
}

// Flags binds the settings to flags. Peers is what the client connects to, such as "the nodes".
func (c *Client) Flags(flags *pflag.FlagSet, prefix, peers string) {
	flags.BoolVar(&c.On, prefix+"-tls", false, "connect to "+peers+" with TLS")
	flags.StringVar(&c.CA, prefix+"-ca", "", "PEM `file` of the authorities that sign the certificates of "+peers+" (default the system's)")
	flags.StringVar(&c.Cert, prefix+"-cert", "", "PEM `file` of a client certificate for "+peers)
	flags.StringVar(&c.Key, prefix+"-key", "", "PEM `file` of that certificate's key")
}

// Load reads the files. It returns nil if TLS is off.
func (c Client) Load(prefix string) (*tls.Config, error) {
	if c == (Client{}) {
		return nil, nil
	}
	authorities, own, err := c.load(prefix)
	if err != nil {
		return nil, err
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: authorities, Certificates: own}, nil
}

// Server has the TLS settings of a server. The zero Server uses no TLS.
type Server struct{ Files }

// Flags binds the settings to flags. Peers is who connects, such as "the proxy's clients".
func (s *Server) Flags(flags *pflag.FlagSet, prefix, peers string) {
	flags.StringVar(&s.Cert, prefix+"-cert", "", "PEM `file` of a certificate; with it, "+peers+" must use TLS")
	flags.StringVar(&s.Key, prefix+"-key", "", "PEM `file` of that certificate's key")
	flags.StringVar(&s.CA, prefix+"-ca", "", "PEM `file` of authorities; with it, "+peers+" must show a certificate that one has signed")
}

// Load reads the files. It returns nil if TLS is off.
func (s Server) Load(prefix string) (*tls.Config, error) {
	if s == (Server{}) {
		return nil, nil
	}
	authorities, own, err := s.load(prefix)
	if err != nil {
		return nil, err
	}
	if own == nil {
		return nil, fmt.Errorf("--%[1]s-ca needs --%[1]s-cert and --%[1]s-key", prefix)
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: own, ClientCAs: authorities}
	if authorities != nil {
		cfg.ClientAuth = tls.RequireAndVerifyClientCert
	}
	return cfg, nil
}

func (f Files) load(prefix string) (authorities *x509.CertPool, own []tls.Certificate, err error) {
	if f.CA != "" {
		pem, err := os.ReadFile(f.CA)
		if err != nil {
			return nil, nil, fmt.Errorf("--%s-ca: %w", prefix, err)
		}
		authorities = x509.NewCertPool()
		if !authorities.AppendCertsFromPEM(pem) {
			return nil, nil, fmt.Errorf("--%s-ca: %s holds no PEM certificate", prefix, f.CA)
		}
	}
	if (f.Cert == "") != (f.Key == "") {
		return nil, nil, fmt.Errorf("--%[1]s-cert and --%[1]s-key go together", prefix)
	}
	if f.Cert == "" {
		return authorities, nil, nil
	}
	pair, err := tls.LoadX509KeyPair(f.Cert, f.Key)
	if err != nil {
		return nil, nil, fmt.Errorf("--%[1]s-cert and --%[1]s-key: %[2]w", prefix, err)
	}
	return authorities, []tls.Certificate{pair}, nil
}
