package kafka

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/spf13/pflag"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
)

// Security says how to connect and log in to the brokers. The zero value does neither TLS nor SASL.
type Security struct {
	TLS tlsconfig.Client
	// SASL is the mechanism: plain, scram-sha-256 or scram-sha-512, in any case.
	SASL           string
	User, Password string
}

// Flags binds the settings to flags.
func (s *Security) Flags(flags *pflag.FlagSet) {
	s.TLS.Flags(flags, "kafka", "the brokers")
	flags.StringVar(&s.SASL, "kafka-sasl", "", "log in to the brokers with this `mechanism`: plain, scram-sha-256 or scram-sha-512")
	flags.StringVar(&s.User, "kafka-user", "", "`user` on the brokers")
	flags.StringVar(&s.Password, "kafka-password", "", "`password` on the brokers; prefer FORESHARD_KAFKA_PASSWORD, which ps does not show")
}

// String leaves the password out, wherever the settings are printed.
func (s Security) String() string { return fmt.Sprintf("{%v %s %s}", s.TLS, s.SASL, s.User) }

func (s Security) options() (opts []kgo.Opt, _ error) {
	secure, err := s.TLS.Load("kafka")
	if err != nil {
		return nil, err
	}
	if secure != nil {
		opts = append(opts, kgo.DialTLSConfig(secure))
	}
	mechanism, err := s.mechanism()
	if mechanism != nil {
		opts = append(opts, kgo.SASL(mechanism))
	}
	return opts, err
}

func (s Security) mechanism() (mechanism sasl.Mechanism, _ error) {
	switch strings.ToLower(s.SASL) {
	case "plain":
		mechanism = plain.Auth{User: s.User, Pass: s.Password}.AsMechanism()
	case "scram-sha-256":
		mechanism = scram.Auth{User: s.User, Pass: s.Password}.AsSha256Mechanism()
	case "scram-sha-512":
		mechanism = scram.Auth{User: s.User, Pass: s.Password}.AsSha512Mechanism()
	default:
		if s.SASL+s.User+s.Password == "" {
			return nil, nil
		}
		// The value is not shown: it may be a password in the wrong place.
		return nil, errors.New("--kafka-sasl must be plain, scram-sha-256 or scram-sha-512, to log in to the brokers")
	}
	if s.User == "" || s.Password == "" {
		return nil, errors.New("--kafka-sasl needs --kafka-user and --kafka-password")
	}
	return mechanism, nil
}

// securityAdvice returns the next step if the TLS or SASL settings caused err, and otherwise "".
func securityAdvice(err error) string {
	var unverified *tls.CertificateVerificationError
	var alert *net.OpError
	var notTLS tls.RecordHeaderError
	var closedEarly *kgo.ErrFirstReadEOF
	switch {
	case errors.Is(err, kerr.SaslAuthenticationFailed):
		return "check --kafka-user and --kafka-password"
	case errors.Is(err, kerr.UnsupportedSaslMechanism):
		return "set --kafka-sasl to a mechanism that the brokers have"
	case errors.Is(err, kerr.IllegalSaslState):
		return "this listener takes no SASL: leave out --kafka-sasl, or use the listener that does"
	case errors.As(err, &unverified):
		return "give the brokers' authority with --kafka-ca, and name them as their certificates do"
	case errors.As(err, &alert) && alert.Op == "remote error":
		return "the brokers refuse this client's TLS: check --kafka-cert and --kafka-key"
	case errors.As(err, &closedEarly), errors.As(err, &notTLS), errors.As(err, &alert) && alert.Op == "local error", gotTLSAlert(err):
		return "check that --kafka-tls and --kafka-sasl are what this listener expects"
	}
	return ""
}

// gotTLSAlert reports whether a TLS listener has answered a plaintext client. franz-go has no type for that
// error, so this depends on its text, which a test holds.
func gotTLSAlert(err error) bool {
	return strings.Contains(err.Error(), "appear to be a tls alert record")
}
