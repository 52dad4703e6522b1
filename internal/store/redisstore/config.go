// Package redisstore reaches standalone Redis 7 and Valkey nodes.
package redisstore

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/store"
)

const defaultTimeout = 5 * time.Second

// Config says how to log in to the fleet's nodes. The zero Config uses no password and no TLS.
type Config struct {
	Username string
	Password string
	// TLS is implied by any of the three files.
	TLS      bool
	CAFile   string
	CertFile string
	KeyFile  string
	// Timeout is how long a node may be silent when it owes an answer. Zero means 5 seconds.
	Timeout time.Duration
}

// Flags binds the settings to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	flags.StringVar(&c.Username, "redis-user", "", "ACL `user` on the nodes")
	flags.StringVar(&c.Password, "redis-password", "", "`password` on the nodes; prefer FORESHARD_REDIS_PASSWORD, which ps does not show")
	flags.BoolVar(&c.TLS, "redis-tls", false, "connect to the nodes with TLS")
	flags.StringVar(&c.CAFile, "redis-ca", "", "PEM `file` of the authorities that sign the nodes' certificates (default the system's)")
	flags.StringVar(&c.CertFile, "redis-cert", "", "PEM `file` of a client certificate for the nodes")
	flags.StringVar(&c.KeyFile, "redis-key", "", "PEM `file` of that certificate's key")
	flags.DurationVar(&c.Timeout, "redis-timeout", defaultTimeout, "how long a node may take to answer")
}

// Dialer checks the settings and returns a dialer that uses them.
func (c Config) Dialer() (store.Dialer, error) {
	if c.Timeout < 0 {
		return nil, fmt.Errorf("--redis-timeout %s: must be positive", c.Timeout)
	}
	d := &dialer{username: c.Username, password: c.Password, timeout: cmp.Or(c.Timeout, defaultTimeout)}
	if !c.TLS && c.CAFile == "" && c.CertFile == "" && c.KeyFile == "" {
		return d, nil
	}
	d.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CAFile != "" {
		pem, err := os.ReadFile(c.CAFile)
		if err != nil {
			return nil, fmt.Errorf("--redis-ca: %w", err)
		}
		if d.tls.RootCAs = x509.NewCertPool(); !d.tls.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--redis-ca: %s holds no PEM certificate", c.CAFile)
		}
	}
	if (c.CertFile == "") != (c.KeyFile == "") {
		return nil, errors.New("--redis-cert and --redis-key go together")
	}
	if c.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("--redis-cert and --redis-key: %w", err)
		}
		d.tls.Certificates = []tls.Certificate{pair}
	}
	return d, nil
}

// NewDialer is [Config.Dialer] for a program that has its TLS settings in memory. They may be nil.
func NewDialer(username, password string, tlsConfig *tls.Config) store.Dialer {
	return &dialer{username: username, password: password, tls: tlsConfig, timeout: defaultTimeout}
}
