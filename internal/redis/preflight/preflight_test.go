package preflight

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var dialer = redisstore.NewDialer("", "", nil)

// A testNode is a real server, with a client and a connection of Foreshard's.
type testNode struct {
	redistest.Client
	t      *testing.T
	server *testenv.Server
	conn   store.Store
}

func start(t *testing.T, starter redistest.Starter, args ...string) *testNode {
	server := starter(t, append([]string{"--repl-diskless-sync-delay", "0"}, args...)...)
	n := &testNode{Client: redistest.Connect(t, server.Addr), t: t, server: server}
	n.logIn(dialer)
	return n
}

func (n *testNode) logIn(dialer store.Dialer) {
	conn := must.Get(dialer.Open(n.t.Context(), n.server.Addr))
	n.t.Cleanup(func() { conn.Close() })
	n.conn = conn
}

func (n *testNode) profile() store.Profile {
	return must.Get(Inspect(n.t.Context(), Node{Name: "b", Addr: n.server.Addr, Conn: n.conn, Dial: DialStores(dialer), TryWrite: true}))
}

func (n *testNode) follow(primary *testNode) {
	host, port, _ := net.SplitHostPort(primary.server.Addr)
	n.Must("REPLICAOF", host, port)
	n.awaitInfo("master_link_status:up")
	primary.awaitInfo("state=online")
}

func (n *testNode) awaitInfo(text string) {
	n.t.Helper()
	testenv.Eventually(n.t, func() error {
		if info := n.Must("INFO"); !strings.Contains(info, text) {
			return fmt.Errorf("no %q in %s", text, info)
		}
		return nil
	})
}

func (n *testNode) remember() {
	n.t.Helper()
	if err := RememberReplicas(n.t.Context(), n.conn, n.server.Addr, must.Get(n.conn.Tokens(n.t.Context()))); err != nil {
		n.t.Fatal(err)
	}
}

func (n *testNode) accept() {
	n.t.Helper()
	if err := AcceptReplicas(n.t.Context(), n.conn, n.server.Addr); err != nil {
		n.t.Fatal(err)
	}
}

// finds waits until the findings, each as "severity code", are the wanted ones.
func finds(t *testing.T, source, target *testNode, want ...string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		found := Check(source.profile(), target.profile(), false)
		if !slices.EqualFunc(found, want, func(f Finding, w string) bool { return fmt.Sprint(f.Severity, " ", f.Code) == w }) {
			return fmt.Errorf("found %#v, want %q", found, want)
		}
		return nil
	})
}

func TestDumpFormatsAreThoseOfTheServers(t *testing.T) {
	t.Parallel()
	nodes := []*testNode{start(t, testenv.Redis), start(t, testenv.Redis8), start(t, testenv.Valkey)}
	for _, writer := range nodes {
		writer.Must("SET", "k", "v")
		for _, reader := range nodes {
			err := reader.Do(t.Context(), "RESTORE", "copy", 0, writer.Must("DUMP", "k"), "REPLACE").Err()
			if r, w := reader.profile().Version, writer.profile().Version; CanReadDumps(r, w) != (err == nil) {
				t.Errorf("%s reads %s: said %t, but RESTORE answers %v", r, w, CanReadDumps(r, w), err)
			}
		}
	}
	finds(t, nodes[0], nodes[1], "refuse dump_format") // for the way back
	for _, c := range []struct {
		reader, writer string
		want           bool
	}{
		{"Redis 8.0.1", "Redis 8.2.3", true}, {"Redis 8.2.3", "Redis 9.0.0", false}, {"Redis 9.0.0", "Redis 8.2.3", true},
		{"Valkey 10.0.0", "Redis 7.2.4", true}, {"Valkey 8.1.0", "Redis 7.4.0", false}, {"Redis 7.2.0", "Valkey 8.0.0", true},
	} {
		if CanReadDumps(c.reader, c.writer) != c.want {
			t.Errorf("%s reads %s: want %t", c.reader, c.writer, c.want)
		}
	}
}

func TestModulesIndexesAndKeysThatMustStay(t *testing.T) {
	t.Parallel()
	a := start(t, testenv.Redis8, testenv.Modules(t, "rejson", "redisearch", "redistimeseries")...)
	b := start(t, testenv.Redis8, testenv.Modules(t, "redisearch", "redistimeseries")...)
	finds(t, b, a)
	finds(t, a, b, "warn unused_module")
	a.Script("JSON.SET doc $ 1\nSET plain 1\nTS.CREATE raw\nTS.CREATE mean\nTS.CREATE alone\nTS.CREATERULE raw mean AGGREGATION avg 10")
	finds(t, a, b, "refuse missing_module")
	a.Must("CONFIG", "RESETSTAT") // as after a restart, when the keys are there and nobody has called
	finds(t, a, b, "warn unused_module")

	stays := func(forced bool, want ...string) {
		t.Helper()
		filter := Filter(a.profile(), b.profile(), forced)
		got := must.Get(a.conn.Unmovable(t.Context(), strings.Fields("doc plain raw mean alone absent"), filter))
		if !slices.EqualFunc(got, want, func(k store.UnmovableKey, w string) bool { return k.Key == w }) {
			t.Errorf("forced %t: %q must stay, want %q", forced, got, want)
		}
	}
	stays(false, "doc", "raw", "mean")
	stays(true, "doc")

	b.Script("FT.CREATE books SCHEMA title TEXT")
	a.Script("FT.CREATE films SCHEMA title TEXT")
	finds(t, b, a, "refuse missing_index")
	a.Script("FT.CREATE books SCHEMA title TEXT")
	finds(t, b, a)

	// A user with none of the rights that the checks would like is no less safe.
	a.Script("ACL SETUSER old on >secret ~* +info +scan +exists +client|setname")
	a.logIn(redisstore.NewDialer("old", "secret", nil))
	stays(false, "doc", "raw", "mean", "alone")
	finds(t, a, b, "warn unused_module", "refuse missing_index")
	if denied := a.profile().Denied; !slices.Equal(denied, []string{"ft._list", "type", "ts.info"}) {
		t.Errorf("denied are %q", denied)
	}
}

func TestLibrariesWritesAndSettings(t *testing.T) {
	t.Parallel()
	redistest.EachServer(t, func(t *testing.T, starter redistest.Starter) {
		dir := filepath.Join(t.TempDir(), "data")
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		a, b := start(t, starter), start(t, starter, "--dir", dir)
		finds(t, a, b)
		const library = "#!lua name=shop\nredis.register_function('buy', function() return %d end)"
		a.Must("FUNCTION", "LOAD", fmt.Sprintf(library, 1))
		finds(t, a, b, "wait missing_library")
		b.Must("FUNCTION", "LOAD", fmt.Sprintf(library, 2))
		finds(t, a, b, "refuse different_library")
		b.Must("FUNCTION", "LOAD", "REPLACE", fmt.Sprintf(library, 1))

		b.Script("CONFIG SET min-replicas-to-write 1")
		finds(t, a, b, "refuse no_writes")
		finds(t, b, a, "refuse no_writes")
		b.Script("CONFIG SET min-replicas-to-write 0")
		b.Must("CONFIG", "SET", "save", "3600 1")
		if err := os.RemoveAll(dir); err != nil {
			t.Fatal(err)
		}
		b.Must("BGSAVE")
		finds(t, a, b, "refuse no_writes")
		b.Script("CONFIG SET stop-writes-on-bgsave-error no")
		finds(t, a, b)

		a.Script("CONFIG SET maxmemory 1gb maxmemory-policy allkeys-lru proto-max-bulk-len 1mb")
		finds(t, b, a, "warn less_persistence", "warn evicts", "warn lower_value_limit")
		if limit := a.profile().KeyLimit(64 << 20); limit != 1<<20 {
			t.Errorf("the limit on keys is %d", limit)
		}
	})
}

func TestAReplicaIsMissedUntilItIsForgotten(t *testing.T) {
	t.Parallel()
	redistest.EachServer(t, func(t *testing.T, starter redistest.Starter) {
		a, b, replica := start(t, starter), start(t, starter), start(t, starter)
		b.remember()
		replica.follow(b)
		finds(t, a, b)
		finds(t, b, a, "warn no_replica")
		b.Script("CONFIG SET min-replicas-to-write 2")
		finds(t, a, b, "wait no_writes")
		b.Script("CONFIG SET min-replicas-to-write 0")

		replica.Must("REPLICAOF", "NO", "ONE")
		finds(t, a, b, "wait replica_not_ready") // although it was never recorded
		finds(t, a, replica)
		replica.follow(b)
		b.remember()
		replica.server.Kill()
		b.awaitInfo("connected_slaves:0")
		b.Must("CONFIG", "RESETSTAT") // now only the record knows
		b.remember()
		finds(t, a, b, "wait replica_not_ready")
		b.accept()
		finds(t, a, b)
	})
}

func TestABackupIsNoReplica(t *testing.T) {
	t.Parallel()
	redistest.EachServer(t, func(t *testing.T, starter redistest.Starter) {
		seen, unseen := start(t, starter), start(t, starter)
		seen.remember()
		for _, n := range []*testNode{seen, unseen} {
			// What redis-cli --rdb sends, but for the option that would end the connection.
			backup := must.Get(net.Dial("tcp", n.server.Addr))
			must.Get(backup.Write([]byte("SYNC\r\n")))
			n.awaitInfo("state=online")
			n.remember()
			finds(t, seen, seen)
			backup.Close()
			n.awaitInfo("connected_slaves:0")
			n.remember()
		}
		finds(t, seen, seen)
		if found := Check(seen.profile(), unseen.profile(), false); !strings.Contains(found.With(Wait).String(), "backup") {
			t.Errorf("with a backlog from before the first record, found %v", found)
		}
	})
}

func TestStrayKeysStopOnlyMovesFromTheirNode(t *testing.T) {
	t.Parallel()
	n := start(t, testenv.Redis)
	clean := n.profile()
	keys := append([]string{strings.Repeat("long", maxStrayBytes)}, slices.Repeat([]string{"secret\xff"}, 100)...)
	if err := RecordStrays(t.Context(), n.conn, keys); err != nil {
		t.Fatal(err)
	}
	stray, other := n.profile(), n.profile()
	other.Name = "c"
	if got, _ := RecordedStrays(stray.Tokens); !slices.Equal(got, keys[1:1+maxStrays]) {
		t.Errorf("recorded %q", got)
	}
	if sample := must.Get(json.Marshal(stray)); strings.Contains(string(sample), "secret") {
		t.Errorf("a sample would name the key: %s", sample)
	}
	groups := CheckAll([]*store.Profile{&clean, &stray, &other})
	if len(groups) != 3 || len(groups[0].Findings[1]) > 0 || len(Check(stray, clean, true)) > 0 {
		t.Fatalf("found %+v", groups)
	}
	if found := groups[2].Findings[0]; len(found) != 1 || !found[0].StopsPlanner() || !strings.HasPrefix(found[0].Text, "c has keys") {
		t.Errorf("found %v", found)
	}
}

func TestWaitingForReplicas(t *testing.T) {
	t.Parallel()
	for name, reachable := range map[string]bool{"reachable": true, "with another password": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b, replica := start(t, testenv.Redis), start(t, testenv.Redis), start(t, testenv.Redis)
			replica.follow(b)
			if !reachable {
				replica.Must("CONFIG", "SET", "requirepass", "other") // its client stays logged in
				finds(t, a, b, "warn replica_unverified")
			}
			w := NewReplicaWaiter(b.profile(), DialStores(dialer))
			defer w.Close()
			replica.Must("CLIENT", "PAUSE", 600_000, "WRITE")
			b.Must("SET", "k", "v")
			if err := w.Await(t.Context(), b.conn, 10*time.Millisecond); !errors.Is(err, ErrReplicaBehind) || !errors.Is(err, ErrWait) {
				t.Fatalf("with the replica paused: %v", err)
			}
			replica.Must("CLIENT", "UNPAUSE")
			if err := w.Await(t.Context(), b.conn, testenv.WaitTimeout); err != nil || replica.Must("GET", "k") != "v" {
				t.Fatalf("the replica has %q: %v", replica.Must("GET", "k"), err)
			}
			replica.server.Signal(syscall.SIGKILL)
			b.Must("SET", "k", "lost")
			if err := w.Await(t.Context(), b.conn, testenv.WaitTimeout); !errors.Is(err, ErrReplicaLost) {
				t.Fatalf("with the replica dead: %v", err)
			}
		})
	}
}

func TestAnOlderReplicaRejectsDumps(t *testing.T) {
	t.Parallel()
	a, b, old := start(t, testenv.Redis8), start(t, testenv.Redis8), start(t, testenv.Redis)
	b.follow(old)
	old.Script("SET k v\nWAIT 1 0\nFAILOVER")
	old.awaitInfo("master_link_status:up")
	finds(t, a, b, "wait replica_too_old")

	w := NewReplicaWaiter(b.profile(), DialStores(dialer))
	defer w.Close()
	b.Must("RESTORE", "copy", 0, b.Must("DUMP", "k"))
	if err := w.Await(t.Context(), b.conn, testenv.WaitTimeout); !errors.Is(err, ErrReplicaRejected) || old.Must("EXISTS", "copy") != "0" {
		t.Fatalf("the replica has %s of the key: %v", old.Must("EXISTS", "copy"), err)
	}

	old.Must("CONFIG", "SET", "requirepass", "other")
	finds(t, a, b, "wait replica_unverified")
	if err := Check(a.profile(), b.profile(), true).Err(); err != nil {
		t.Errorf("forced: %v", err)
	}
	b.accept()
	finds(t, a, b, "warn replica_unverified")
}
