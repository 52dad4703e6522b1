package proxy_test

import (
	"crypto/tls"
	"errors"
	"net"
	"runtime"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func configOf(args ...string) (cfg proxy.Config) {
	flags := pflag.NewFlagSet("proxy", pflag.PanicOnError)
	cfg.Flags(flags, "listen")
	must.Get(0, flags.Parse(args))
	return cfg
}

func TestPasswordsAndTLSOnBothSides(t *testing.T) {
	files := testenv.Certificates(t)
	secure := must.Get(tlsconfig.Client{Files: files}.Load(""))
	var nodes []control.Node
	for _, name := range []string{"a", "b"} {
		addr := testenv.FreeAddr(t)
		_, port, _ := net.SplitHostPort(addr)
		testenv.Redis(t, "--requirepass", "inner", "--tls-port", port, "--tls-cert-file", files.Cert, "--tls-key-file", files.Key, "--tls-ca-cert-file", files.CA)
		nodes = append(nodes, control.Node{Name: name, Addr: addr})
	}
	env := stagetest.Env(t, testenv.Fleet(t, testenv.EmbeddedKafka(t)))
	env.Control, env.Nodes = controltest.NewLog(t, nodes...), redisstore.NewDialer("", "inner", secure)
	s := must.Get(proxy.New(env, configOf("--listen", "127.0.0.1:0", "--proxy-user", "app", "--proxy-password", "outer",
		"--proxy-cert", files.Cert, "--proxy-key", files.Key, "--proxy-ca", files.CA)))
	stop := stagetest.Run(t, s.Run)

	connect := func(password string, settings *tls.Config) *redis.Client {
		client := redis.NewClient(&redis.Options{Addr: s.Addr(), Username: "app", Password: password, TLSConfig: settings, MaxRetries: -1, ReadTimeout: testenv.WaitTimeout})
		t.Cleanup(func() { client.Close() })
		return client
	}
	for why, client := range map[string]*redis.Client{
		"the nodes' password": connect("inner", secure),
		"no TLS":              connect("outer", nil),
		"no certificate":      connect("outer", &tls.Config{RootCAs: secure.RootCAs}),
	} {
		if client.Set(t.Context(), "k", "v", 0).Err() == nil {
			t.Errorf("a client with %s can write", why)
		}
	}
	client := connect("outer", secure)
	redistest.UseGoRedis(t, client)

	// A proxy that stops closes its blocked clients' connections, as Redis does.
	answer := make(chan error)
	go func() { answer <- client.BLPop(t.Context(), 0, "empty").Err() }()
	for !strings.Contains(must.Get(client.Info(t.Context()).Result()), "blocked_clients:1") {
		runtime.Gosched()
	}
	stop()
	if err := <-answer; err == nil || errors.As(err, new(redis.Error)) {
		t.Errorf("a blocked client is told %v", err)
	}
}

func TestSettingsThatCannotWorkAreNamed(t *testing.T) {
	for args, want := range map[string]string{
		"--listen 7379":                       "is not HOST:PORT",
		"--proxy-user app":                    "needs a password",
		"--proxy-max-clients -1":              "--proxy-max-clients -1",
		"--proxy-max-command-bytes 600000000": "must be from 1 to",
		"--proxy-max-unread-bytes -1":         "--proxy-max-unread-bytes -1",
		"--proxy-cert a.pem":                  "--proxy-cert and --proxy-key go together",
	} {
		if err := configOf(strings.Fields(args)...).Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", args, err)
		}
	}
}
