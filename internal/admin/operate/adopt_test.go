package operate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// adopt returns the last node's report.
func adopt(ctx context.Context, adopter Adopter) (Report, error) {
	adoption, err := adopter.Prepare(ctx)
	if err != nil {
		return Report{}, err
	}
	defer adoption.Close(ctx)
	reports, err := adoption.Run(ctx)
	return reports[len(reports)-1], err
}

func infoField(client redistest.Client, name string) int64 {
	_, rest, _ := strings.Cut(client.Must("INFO", "everything"), "\n"+name)
	return must.Get(strconv.ParseInt(rest[:strings.IndexAny(rest, ",\r")], 10, 64))
}

func wantKeys(t *testing.T, client redistest.Client, want ...string) {
	t.Helper()
	if got := slices.DeleteFunc(client.AllKeys(), store.IsOwn); !slices.Equal(got, want) {
		t.Errorf("the node has %q, want %q", got, want)
	}
}

func TestAdoptingOverwritesNothing(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		log, a, b, auditor := twoNodes(t, start(t), start(t))
		b.Fill("k", 700, 10)
		b.Script("SET expiring 1 PXAT 9999999999999\nRPUSH list 1 2\nPEXPIREAT list 8888888888888\nHSET twin x 1 y 2\nSET rival b")
		a.Script("HSET twin y 2 x 1\nSET rival a")
		b.Must("HSET", store.TokensKey, "strays/v1", `["cGluZw=="]`) // which stops moves, and no adoption

		if report, err := auditor.Check(t.Context(), log.State().Nodes[1]); report.Misplaced != 704 || len(report.Examples) != keptExamples || len(b.AllKeys()) != 704 || err != nil {
			t.Fatalf("auditing: %+v, %v", report, err)
		}
		report, err := adopt(t.Context(), Adopter{Auditor: auditor})
		if report.Fixed != 703 || report.Left() != 1 || report.LeftBecause[Conflict] != 1 || !slices.Equal(report.Examples, []string{`"rival"`}) || err != nil {
			t.Fatalf("adopting: %+v, %v", report, err)
		}
		got := fmt.Sprintln(len(a.AllKeys()), b.AllKeys(), a.Must("GET", "rival"), b.Must("GET", "rival"), a.Must("PEXPIRETIME", "expiring"), a.Must("PEXPIRETIME", "list"))
		if got != "704 [rival] a b 9999999999999 8888888888888\n" {
			t.Errorf("afterwards: %s", got)
		}
		if calls := infoField(a, "cmdstat_evalsha:calls=") + infoField(b, "cmdstat_evalsha:calls="); calls > 50 {
			t.Errorf("704 keys took %d scripts", calls)
		}
	})
}

func TestDiscardingKeepsOnlyCopiesAndScriptsKeys(t *testing.T) {
	_, a, b, auditor := twoNodes(t, testenv.Redis(t), testenv.Redis(t))
	a.Script("SET stale new\nSET queue a")
	b.Script("SET stale old\nSET only 1\nSET queue b\nSET jobs b")
	b.Must("HSET", store.TokensKey, store.PinPrefix+"queue", "a script", store.PinPrefix+"jobs", "a script")

	report, err := adopt(t.Context(), Adopter{Auditor: auditor, Discard: true})
	if report.Left() != 1 || report.LeftBecause[OnlyCopy] != 1 || report.Pinned != 2 || err != nil {
		t.Errorf("%+v, %v", report, err)
	}
	wantKeys(t, b, "jobs", "only", "queue")
	must.Get(adopt(t.Context(), Adopter{Auditor: auditor, Discard: true, Force: true}))
	must.Get(adopt(t.Context(), Adopter{Auditor: auditor, Force: true}))
	wantKeys(t, b, "jobs", "queue")

	b.Script("SET unknown 1\nHSET " + store.TokensKey + " " + store.PinAll + " cause")
	must.Get(adopt(t.Context(), Adopter{Auditor: auditor, Discard: true, Force: true}))
	wantKeys(t, b, "jobs", "queue", "unknown")
	wantKeys(t, a, "queue", "stale")
}

func TestNothingIsAdoptedByAnOldOrForeignLogOrOnAWatchedFleet(t *testing.T) {
	log, _, b, auditor := twoNodes(t, testenv.Redis(t), testenv.Redis(t))
	b.Must("SET", "live", 1)
	for _, marker := range []string{"v1/test/run/99", "v1/another/run/1"} {
		b.Must("SET", store.MarkerKey, marker)
		_, auditErr := auditor.Check(t.Context(), log.State().Nodes[1])
		if _, err := adopt(t.Context(), Adopter{Auditor: auditor, Discard: true, Force: true}); err == nil || auditErr == nil {
			t.Errorf("with the marker %s: %v, %v", marker, auditErr, err)
		}
	}
	b.Must("DEL", store.MarkerKey)
	b.Fill("k", 50, 1)
	watched := controltest.NewLog(t)
	watched.Must(t, control.Create(control.Fleet{ID: "test", Slots: 16384, Nodes: log.State().Nodes, Watched: true}))
	auditor.State = watched.Sync
	_, err := adopt(t.Context(), Adopter{Auditor: auditor, Discard: true, Force: true})
	testenv.WantError(t, err, "only watches")
	if left := len(b.AllKeys()); left != 51 {
		t.Errorf("%d of 51 keys are left", left)
	}
}

func TestAdoptingIsRefusedIfAnOwnerWouldFillUp(t *testing.T) {
	_, a, b, auditor := twoNodes(t, testenv.Redis(t), testenv.Redis(t))
	a.Script("CONFIG SET maxmemory 4mb maxmemory-policy allkeys-lru")
	b.Fill("k", 100, 100000)
	_, err := adopt(t.Context(), Adopter{Auditor: auditor})
	testenv.WantError(t, err, "node a", "out of memory", "maxmemory is 4.0 MiB")
	wantKeys(t, a)

	_, advice, _ := strings.Cut(err.Error(), "raise that to ")
	a.Must("CONFIG", "SET", "maxmemory", strings.Fields(advice)[0])
	if _, err := adopt(t.Context(), Adopter{Auditor: auditor}); len(a.AllKeys()) != 100 || err != nil {
		t.Errorf("with %s the owner has %d of 100 keys (%v)", advice, len(a.AllKeys()), err)
	}
}

func TestNearlyFullNodesAreAdoptedAcrossInterrupts(t *testing.T) {
	const keys, size = 1500, 20000
	var nodes []control.Node
	clients := map[string]redistest.Client{}
	for _, name := range []string{"a", "b", "c"} {
		addr := testenv.Redis(t).Addr
		nodes, clients[name] = append(nodes, control.Node{Name: name, Addr: addr}), redistest.Connect(t, addr)
	}
	for i := range keys {
		clients[nodes[i%3].Name].Must("SET", fmt.Sprint("user:", i), redistest.Value(i, size))
	}
	for client := range maps.Values(clients) {
		client.Must("CONFIG", "SET", "maxmemory", infoField(client, "used_memory:")*100/85, "maxmemory-policy", "allkeys-lru")
	}
	log := controltest.NewLog(t, nodes...)

	// Each look at the state is a point for an interrupt. The last of a batch is between its copy and its deletion.
	interrupts := 0
	for allowed := 1; ; allowed++ {
		ctx, interrupt := context.WithCancel(t.Context())
		looks, fixing := 0, false
		adoption := must.Get(Adopter{Auditor: Auditor{Nodes: redisstore.NewDialer("", "", nil), State: func(ctx context.Context) (*control.State, error) {
			if fixing {
				looks++
			}
			if looks > 2*allowed {
				interrupt()
			}
			return log.Sync(ctx)
		}}}.Prepare(ctx))
		fixing = true
		_, err := adoption.Run(ctx)
		adoption.Close(ctx)
		interrupt()
		if !errors.Is(err, context.Canceled) {
			must.Get(0, err)
			break
		}
		interrupts++
	}
	state, stored := log.State(), 0
	for i := range keys {
		key := fmt.Sprint("user:", i)
		if clients[state.Placement.Owner(state.Space().Slot([]byte(key)))].Must("GET", key) != redistest.Value(i, size) {
			t.Fatalf("%s is not on its owner", key)
		}
	}
	for client := range maps.Values(clients) {
		stored += len(client.AllKeys())
	}
	if stored != keys || interrupts < 3 {
		t.Errorf("after %d interrupts the nodes have %d keys, want %d", interrupts, stored, keys)
	}
}

func TestAdoptingOutlastsAnIdleTimeout(t *testing.T) {
	t.Parallel()
	serverA := testenv.Redis(t, "--timeout", "1")
	_, a, b, auditor := twoNodes(t, serverA, testenv.Redis(t))
	b.Must("SET", "k", 1)
	adoption := must.Get(Adopter{Auditor: auditor}.Prepare(t.Context()))
	defer adoption.Close(t.Context())
	idle := must.Get(net.Dial("tcp", serverA.Addr))
	defer idle.Close()
	if _, err := idle.Read(make([]byte, 1)); err == nil { // the operator reads the question until the node hangs up
		t.Fatal("the node spoke first")
	}
	must.Get(adoption.Run(t.Context()))
	wantKeys(t, a, "k")
}

func TestOriginalsStayUntilTheOwnersReplicaHasTheKeys(t *testing.T) {
	t.Parallel()
	serverA := testenv.Redis(t, "--repl-diskless-sync-delay", "0")
	_, a, b, auditor := twoNodes(t, serverA, testenv.Redis(t))
	host, port, _ := net.SplitHostPort(serverA.Addr)
	replica := redistest.Connect(t, testenv.Redis(t, "--replicaof", host, port).Addr)
	a.Must("SET", "first", 1)
	testenv.Eventually(t, func() error {
		if !strings.Contains(a.Must("INFO", "replication"), "state=online") {
			return errors.New("the replica is not online")
		}
		return replica.Get(t.Context(), "first").Err()
	})
	b.Must("SET", "second", 1)
	must.Get(adopt(t.Context(), Adopter{Auditor: auditor}))
	wantKeys(t, replica, "first", "second")

	b.Must("SET", "third", 1)
	adoption := must.Get(Adopter{Auditor: auditor}.Prepare(t.Context()))
	defer adoption.Close(t.Context())
	replica.Must("REPLICAOF", "NO", "ONE")
	if _, err := adoption.Run(t.Context()); !errors.Is(err, preflight.ErrReplicaLost) {
		t.Errorf("with the replica lost on the way: %v", err)
	}
	for _, discard := range []bool{false, true} {
		if _, err := adopt(t.Context(), Adopter{Auditor: auditor, Discard: discard}); !errors.Is(err, preflight.ErrWait) {
			t.Errorf("with the replica gone: %v", err)
		}
	}
	wantKeys(t, b, "third")
}

func TestKeysThatTheOwnerCannotServeStay(t *testing.T) {
	series, both := testenv.Modules(t, "redistimeseries"), testenv.Modules(t, "redistimeseries", "rejson")
	_, a, b, auditor := twoNodes(t, testenv.Redis8(t, series...), testenv.Redis8(t, both...))
	b.Script("TS.CREATE plain\nTS.CREATE source\nTS.CREATE hourly\nTS.CREATERULE source hourly AGGREGATION sum 3600000")
	if report, err := adopt(t.Context(), Adopter{Auditor: auditor}); report.LeftBecause[Unmovable] != 2 || err != nil {
		t.Errorf("%+v, %v", report, err)
	}
	wantKeys(t, b, "hourly", "source")
	must.Get(adopt(t.Context(), Adopter{Auditor: auditor, Force: true}))
	wantKeys(t, a, "hourly", "plain", "source")

	b.Script("JSON.SET document $ {}\nSET text 1")
	_, err := adopt(t.Context(), Adopter{Auditor: auditor, Force: true})
	testenv.WantError(t, err, "nothing was changed", "a lacks the module")
	wantKeys(t, b, "document", "text")
}
