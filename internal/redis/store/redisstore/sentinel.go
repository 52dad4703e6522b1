package redisstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// sentinelTimeout is short, since other Sentinels may answer.
const sentinelTimeout = 2 * time.Second

// SentinelLogin says how to log in to Sentinels. They are never sent the nodes' password.
type SentinelLogin struct {
	Username, Password string
	TLS                tlsconfig.Client
}

func (l *SentinelLogin) flags(flags *pflag.FlagSet) {
	flags.StringVar(&l.Username, "sentinel-user", "", "ACL `user` on the Sentinels")
	flags.StringVar(&l.Password, "sentinel-password", "", "`password` of the Sentinels; prefer FORESHARD_SENTINEL_PASSWORD, which ps does not show")
	l.TLS.Flags(flags, "sentinel", "the Sentinels")
	flags.Lookup("sentinel-tls").Usage += " (default as to the nodes)"
}

// Sentinels checks the settings and returns a dialer for Sentinels. Without TLS settings of their own, they get the nodes'.
func (c Config) Sentinels() (store.SentinelDialer, error) {
	settings, prefix := c.Sentinel.TLS, "sentinel"
	if settings == (tlsconfig.Client{}) && (c.flags == nil || !c.flags.Changed("sentinel-tls")) {
		settings, prefix = c.TLS, "redis"
		settings.On = settings.On || c.ServerName != ""
	}
	secure, err := settings.Load(prefix)
	if err != nil {
		return nil, err
	}
	if prefix == "redis" && secure != nil {
		secure.ServerName = c.ServerName
	}
	return NewSentinelDialer(c.Sentinel.Username, c.Sentinel.Password, secure), nil
}

// NewSentinelDialer is [Config.Sentinels] for a program that has its TLS settings in memory. They may be nil.
func NewSentinelDialer(username, password string, tlsConfig *tls.Config) store.SentinelDialer {
	return &dialer{username: username, password: password, tls: tlsConfig, timeout: sentinelTimeout, sentinel: true}
}

// Subscribe implements [store.SentinelDialer].
func (d *dialer) Subscribe(ctx context.Context, addr, name string, channels []string, onMessage func()) error {
	c, err := d.connect(ctx, addr, store.RESP2, name)
	if err != nil {
		return err
	}
	defer c.Close()
	if _, err := c.do(ctx, append([]string{"SUBSCRIBE"}, channels...)...); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { c.Close() })()
	if err := c.socket.SetDeadline(time.Time{}); err != nil { // TCP's keep-alive finds a peer that has vanished
		return err
	}
	for {
		reply, err := c.in.Reply()
		if err := cmp.Or(err, resp.Value(reply).Err()); err != nil {
			return withoutAddrs(err)
		}
		onMessage()
	}
}
