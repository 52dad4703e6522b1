package redisstore_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestACertificateThatLacksTheAddress(t *testing.T) {
	t.Parallel()
	files, port := testenv.Certificates(t, "redis.example"), fmt.Sprint(testenv.FreePort(t))
	testenv.Redis(t, "--tls-port", port, "--tls-cert-file", files.Cert, "--tls-key-file", files.Key, "--tls-ca-cert-file", files.CA, "--tls-auth-clients", "no")
	for args, failure := range map[string]string{
		"--cluster 127.0.0.1:1":                                           "--redis-tls-server-name",
		"--cluster other.example:1":                                       "--redis-tls-server-name",
		"--cluster redis.example:1":                                       "",
		"--redis-tls-server-name redis.example":                           "",
		"--redis-tls-server-name other.example --cluster redis.example:1": "not other.example",
	} {
		var cfg redisstore.Config
		flags := pflag.NewFlagSet("", pflag.ContinueOnError)
		flags.StringSlice("cluster", nil, "")
		cfg.Flags(flags)
		if err := flags.Parse(append(strings.Fields(args), "--redis-ca", files.CA)); err != nil {
			t.Fatal(err)
		}
		server, err := must.Get(cfg.Dialer()).Connect(t.Context(), "127.0.0.1:"+port, store.ClientPrefix)
		switch {
		case failure != "":
			testenv.WantError(t, err, failure)
		case err != nil:
			t.Errorf("%s: %v", args, err)
		default:
			server.Close()
		}
	}
}
