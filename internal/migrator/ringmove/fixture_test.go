package ringmove_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/migrator/ringmove"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A fleet is two real nodes, a and b, with every slot on a, and a proxy in front.
type fleet struct {
	*testing.T
	log      *controltest.Log
	operator operate.Operator
	servers  map[string]*testenv.Server
	a, b     redistest.Client
	client   redistest.Client

	// These are for a test to change before it starts a migrator.
	cfg     claims.Config
	nodes   store.Dialer
	reads   func() []string
	confirm func(context.Context, string) error

	meter meter
	mu    sync.Mutex
	gates map[control.Kind]*gate
}

var everySlot = ring.Ranges{{First: 0, Last: ring.DefaultSlots - 1}}

func newFleet(t *testing.T) *fleet { return fleetOf(t, testenv.Redis(t), testenv.Redis(t)) }

func fleetOf(t *testing.T, a, b *testenv.Server) *fleet {
	nodes, _ := redisstore.Config{Timeout: testenv.WaitTimeout}.Dialer()
	f := &fleet{
		T: t, log: controltest.NewLog(t, control.Node{Name: "a", Addr: a.Addr}),
		servers: map[string]*testenv.Server{"a": a, "b": b}, a: redistest.Connect(t, a.Addr), b: redistest.Connect(t, b.Addr),
		cfg: claims.Defaults(), nodes: nodes, reads: func() []string { return nil }, gates: map[control.Kind]*gate{},
	}
	f.log.Must(t, control.Record{Kind: control.KindAddNode, Node: &control.Node{Name: "b", Addr: b.Addr}})
	f.operator = operate.Operator{Control: f.log, Nodes: nodes, Origin: "test"}
	// Deadlines are tested on purpose, and otherwise kept out of reach of a busy machine.
	f.cfg.Shadow, f.cfg.Grace, f.cfg.FreezeTimeout, f.cfg.FenceWait = 0, 0, 2*testenv.WaitTimeout, testenv.WaitTimeout
	f.client = f.startProxy(nodes)
	return f
}

func (f *fleet) startProxy(nodes store.Dialer) redistest.Client {
	return redistest.Connect(f.T, redistest.Proxy(f.T, server.World{Control: f.log, Nodes: nodes}))
}

func (f *fleet) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// startMigrator returns what stops it. Like a migrator that is killed, it then tells nobody.
func (f *fleet) startMigrator() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	m := claims.NewWorker(f.cfg, claims.World{
		Name: fmt.Sprint("migrator", time.Now().UnixNano()), Control: gatedLog{f.log, f, ctx}, Nodes: f.nodes, Servers: redisstore.NewDialer("", "", nil),
		Clock: clock.Real{}, Log: testenv.Logger(f), Meter: &f.meter, Serves: func(int) bool { return true },
		RecentReads: func(context.Context, func(string) bool) []string { return f.reads() }, ConfirmPrimary: f.confirm,
	})
	var running sync.WaitGroup
	running.Go(func() { m.Run(ctx, ringmove.New(m)) })
	stop = func() { cancel(); running.Wait() }
	f.Cleanup(stop)
	return stop
}

// plan asks for every slot to go to b, and returns the move's id.
func (f *fleet) plan() string {
	f.Helper()
	plan, err := f.operator.Move(f.Context(), everySlot, "b")
	f.ok(err)
	return plan + ".1"
}

// force insists that a key's slot go from a to b, and returns the move's id.
func (f *fleet) force(key string) string {
	slots := ring.RangesOf([]ring.Slot{ring.Space{}.Slot([]byte(key))})
	f.log.Must(f.T, control.Admit(control.Plan{ID: "forced", Forced: true, Moves: []control.Transfer{{From: "a", To: "b", Slots: slots}}}))
	return "forced.1"
}

// move starts a migrator, and plans.
func (f *fleet) move() string {
	f.startMigrator()
	return f.plan()
}

func (f *fleet) await(id string, reached func(*control.Move) bool) *control.Move {
	f.Helper()
	var move *control.Move
	testenv.Eventually(f, func() error {
		move = f.log.State().Move(id)
		if move == nil || !reached(move) {
			return fmt.Errorf("move %s is %+v", id, move)
		}
		return nil
	})
	return move
}

func (f *fleet) awaitPhase(id string, phase control.Phase) *control.Move {
	f.Helper()
	return f.await(id, func(m *control.Move) bool { return m.Phase == phase })
}

func (f *fleet) awaitTrouble(id, words string) {
	f.Helper()
	f.await(id, func(m *control.Move) bool { return strings.Contains(m.Trouble, words) })
}

// ends waits until the move is done, and checks how it ended.
func (f *fleet) ends(id string, outcome control.Outcome, reasonHas ...string) *control.Move {
	f.Helper()
	move := f.awaitPhase(id, control.Done)
	if move.Outcome != outcome || slices.ContainsFunc(reasonHas, func(words string) bool { return !strings.Contains(move.Reason, words) }) {
		f.Fatalf("move %s ended as %s (%s), want %s %q", id, move.Outcome, move.Reason, outcome, reasonHas)
	}
	return move
}

// leaves waits until a plan's one move is done without the slot of key, and checks the reason for that.
func (f *fleet) leaves(id, key string, reasonHas ...string) {
	f.Helper()
	f.ends(id, control.Moved)
	left := f.ends(strings.TrimSuffix(id, "1")+"2", control.Aborted, append(reasonHas, fmt.Sprintf("key %q", key))...)
	if slot := (ring.Space{}).Slot([]byte(key)); left.Slots.String() != fmt.Sprint(slot) {
		f.Errorf("slots %s stayed, want %d", left.Slots, slot)
	}
}

// holds waits until the node has just these keys, and none of Foreshard's but the marker.
func (f *fleet) holds(node redistest.Client, want ...string) {
	f.Helper()
	slices.Sort(want)
	testenv.Eventually(f, func() error {
		if got := node.AllKeys(); !slices.Equal(got, want) {
			return fmt.Errorf("the node has %d keys, %.300q, want %d, %.300q", len(got), fmt.Sprint(got), len(want), fmt.Sprint(want))
		}
		return nil
	})
}

func (f *fleet) answers(client redistest.Client, want string, command ...any) {
	f.Helper()
	if got := client.Must(command...); got != want {
		f.Errorf("%v = %.200q, want %.200q", command, got, want)
	}
}

// A gate stops the migrator just before it appends a kind of record, once.
type gate struct {
	fleet           *fleet
	arrived, opened chan struct{}
}

func (f *fleet) before(kind control.Kind) *gate {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.gates[kind] = &gate{f, make(chan struct{}), make(chan struct{})}
	return f.gates[kind]
}

func (g *gate) wait() {
	g.fleet.Helper()
	select {
	case <-g.arrived:
	case <-time.After(testenv.WaitTimeout):
		g.fleet.Fatalf("the migrator never got there: %+v", g.fleet.log.State().Moves[0])
	}
}

// meanwhile runs do while the migrator stands at the gate.
func (g *gate) meanwhile(do func()) {
	g.fleet.Helper()
	g.wait()
	do()
	close(g.opened)
}

type gatedLog struct {
	*controltest.Log
	fleet *fleet
	life  context.Context
}

func (l gatedLog) Append(ctx context.Context, r control.Record) (*control.State, error) {
	l.fleet.mu.Lock()
	g := l.fleet.gates[r.Kind]
	delete(l.fleet.gates, r.Kind)
	l.fleet.mu.Unlock()
	if g != nil {
		close(g.arrived)
		select {
		case <-g.opened:
		case <-l.life.Done():
		}
	}
	if err := l.life.Err(); err != nil {
		return nil, err
	}
	return l.Log.Append(ctx, r)
}

// A tap is a dialer whose connections are changed by wrap.
type tap struct {
	store.Dialer
	wrap func(addr string, conn store.Store) store.Store
}

func (t tap) Open(ctx context.Context, addr string) (store.Store, error) {
	conn, err := t.Dialer.Open(ctx, addr)
	if err != nil {
		return nil, err
	}
	return t.wrap(addr, conn), nil
}

// aroundWrites has around make each of the migrator's writes, by calling write.
func (f *fleet) aroundWrites(around func(entries []store.Entry, write func() error) error) {
	f.nodes = tap{f.nodes, func(_ string, conn store.Store) store.Store { return tappedWrites{conn, around} }}
}

type tappedWrites struct {
	store.Store
	around func([]store.Entry, func() error) error
}

func (t tappedWrites) Write(ctx context.Context, token store.Token, entries []store.Entry) error {
	return t.around(entries, func() error { return t.Store.Write(ctx, token, entries) })
}

type meter struct {
	copied, shadowed, mismatches, killed, backedOff, freezes atomic.Int64
}

func (m *meter) Copied(keys, _ int)        { m.copied.Add(int64(keys)) }
func (m *meter) ShadowedReads(keys int)    { m.shadowed.Add(int64(keys)) }
func (m *meter) Mismatch()                 { m.mismatches.Add(1) }
func (m *meter) KilledRouter()             { m.killed.Add(1) }
func (m *meter) BackedOff(d time.Duration) { m.backedOff.Add(int64(d)) }
func (m *meter) Froze(time.Duration)       { m.freezes.Add(1) }
func (m *meter) Finished(*control.Move)    {}
