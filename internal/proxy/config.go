package proxy

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
	"github.com/foreshard/foreshard/internal/proxy/nearcache"
	"github.com/foreshard/foreshard/internal/proxy/server"
)

// DefaultAddr is where clients find a proxy that is told no other address.
const DefaultAddr = "127.0.0.1:7379"

// Config holds the stage's settings.
type Config struct {
	Addr string
	TLS  tlsconfig.Server
	server.Rules
	NearCache   nearcache.Config
	SampleEvery int
	// Linger is how long an event may wait for its batch. Zero means the producer's default.
	Linger time.Duration
}

// Flags binds the settings to flags, the address under the given name.
func (c *Config) Flags(flags *pflag.FlagSet, addrFlag string) {
	flags.StringVar(&c.Addr, addrFlag, DefaultAddr, "`address` on which the proxy serves Redis clients, or the absolute path of a Unix socket")
	flags.IntVar(&c.SampleEvery, "sample-every", 1, "report one request in so many as events, with its count scaled to match")
	c.NearCache.Flags(flags)
	c.TLS.Flags(flags, name, "the proxy's clients")
	flags.StringVar(&c.Username, "proxy-user", "", "`user` that the proxy's clients log in as (default \"default\")")
	flags.StringVar(&c.Password, "proxy-password", "", "`password` of the proxy's clients; prefer FORESHARD_PROXY_PASSWORD, which ps does not show")
	flags.BoolVar(&c.AllowAdmin, "proxy-admin", false, "let the proxy's clients run FLUSHALL, CONFIG SET, SLOWLOG and MIGRATE")
	flags.BoolVar(&c.SplitTransactions, "split-transactions", false,
		"run a MULTI without WATCH, or a blocking pop, slot by slot if its keys are in several; it is then not atomic")
	flags.IntVar(&c.MaxClients, "proxy-max-clients", server.DefaultMaxClients, "connections that the proxy takes")
	flags.IntVar(&c.MaxCommandBytes, "proxy-max-command-bytes", server.DefaultMaxCommandBytes,
		"size of the largest command or transaction; keep it within the nodes' proto-max-bulk-len")
	flags.IntVar(&c.MaxUnreadBytes, "proxy-max-unread-bytes", server.DefaultMaxUnreadBytes, "replies that a client may leave unread before it is dropped")
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	if _, _, err := net.SplitHostPort(c.Addr); err != nil && !isUnixSocket(c.Addr) {
		return fmt.Errorf("the proxy's address %q is not HOST:PORT, or the absolute path of a Unix socket", c.Addr)
	}
	switch {
	case c.SampleEvery < 0:
		return fmt.Errorf("--sample-every %d must be at least 1", c.SampleEvery)
	case c.Username != "" && c.Password == "":
		return errors.New("--proxy-user needs a password: set FORESHARD_PROXY_PASSWORD")
	case c.MaxClients < 0:
		return fmt.Errorf("--proxy-max-clients %d must be positive", c.MaxClients)
	case c.MaxCommandBytes < 0 || c.MaxCommandBytes > server.DefaultMaxCommandBytes:
		return fmt.Errorf("--proxy-max-command-bytes %d must be from 1 to %d", c.MaxCommandBytes, server.DefaultMaxCommandBytes)
	case c.MaxUnreadBytes < 0:
		return fmt.Errorf("--proxy-max-unread-bytes %d must be positive", c.MaxUnreadBytes)
	}
	_, err := c.TLS.Load(name)
	return errors.Join(err, c.NearCache.Validate())
}
