package sim

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/migrator/ringmove"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/memstore"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Few keys in few slots, so that moves, clients and faults keep meeting.
var (
	tags      = []string{"{a}", "{b}", "{c}", "{d}"}
	nodeNames = []string{"x", "y", "z"}
	founding  = sync.OnceValue(func() *control.State {
		fleet := control.Fleet{ID: "sim", Slots: ring.DefaultSlots}
		for _, name := range nodeNames {
			fleet.Nodes = append(fleet.Nodes, control.Node{Name: name, Addr: addrOf(name)})
		}
		state, err := control.Apply(&control.State{}, 0, control.Create(fleet))
		if err != nil {
			panic(err)
		}
		return state
	})
)

func addrOf(node string) string { return node + ":1" }

func slotOf(key string) ring.Slot { return ring.Space{}.Slot([]byte(key)) }

// A world is one schedule's fleet, and an oracle: a single node that gets every command which
// any node runs, at that moment. A fleet that always answers as the oracle does is linearizable.
type world struct {
	*scheduler
	omission omission
	state    *control.State
	nodes    memstore.Fleet
	oracle   *memstore.Node
	actors   []*actor
	// serving has, by node, the migrator that the consumer group has given it to.
	serving      [3]int
	hasSecondLog bool
	// replicas are by their primaries' addresses, and unjudged keys have lost writes in a failover.
	replicas map[string]*replica
	offset   int64
	unjudged map[string]bool
	// caches are by their names. mayMiss has the keys that their owners may have lost since the last command,
	// and changed those that they have written or lost since the last switch.
	caches                            map[string]*cache
	mayMiss, changed, emptiedAtSwitch map[string]bool

	// These are the chances, at each step, of a long delay and of a fault. They differ by seed.
	slowness, faultRate float64

	story    []string
	seen     map[control.Kind]int
	commands int
	failure  error
}

// An actor is a migrator or a router.
type actor struct {
	*process
	world *world
	name  string
	log   *reader
	// restart starts the actor's successor.
	restart func()
}

func newWorld(seed uint64, s omission) *world {
	w := &world{
		scheduler: &scheduler{random: rand.New(rand.NewPCG(seed, 0))},
		omission:  s, state: founding(), nodes: memstore.Fleet{}, seen: map[control.Kind]int{},
		replicas: map[string]*replica{}, unjudged: map[string]bool{},
		caches: map[string]*cache{}, mayMiss: map[string]bool{}, changed: map[string]bool{}, emptiedAtSwitch: map[string]bool{},
	}
	w.slowness = pick(w, []float64{0, 0.002, 0.02})
	w.faultRate = pick(w, []float64{0, 0.001, 0.004, 0.01})
	w.oracle = memstore.NewNode("oracle", w.now)
	for _, name := range nodeNames {
		w.nodes[addrOf(name)] = memstore.NewNode(addrOf(name), w.now)
	}
	for i := range 2 {
		w.startMigrator(i)
		w.startRouter()
	}
	return w
}

func pick[T any](w *world, from []T) T { return from[w.random.IntN(len(from))] }

func (w *world) note(format string, args ...any) {
	w.story = append(w.story, fmt.Sprintf("%12s ", w.elapsed.Round(time.Microsecond))+fmt.Sprintf(format, args...))
}

func (w *world) delay() time.Duration {
	if w.chance(w.slowness) {
		return w.upTo(300 * time.Millisecond)
	}
	return w.upTo(2 * time.Millisecond)
}

func (w *world) faultNow() bool { return w.chance(w.faultRate / 4) }

func (w *world) newActor(kind string, restart func()) *actor {
	a := &actor{process: &process{scheduler: w.scheduler}, world: w, name: fmt.Sprint(kind, len(w.actors)), restart: restart}
	a.log = &reader{actor: a, state: w.state}
	w.actors = append(w.actors, a)
	return a
}

// step is where an actor may be paused or killed: before each thing that it does to the world.
func (a *actor) step() {
	if !a.chance(a.world.faultRate) {
		return
	}
	if a.chance(0.3) {
		a.crash()
	} else {
		a.stall()
	}
	a.Sleep(context.Background(), 0)
}

func (a *actor) crash() {
	a.world.note("%s is killed", a.name)
	a.kill()
	a.after(a.upTo(time.Second), a.restart)
}

// stall stops an actor. The group notices, and gives a migrator's nodes to the other.
func (a *actor) stall() {
	d := a.upTo(3 * time.Second)
	a.world.note("%s is stopped for %s", a.name, d)
	a.pause(d)
	if strings.HasPrefix(a.name, "migrator") {
		a.after(a.upTo(d/2+1), a.world.rebalance)
	}
}

func (w *world) rebalance() {
	for node := range w.serving {
		w.serving[node] = w.random.IntN(2)
	}
	w.note("the migrators serve %v", w.serving)
}

func (w *world) startMigrator(index int) {
	a := w.newActor("migrator", func() { w.startMigrator(index) })
	w.runMigrator(a, a.log, a, func(node int) bool { return w.serving[node] == index })
}

func (w *world) runMigrator(a *actor, log control.Log, nodes store.Dialer, serves func(node int) bool) {
	cfg := claims.Defaults()
	cfg.Shadow, cfg.Grace, cfg.FreezeTimeout, cfg.FenceWait = 20*time.Millisecond, 150*time.Millisecond, 600*time.Millisecond, 50*time.Millisecond
	cfg.MovesPerNode = 2
	cfg.FreezeBytes = pick(w, []int{cfg.FreezeBytes, 2000}) // too little for two streams, so moves split
	cfg.MaxKeyBytes = pick(w, []int{cfg.MaxKeyBytes, 13})   // too little for the longest values, so slots stay
	m := claims.NewWorker(cfg, claims.World{
		Name: a.name, Control: log, Nodes: nodes, Clock: a, Log: slog.New(slog.DiscardHandler), Meter: meter{w},
		Serves:      serves,
		RecentReads: func(context.Context, func(string) bool) []string { return []string{w.anyKey()} },
	})
	a.Go(func() { m.Run(context.Background(), ringmove.New(m)) })
}

func (w *world) startRouter() {
	a := w.newActor("router", w.startRouter)
	w.runRouter(a, a.log, a)
}

func (w *world) runRouter(a *actor, log control.Log, nodes store.Dialer) {
	router := routing.New(routing.World{Name: a.name, Control: log, Nodes: nodes, Clock: a, Log: slog.New(slog.DiscardHandler)})
	ctx := context.Background()
	a.Go(func() { router.Run(ctx) })
	a.Go(func() {
		sender := router.Sender(store.RESP2)
		for w.elapsed < faultPeriod {
			a.Sleep(ctx, w.upTo(10*time.Millisecond))
			args := w.anyCommand()
			if request := (&routing.Request{Slot: slotOf(args[1]), Commands: resp.AppendCommand(nil, args...)}); !sender.Try(request) {
				_ = sender.Send(ctx, request) // an error means that it was not sent, which leaves nothing to check
			}
			sender.Flush()
		}
	})
}

func (w *world) anyKey() string { return pick(w, tags) + pick(w, []string{"1", "2", "3"}) }

func (w *world) anyCommand() []string {
	key := w.anyKey()
	if len(w.caches) > 0 && w.chance(0.03) {
		return []string{pick(w, []string{"GET", "GET", "GET", "DEL"}), pick(w, tags) + pick(w, []string{"lasting", "expiring"})}
	}
	return pick(w, [][]string{
		{"INCR", key}, {"INCR", key}, {"INCR", key}, {"GET", key}, {"DEL", key},
		{"SET", key, fmt.Sprint(w.random.IntN(2e8)), "PX", fmt.Sprint(1 + w.random.IntN(2000))},
		{"XACK", pick(w, tags) + "stream"},
	})
}

func (w *world) checkReply(addr string, command, reply []byte) {
	w.commands++
	args := resp.Value(command).Elements()
	key := args[1].Text()
	if args[0].Text() != "GET" {
		w.changed[key] = true
	}
	if r := w.replicas[addr]; r != nil && args[0].Text() != "GET" {
		r.unreplicated[key] = true
	}
	pipe, _, _ := memstore.Fleet{"oracle": w.oracle}.Pipe(context.Background(), "oracle", store.RESP2, "")
	defer pipe.Close()
	_ = pipe.Send(command, receiver(func(want []byte) {
		if !bytes.Equal(reply, want) && !w.unjudged[key] && w.failure == nil {
			w.failure = fmt.Errorf("%w: %q was answered %q, not %q", errWrongData, command, reply, want)
		}
	}))
}

// audit compares what the fleet is left with against the oracle.
func (w *world) audit() error {
	for key := range w.mayMiss {
		w.followMiss(w.nodes[addrOf(w.state.Placement.Owner(slotOf(key)))], key)
	}
	want, got := w.oracle.Contents(), map[string]string{}
	for _, name := range nodeNames {
		for key, value := range w.nodes[addrOf(name)].Contents() {
			if w.state.Placement.Owner(slotOf(key)) != name {
				return fmt.Errorf("key %s is a stray on node %s", key, name)
			}
			got[key] = value
		}
		if tokens := withoutRecords(w.tokensOn(name)); len(tokens) > 0 {
			return fmt.Errorf("node %s is left with tokens %v", name, tokens)
		}
	}
	for key := range w.unjudged {
		delete(got, key)
		delete(want, key)
	}
	if !maps.Equal(got, want) {
		return fmt.Errorf("%w: the fleet has\n%v, not\n%v", errWrongData, got, want)
	}
	return nil
}

func (w *world) inspect(node string, look func(store.Store)) {
	conn, _ := w.nodes.Open(context.Background(), addrOf(node))
	defer conn.Close()
	look(conn)
}

func (w *world) tokensOn(node string) (tokens []store.Token) {
	w.inspect(node, func(conn store.Store) { tokens, _ = conn.Tokens(context.Background()) })
	return tokens
}

// withoutRecords leaves out what a node keeps for good.
func withoutRecords(tokens []store.Token) []store.Token {
	return slices.DeleteFunc(tokens, func(t store.Token) bool { return !t.IsClaim() && !t.IsSeal() })
}

// owns reports whether the node has the only copy of anything: the loss of that is for Redis's
// own replication to survive. Beside a second log that includes its ownership record, since these stages skip the check at their start.
func (w *world) owns(node string) bool {
	return w.hasSecondLog || slices.ContainsFunc(tags, func(tag string) bool { return w.state.Placement.Owner(slotOf(tag)) == node }) ||
		slices.ContainsFunc(w.state.Moves, func(m *control.Move) bool { return m.KeepsCopy() && m.Copy() == node && !w.ownerIsSealed(m) })
}

// ownerIsSealed reports whether the move's keys are safe without its copy, even in a failover.
func (w *world) ownerIsSealed(m *control.Move) bool {
	r := w.replicas[addrOf(m.Owner())]
	return w.isSealed(m.Owner(), m) && (r == nil || r.snapshot.Has(w.sealOf(m)))
}

func (w *world) isSealed(node string, m *control.Move) bool {
	return slices.Contains(w.tokensOn(node), w.sealOf(m))
}

func (w *world) sealOf(m *control.Move) store.Token {
	return store.Seal(w.state.FleetID, m.ID, m.Seal, m.Switches)
}

// isFrozenTarget reports whether slots are frozen on their way to the node.
func (w *world) isFrozenTarget(node string) bool {
	return slices.ContainsFunc(w.state.Moves, func(m *control.Move) bool { return m.Phase == control.Frozen && m.Copy() == node })
}

// A meter counts what the control log does not show.
type meter struct{ *world }

func (meter) Copied(int, int)         {}
func (meter) ShadowedReads(int)       {}
func (meter) BackedOff(time.Duration) {}
func (meter) Froze(time.Duration)     {}
func (meter) Finished(*control.Move)  {}
func (m meter) KilledRouter()         { m.seen["kill"]++ }
func (m meter) Mismatch()             { m.seen["mismatch"]++ }
