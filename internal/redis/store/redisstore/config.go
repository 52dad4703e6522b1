// Package redisstore reaches Redis 7 and Valkey nodes.
package redisstore

import (
	"cmp"
	"crypto/tls"
	"fmt"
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
	// Timeout is how long a node may be silent when it owes an answer. Zero means 5 seconds.
	Timeout time.Duration
}

// Flags binds the settings to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	flags.StringVar(&c.Username, "redis-user", "", "ACL `user` on the nodes")
	flags.StringVar(&c.Password, "redis-password", "", "`password` on the nodes; prefer FORESHARD_REDIS_PASSWORD, which ps does not show")
	c.TLS.Flags(flags, "redis", "the nodes")
	flags.DurationVar(&c.Timeout, "redis-timeout", defaultTimeout, "how long a node may take to answer")
}

// Dialer checks the settings and returns a dialer that uses them.
func (c Config) Dialer() (Dialer, error) {
	if c.Timeout < 0 {
		return nil, fmt.Errorf("--redis-timeout %s: must be positive", c.Timeout)
	}
	secure, err := c.TLS.Load("redis")
	if err != nil {
		return nil, err
	}
	return &dialer{username: c.Username, password: c.Password, tls: secure, timeout: cmp.Or(c.Timeout, defaultTimeout)}, nil
}

// NewDialer is [Config.Dialer] for a program that has its TLS settings in memory. They may be nil.
func NewDialer(username, password string, tlsConfig *tls.Config) Dialer {
	return &dialer{username: username, password: password, tls: tlsConfig, timeout: defaultTimeout}
}
