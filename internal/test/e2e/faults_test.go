package e2e

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
	"github.com/foreshard/foreshard/pkg/router"
)

var (
	soakMoves = flag.Int("moves", 0, "go on until so many moves have switched under faults (default: each fault once)")
	faultSeed = flag.Uint64("seed", 1, "chooses the moves and the clients' commands")
)

var (
	tags   = []string{"{a}", "{b}", "{c}", "{d}", "{e}", "{f}"}
	phases = []control.Phase{control.Planned, control.Copying, control.Shadowing, control.Frozen, control.Switched, control.Cleaning}
)

// unmovedKey is in a slot that never moves.
const unmovedKey = "{still}"

func slotOf(key string) ring.Slot { return ring.Space{}.Slot([]byte(key)) }

// A faultFleet is a fleet of separate processes, with clients that record every command and reply.
type faultFleet struct {
	*testing.T
	random    *rand.Rand
	kafka     *testenv.Server
	topics    kafka.Config
	log       *kafkalog.Log
	startNode redistest.Starter
	nodes     []node
	planner   *daemon
	proxies   []*daemon
	migrators []*daemon
	// clients has one for each proxy, and last a router in this process.
	clients []*redis.Client
	history *history
	// lagging is the disconnected replica of the node that it is named after, for one round.
	lagging *node
	// outcomes counts how the moves ended, and faultsByPhase the phase that a move was in at each fault.
	outcomes      map[control.Outcome]int
	faultsByPhase map[control.Phase]int
}

func newFaultFleet(t *testing.T, broker *testenv.Server, startNode redistest.Starter) *faultFleet {
	r := &faultFleet{
		T: t, random: rand.New(rand.NewPCG(*faultSeed, 0)), startNode: startNode, kafka: broker, topics: testenv.Fleet(t, broker.Addr),
		history: newHistory(tags), outcomes: map[control.Outcome]int{}, faultsByPhase: map[control.Phase]int{},
	}
	var flags string
	r.nodes, flags = startNodes(t, startNode, "x", "y", "z")
	r.planner = start(t, "planner"+r.fleetFlags()+flags).awaitReady()
	for range 2 {
		addr := testenv.FreeAddr(t)
		r.proxies = append(r.proxies, start(t, "foreshard proxy --listen "+addr+r.fleetFlags()).awaitReady())
		r.clients = append(r.clients, redistest.Connect(t, addr).Client)
	}
	quiet := slog.New(slog.DiscardHandler)
	embedded := must.Get(router.Open(t.Context(), router.Config{Brokers: r.topics.Brokers, Fleet: r.topics.Fleet, Logger: quiet}))
	t.Cleanup(func() { embedded.Close() })
	r.clients = append(r.clients, embedded.Client)
	r.log = must.Get(kafkalog.Open(t.Context(), r.topics, quiet))
	t.Cleanup(r.log.Close)
	return r
}

func (r *faultFleet) fleetFlags() string {
	return fmt.Sprintf(" --brokers %s --fleet %s --session-timeout 2s", r.kafka.Addr, r.topics.Fleet)
}

// A fault is injected while move is in some phase. It is repaired by the time inject returns.
type fault struct {
	name   string
	inject func(r *faultFleet, move *control.Move)
	// onNode faults strike a node.
	onNode bool
	// prepare, if it is set, runs before the round, and returns tags whose keys clients must not write.
	// The fault is then injected as soon as the moves are planned.
	prepare func(r *faultFleet) (spared []string)
}

// The numbers of faults and of phases have no common factor, so that a long run pairs each fault with each phase.
var faults = []fault{
	{name: "the migrator is killed", inject: func(r *faultFleet, m *control.Move) { r.migratorOf(m).Restart() }},
	{name: "the migrator is stopped until another has finished", inject: func(r *faultFleet, m *control.Move) { r.whileStopped(r.migratorOf(m).Process, r.awaitIdle) }},
	{name: "a proxy is killed", inject: func(r *faultFleet, _ *control.Move) { r.proxies[r.random.IntN(2)].Restart() }},
	{name: "a proxy is stopped across the switch", inject: stopProxy},
	{name: "the planner is killed", inject: func(r *faultFleet, _ *control.Move) { r.planner.Restart() }},
	{name: "Kafka is killed", inject: func(r *faultFleet, _ *control.Move) {
		r.kafka.Kill()
		r.checkKeepsServing()
		r.kafka.Restart()
	}},
	{name: "Kafka is unreachable", inject: func(r *faultFleet, _ *control.Move) { r.whileStopped(r.kafka.Process, r.checkKeepsServing) }},
	{name: "stages start on another fleet's log, and on an old one", inject: startSecondLogs},
	{name: "the target dies", onNode: true, inject: func(r *faultFleet, m *control.Move) { r.node(m.To).Restart() }},
	targetFills,
	{name: "connections are cut", onNode: true, inject: func(r *faultFleet, m *control.Move) {
		r.node([]string{m.From, m.To}[r.random.IntN(2)]).client.Must("CLIENT", "KILL", "TYPE", "normal")
	}},
	failover,
	{name: "an operator cancels or rolls back", inject: func(r *faultFleet, m *control.Move) {
		// Whichever of the two is too early or too late is refused.
		_ = api.Client{Server: r.planner.http}.Post(r.Context(), api.Request{}, &api.Result{}, "plans", m.Plan, "cancel")
		r.rollBack(m)
	}},
}

var targetFills = fault{name: "the target fills up", onNode: true, inject: func(r *faultFleet, m *control.Move) {
	r.node(m.To).client.Must("CONFIG", "SET", "maxmemory", 1)
	r.awaitIdle()
	r.node(m.To).client.Must("CONFIG", "SET", "maxmemory", 0)
}}

// nodeFaults are those in which Valkey could differ from Redis.
var nodeFaults = slices.DeleteFunc(slices.Clone(faults), func(f fault) bool { return !f.onNode })

func stopProxy(r *faultFleet, m *control.Move) {
	r.whileStopped(r.proxies[r.random.IntN(2)].Process, func() { r.awaitPhase(m.ID, control.Switched) })
}

func (r *faultFleet) rollBack(m *control.Move) {
	_ = api.Client{Server: r.planner.http}.Post(r.Context(), api.Request{}, &api.Result{}, "plans", m.Plan, "rollback")
}

func (r *faultFleet) whileStopped(p *testenv.Process, meanwhile func()) {
	p.Signal(syscall.SIGSTOP)
	defer p.Signal(syscall.SIGCONT)
	meanwhile()
}

func (r *faultFleet) node(name string) node { return r.nodes[r.log.State().NodeIndex(name)] }

func (r *faultFleet) migratorOf(move *control.Move) *daemon {
	for _, m := range r.migrators {
		if strings.Contains(move.Migrator, fmt.Sprintf("/%d/", m.Pid())) {
			return m
		}
	}
	return r.migrators[r.random.IntN(len(r.migrators))]
}

// checkKeepsServing checks, for longer than a freeze may last, that every router serves a slot that is not frozen.
// The exception is an outage that begins between a migrator's reading of a freeze and a router's: the fence must then cut that router off.
func (r *faultFleet) checkKeepsServing() {
	fenced := func() (count int) {
		for _, m := range r.migrators {
			count += strings.Count(m.Output(), "killing the connection of a router")
		}
		return count
	}
	before := fenced()
	for until, pace := time.Now().Add(3*time.Second), time.Tick(10*time.Millisecond); time.Now().Before(until); <-pace {
		for _, client := range r.clients {
			if err := client.Incr(r.Context(), unmovedKey).Err(); err != nil {
				testenv.Eventually(r, func() error { // the migrator's log may arrive after the error
					if fenced() == before {
						return fmt.Errorf("without Kafka: %w", err)
					}
					return nil
				})
				return
			}
		}
	}
}

// awaitState waits on the log itself, so that a fault can land inside a freeze of a few milliseconds.
func (r *faultFleet) awaitState(reached func(*control.State) bool) *control.State {
	r.Helper()
	state := r.log.State()
	for deadline := time.Now().Add(testenv.WaitTimeout); !reached(state); state = r.log.Wait(r.Context(), state, time.Second) {
		if time.Now().After(deadline) {
			for _, move := range state.Active() {
				r.Errorf("stuck: %+v", move)
			}
			r.FailNow()
		}
	}
	return state
}

func (r *faultFleet) awaitPhase(id string, phase control.Phase) *control.Move {
	return r.awaitState(func(s *control.State) bool {
		m := s.Move(id)
		return m != nil && (!m.Active() || slices.Index(phases, m.Phase) >= slices.Index(phases, phase))
	}).Move(id)
}

func (r *faultFleet) awaitIdle() {
	r.awaitState(func(s *control.State) bool { return len(s.Active()) == 0 })
}

// plan sends each tag's slot to another node: to the one whose replica lags, if there is one.
func (r *faultFleet) plan() string {
	state := must.Get(r.log.Sync(r.Context()))
	plan := control.Plan{ID: fmt.Sprint("round", state.Next), Origin: "test"}
	for _, tag := range tags {
		from := state.Placement.Owner(slotOf(tag))
		to := r.nodes[(state.NodeIndex(from)+1+r.random.IntN(2))%3].name
		if r.lagging != nil {
			to = r.lagging.name
		}
		if from == to {
			continue
		}
		plan.Moves = append(plan.Moves, control.Transfer{From: from, To: to, Slots: ring.RangesOf([]ring.Slot{slotOf(tag)})})
	}
	must.Get(r.log.Append(r.Context(), control.Admit(plan)))
	return plan.ID
}

// awaitServing waits until every router reaches every node, and the processes are all back.
func (r *faultFleet) awaitServing() {
	for _, d := range slices.Concat(r.proxies, r.migrators, []*daemon{r.planner}) {
		d.awaitReady()
	}
	testenv.Eventually(r, func() (err error) {
		for _, client := range r.clients {
			err = errors.Join(err, client.ScriptExists(r.Context(), "none").Err())
		}
		return err
	})
}

// round moves every tag while clients work, injects one fault, and verifies the clients' replies.
func (r *faultFleet) round(f fault, phase control.Phase, thenRollBack bool) error {
	if err := r.history.renewGroups(r.clients[0]); err != nil {
		return err
	}
	var spared []string
	if f.prepare != nil {
		spared, phase = f.prepare(r), control.Planned
	}
	running, stop := context.WithCancel(r.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for _, client := range slices.Repeat(r.clients, 2) {
		random := rand.New(rand.NewPCG(r.random.Uint64(), 0))
		clients.Go(func() { r.history.runClient(running, client, random, spared) })
	}
	if r.history.evictable != store.EvictsNothing {
		clients.Go(func() { r.keepEvicting(running) })
	}

	plan := r.plan()
	move := r.awaitPhase(plan+".1", phase)
	r.Logf("the first move is %s", move.Phase)
	r.faultsByPhase[move.Phase]++
	f.inject(r, move)
	if thenRollBack {
		r.rollBack(r.awaitPhase(move.ID, control.Switched))
	}
	r.awaitIdle()
	r.awaitServing()
	stop()
	clients.Wait()

	for _, m := range r.log.State().MovesWhere(func(m *control.Move) bool { return m.Plan == plan }) {
		r.outcomes[m.Outcome]++
	}
	return errors.Join(r.history.verify(r.clients[r.random.IntN(len(r.clients))]), r.strays(false))
}

var errStray = errors.New("a key is where no client finds it")

// strays finds keys that are not their node's. Tokens may outlast their move by a moment.
func (r *faultFleet) strays(tokensToo bool) error {
	for _, n := range r.nodes {
		for _, key := range n.client.AllKeys() {
			if own := store.IsOwn(key); own && tokensToo || !own && r.log.State().Placement.Lookup([]byte(key)) != n.name {
				return fmt.Errorf("%w: %q on node %s", errStray, key, n.name)
			}
		}
	}
	return nil
}

// survive injects each fault once, and then again until this fleet has made its half of the soak's moves.
func (r *faultFleet) survive(faults []fault) {
	for range 2 {
		r.migrators = append(r.migrators, start(r, "migrator --shadow 100ms --grace 300ms"+r.fleetFlags()))
	}
	r.awaitServing()
	switched := func() int { return r.outcomes[control.Moved] + r.outcomes[control.RolledBack] }
	rounds := 0
	for ; rounds < len(faults) || 2*switched() < *soakMoves; rounds++ {
		f, phase := faults[rounds%len(faults)], phases[(rounds+2)%len(phases)]
		r.Logf("round %d, after %d switches: %s", rounds, switched(), f.name)
		if err := r.round(f, phase, rounds%4 == 3); err != nil {
			r.Fatalf("seed %d: %v", *faultSeed, err)
		}
	}
	testenv.Eventually(r, func() error { return r.strays(true) })
	r.Logf("%d faults were injected in phases %v; the moves ended %v; %d commands were checked", rounds, r.faultsByPhase, r.outcomes, r.history.checked)
	if switched() < rounds {
		r.Errorf("only %d moves switched in %d rounds, which shows little", switched(), rounds)
	}
}

func durableValkey(t testing.TB, args ...string) *testenv.Server {
	return testenv.Valkey(t, append([]string{"--appendonly", "yes", "--appendfsync", "no"}, args...)...)
}

func TestFaults(t *testing.T) {
	broker := testenv.Kafka(t)
	t.Run("lose nothing on Redis", func(t *testing.T) { newFaultFleet(t, broker, redistest.Durable).survive(faults) })
	t.Run("lose nothing on Valkey", func(t *testing.T) {
		some := nodeFaults
		if *soakMoves > 0 {
			some = faults
		}
		newFaultFleet(t, broker, durableValkey).survive(some)
	})
	t.Run("lose nothing but evictable keys on Redis", func(t *testing.T) {
		newCacheFleet(t, broker, redistest.Durable, "allkeys-random", "allkeys-lru", "allkeys-lfu").survive(cacheFaults())
	})
	t.Run("lose nothing but evictable keys on Valkey", func(t *testing.T) {
		if *soakMoves == 0 {
			t.Skip("`make soak` runs this")
		}
		newCacheFleet(t, broker, durableValkey, "volatile-random", "volatile-ttl", "volatile-lru").survive(cacheFaults())
	})

	noFault := fault{inject: func(*faultFleet, *control.Move) {}}
	for missing, f := range map[string]fault{noReplicaWait: failover, noFence: {inject: stopProxy}, noSignalWait: noFault} {
		t.Run("are caught without the "+missing, func(t *testing.T) { newFaultFleet(t, broker, redistest.Durable).catchWithout(missing, f) })
	}
	t.Run("are caught on caches without the "+noSignalWait, func(t *testing.T) {
		newCacheFleet(t, broker, redistest.Durable, "allkeys-lru", "allkeys-lru", "allkeys-lru").catchWithout(noSignalWait, noFault)
	})
}

// catchWithout checks that the suite finds what a migrator does that lacks a safeguard.
func (r *faultFleet) catchWithout(missing string, f fault) {
	const tries = 30
	startUnsafeMigrator(r.T, missing, r.topics)
	for round := range tries {
		if err := r.round(f, control.Shadowing, false); errors.Is(err, errNotLinearizable) || errors.Is(err, errStray) {
			r.Logf("in round %d: %.100s", round, err)
			return
		} else if err != nil {
			r.Fatal(err)
		}
	}
	r.Errorf("%d rounds lost no write", tries)
}
