// Package redisstore reaches Redis 7 and Valkey nodes.
package redisstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const defaultTimeout = 5 * time.Second

// A Dialer reaches nodes as stores, or as servers.
type Dialer interface {
	store.Dialer
	store.ServerDialer
}

// Config says how to log in to the fleet's nodes. The zero Config uses no password and no TLS.
type Config struct {
	Username string
	Password string
	TLS      tlsconfig.Client
	// ServerName, if it is set, is what every certificate must be for, in place of its node's address.
	ServerName string
	// Timeout is how long a node may be silent when it owes an answer. Zero means 5 seconds.
	Timeout  time.Duration
	Sentinel SentinelLogin

	// flags are the command's, in which --cluster gives the default for ServerName.
	flags *pflag.FlagSet
}

// Flags binds the settings to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	flags.StringVar(&c.Username, "redis-user", "", "ACL `user` on the nodes")
	flags.StringVar(&c.Password, "redis-password", "", "`password` on the nodes; prefer FORESHARD_REDIS_PASSWORD, which ps does not show")
	c.TLS.Flags(flags, "redis", "the nodes")
	flags.StringVar(&c.ServerName, "redis-tls-server-name", "",
		"`name` that the nodes' certificates are for, if not their addresses (default a host name in --cluster)")
	c.Sentinel.flags(flags)
	c.flags = flags
	flags.DurationVar(&c.Timeout, "redis-timeout", defaultTimeout, "how long a node may take to answer")
}

// Dialer checks the settings and returns a dialer that uses them.
func (c Config) Dialer() (Dialer, error) {
	if c.Timeout < 0 {
		return nil, fmt.Errorf("--redis-timeout %s: must be positive", c.Timeout)
	}
	c.TLS.On = c.TLS.On || c.ServerName != ""
	secure, err := c.TLS.Load("redis")
	if err != nil {
		return nil, err
	}
	d := &dialer{username: c.Username, password: c.Password, tls: secure, timeout: cmp.Or(c.Timeout, defaultTimeout)}
	if secure == nil {
		return d, nil
	}
	secure.ServerName = c.ServerName
	if c.ServerName != "" {
		return d, nil
	}
	return tlsDialer{d, c.seedNames()}, nil
}

// seedNames returns the host names in --cluster, if the command has that flag.
func (c Config) seedNames() (names []string) {
	if c.flags == nil {
		return nil
	}
	seeds, _ := c.flags.GetStringSlice("cluster")
	for _, seed := range seeds {
		if host, _, err := net.SplitHostPort(seed); err == nil && net.ParseIP(host) == nil {
			names = append(names, host)
		}
	}
	return names
}

// A tlsDialer also accepts a server whose certificate is for one of seedNames. Many clusters
// announce IPs, and have one certificate for the name that clients are given.
type tlsDialer struct {
	*dialer
	seedNames []string
}

func (d tlsDialer) Connect(ctx context.Context, addr, name string) (store.Server, error) {
	server, err := d.dialer.Connect(ctx, addr, name)
	mismatch, mismatched := errors.AsType[x509.HostnameError](err)
	if !mismatched {
		return server, err
	}
	for _, seedName := range d.seedNames {
		if mismatch.Certificate.VerifyHostname(seedName) == nil {
			named := *d.dialer
			named.tls = d.tls.Clone()
			named.tls.ServerName = seedName
			return named.Connect(ctx, addr, name)
		}
	}
	return nil, withServerNameHint(err)
}

func (d tlsDialer) Open(ctx context.Context, addr string) (store.Store, error) {
	node, err := d.dialer.Open(ctx, addr)
	return node, withServerNameHint(err)
}

func withServerNameHint(err error) error {
	if errors.As(err, new(x509.HostnameError)) {
		return fmt.Errorf("%w: give a name that the certificate has with --redis-tls-server-name", err)
	}
	return err
}

// NewDialer is [Config.Dialer] for a program that has its TLS settings in memory. They may be nil.
func NewDialer(username, password string, tlsConfig *tls.Config) Dialer {
	return &dialer{username: username, password: password, tls: tlsConfig, timeout: defaultTimeout}
}
