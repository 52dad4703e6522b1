package ringmove_test

import (
	"net"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/base/tlsconfig"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestTheDocumentedACLsAreEnough(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		f, plain := fleetOf(t, start(t), start(t)), redistest.Connect(t, start(t).Addr)
		users := strings.Join(redistest.DocumentedACLs("migration.md")[:2], "\n")
		f.a.Script(users)
		f.b.Script(users)
		f.nodes = redisstore.NewDialer("foreshard", "PASSWORD", nil)
		f.client = f.startProxy(redisstore.NewDialer("foreshard-proxy", "PASSWORD", nil))
		writeEveryType(f.client, 1)
		writeEveryType(plain, 1)
		freeze := f.before(control.KindFreeze)
		id := f.move()
		freeze.meanwhile(func() {
			writeEveryType(f.client, 2)
			writeEveryType(plain, 2)
		})
		f.ends(id, control.Moved)
		f.sameAs(plain, f.b, f.a)

		f.a.Must("SET", "stray", "1")
		adoption, err := operate.Adopter{Auditor: operate.Auditor{Nodes: f.nodes, State: f.log.Sync, Running: true}}.Prepare(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		defer adoption.Close(t.Context())
		if reports, err := adoption.Run(t.Context()); reports[0].Fixed != 1 || err != nil {
			t.Errorf("adopting a key: %+v, %v", reports, err)
		}
		f.answers(f.a, "[]", "ACL", "LOG")
		f.answers(f.b, "[]", "ACL", "LOG")
	})
}

func TestAMoveOverMutualTLS(t *testing.T) {
	files := testenv.Certificates(t)
	start := func() (plain *testenv.Server, tlsAddr string) {
		tlsAddr = testenv.FreeAddr(t)
		_, port, _ := net.SplitHostPort(tlsAddr)
		return testenv.Redis(t, "--tls-port", port, "--tls-cert-file", files.Cert, "--tls-key-file", files.Key, "--tls-ca-cert-file", files.CA), tlsAddr
	}
	a, aTLS := start()
	b, bTLS := start()
	f := fleetOf(t, a, b)
	f.log.Must(t, control.Record{Kind: control.KindReplaceNode, Node: &control.Node{Name: "a", Addr: aTLS}})
	f.log.Must(t, control.Record{Kind: control.KindReplaceNode, Node: &control.Node{Name: "b", Addr: bTLS}})

	untrusting, err := redisstore.Config{TLS: tlsconfig.Client{Files: tlsconfig.Files{Cert: files.Cert, Key: files.Key}}}.Dialer()
	f.ok(err)
	if _, err := untrusting.Open(t.Context(), aTLS); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("connecting to a node that no known authority vouches for: %v", err)
	}
	f.nodes, err = redisstore.Config{TLS: tlsconfig.Client{Files: files}, Timeout: testenv.WaitTimeout}.Dialer()
	f.ok(err)
	f.client = f.startProxy(f.nodes)
	f.client.Must("SET", "k", "v")
	f.ends(f.move(), control.Moved)
	f.answers(f.client, "v", "GET", "k")
	f.holds(f.b, "k")
}
