package nearcache

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/proxy/server"
)

func TestSettings(t *testing.T) {
	for args, want := range map[string]string{
		"":                                       "",
		"--near-cache -1":                        "size -1",
		"--near-cache 9 --near-cache-policy mru": "not one of learned, lru, lfu, s3fifo",
		"--near-cache 9 --near-cache-staleness 1ms":                         "from 100ms to 1m0s",
		"--near-cache 9 --near-cache-entry-bytes -1":                        "must be positive",
		"--near-cache 9 --near-cache-prefix a --near-cache-prefix a:b":      `"a:b" is covered by "a"`,
		"--near-cache-prefix a":                                             "no size",
		"--near-cache 9 --near-cache-policy s3fifo --near-cache-prefix a,b": "",
	} {
		var cfg Config
		var world server.World
		flags := pflag.NewFlagSet("", pflag.ContinueOnError)
		cfg.Flags(flags)
		err := flags.Parse(strings.Fields(args))
		if err == nil {
			_, err = Install(cfg, &world)
		}
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", args, err, want)
		}
		if on := world.NearCache != nil; on != (err == nil && args != "") {
			t.Errorf("%s: the cache is on: %t", args, on)
		}
	}
}
