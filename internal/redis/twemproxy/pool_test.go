package twemproxy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/twemproxy"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const alpha = `alpha:
  listen: 127.0.0.1:22121
  hash_tag: "{}"
  redis: true
  redis_auth: 012345
  redis_db: 3
  auto_eject_hosts: true
  preconnect: false
  timeout: 400
  servers:
   - 10.0.0.1:6379:200
   - 10.0.0.2:11211:400
   - ::1:6379:100 _six/a
   - ::1:6379:500 six-b
`

func TestAPoolIsReadAsTwemproxyReadsIt(t *testing.T) {
	want := &twemproxy.Pool{
		Name: "alpha", Listen: "127.0.0.1:22121", Password: "012345", Database: 3,
		Hashing: ring.Twemproxy{Hash: "fnv1a_64", Distribution: "ketama", HashTag: "{}", Servers: []ring.PoolServer{
			{Name: "10.0.0.1:6379", Weight: 200, Node: "10.0.0.1:6379"}, {Name: "10.0.0.2", Weight: 400, Node: "10.0.0.2"},
			{Name: "_six/a", Weight: 100, Node: "six-a"}, {Name: "six-b", Weight: 500, Node: "six-a"},
		}},
		Nodes: []control.Node{
			{Name: "10.0.0.1:6379", Addr: "10.0.0.1:6379", Weight: 1}, {Name: "10.0.0.2", Addr: "10.0.0.2:11211", Weight: 2}, {Name: "six-a", Addr: "[::1]:6379", Weight: 3},
		},
		NotHonored: []twemproxy.Difference{{Setting: "auto_eject_hosts: true"}, {Setting: "timeout: 400"}},
	}
	for name, text := range map[string]string{
		"as it is": alpha, "from Windows": "\ufeff" + strings.ReplaceAll(alpha, "\n", "\r\n"),
		"beside a memcached pool": "---\nbeta:\n  distribution: random\n" + alpha + "---\n",
	} {
		got, err := twemproxy.Parse([]byte(text), "alpha")
		if diff := cmp.Diff(want, got, cmpopts.IgnoreUnexported(*want), cmpopts.IgnoreFields(twemproxy.Difference{}, "Instead")); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestWhatCannotBeAdoptedIsRefused(t *testing.T) {
	for _, c := range [][3]string{
		{"timeout: 400", "distribution: random", "line 9: distribution random sends each command to any server"},
		{"redis: true", "redis: false", "memcached"},
		{"  redis: true\n", "", "memcached"},
		{"redis: true", "redis: yes", "not true or false"},
		{"timeout: 400", "hash: sha1", `line 9: hash "sha1" is not one of crc16`},
		{"timeout: 400", "distibution: modula", `line 9: "distibution" is not a setting`},
		{"timeout: 400", "redis_db: 4", "line 9: \"redis_db\" is on line 6 already"},
		{"redis_db: 3", "redis_db: -1", "line 6: redis_db"},
		{`"{}"`, "{}", "line 3: hash_tag needs quotes"},
		{`"{}"`, `"{"`, "not two characters"},
		{":22121", "", "line 2: listen"},
		{":6379:200", ":6379", "line 11: server"},
		{":6379:200", ":6379:0", "line 11: server"},
		{":500 six-b", ":500  six-b", "line 14: server"},
		{"six-b", "10.0.0.2", `line 14: two servers are named "10.0.0.2"`},
		{"10.0.0.1:6379:200", "/run/redis.sock:2", `"HOST:PORT:2 /run/redis.sock:"`},
		{"alpha:\n", "beta:\n  redis: true\nalpha:\n", `["beta" "alpha"]: choose one with --pool`},
		{"six-b", "caf\xe9", "line 14 is not UTF-8"},
		{"  timeout", "\ttimeout", "line 9 is indented with a tab"},
		{alpha, "# nothing\n", "no pool"},
		{alpha, "listen: 127.0.0.1:1\n", "line 1: expected a pool's name"},
		{"redis_auth: 012345", "redis_auth: *012345", "quotes"},
		{"redis_auth: 012345", "  redis_auth:012345", "line 4: redis_auth needs a line of its own"},
	} {
		_, err := twemproxy.Parse([]byte(strings.Replace(alpha, c[0], c[1], 1)), "")
		testenv.WantError(t, err, c[2])
		if strings.Contains(fmt.Sprint(err), "012345") {
			t.Errorf("the password is in %q", err)
		}
	}
}

func TestAChangedFileIsToldFromTheFleets(t *testing.T) {
	pool := must.Get(twemproxy.Parse([]byte(alpha), ""))
	state := must.Get(control.Apply(&control.State{}, 0, control.Create(control.Fleet{
		ID: "f", Slots: ring.DefaultSlots, Nodes: pool.Nodes, Hashing: ring.Hashing{Twemproxy: &pool.Hashing}, Database: pool.Database,
	})))
	differs := func(old, changed string) error {
		return must.Get(twemproxy.Parse([]byte(strings.Replace(alpha, old, changed, 1)), "")).Differs(state)
	}
	testenv.WantError(t, differs("timeout: 400", "hash: md5"), `hash "md5"`)
	testenv.WantError(t, differs("redis_db: 3", "redis_db: 4"), "redis_db")
	testenv.WantError(t, differs(":200", ":201"), "weight 201")
	testenv.WantError(t, differs("   - ::1:6379:500 six-b\n", ""), "six-b")
	// Neither a named server's address nor the form in which home prints the servers places a key.
	_, servers, _ := strings.Cut(alpha, "servers:\n")
	for _, err := range []error{differs("::1:6379:500", "10.0.0.9:1:500"), differs(servers, "   - "+strings.Join(twemproxy.ServerLines(state), "\n   - "))} {
		if err != nil {
			t.Error(err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(alpha))
	f.Fuzz(func(t *testing.T, text []byte) {
		pool, err := twemproxy.Parse(text, "")
		if err != nil {
			return
		}
		for _, node := range pool.Nodes {
			node.Addr = "host:1"
			if err := node.Validate(); err != nil {
				t.Error(err)
			}
		}
	})
}
