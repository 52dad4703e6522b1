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

	"github.com/foreshard/foreshard/internal/test/must"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store"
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

// stillKey is in a slot that never moves.
const stillKey = "{still}"

func slotOf(key string) ring.Slot { return ring.Space{}.Slot([]byte(key)) }

// A rig is a fleet of separate processes, with clients that remember all they were told.
type rig struct {
	*testing.T
	random    *rand.Rand
	kafka     *testenv.Server
	topics    kafka.Config
	log       *kafkalog.Log
	nodes     []node
	planner   *daemon
	proxies   []*daemon
	migrators []*daemon
	// clients has one for each proxy, and last a router in this process.
	clients []*redis.Client
	history *history
	// outcomes counts how the moves ended, and struck in which phase each fault met its move.
	outcomes map[control.Outcome]int
	struck   map[control.Phase]int
}

func newRig(t *testing.T, broker *testenv.Server) *rig {
	r := &rig{
		T: t, random: rand.New(rand.NewPCG(*faultSeed, 0)), kafka: broker, topics: testenv.Fleet(t, broker.Addr),
		history: newHistory(tags), outcomes: map[control.Outcome]int{}, struck: map[control.Phase]int{},
	}
	var flags string
	r.nodes, flags = startNodes(t, redistest.Durable, "x", "y", "z")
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

func (r *rig) fleetFlags() string {
	return fmt.Sprintf(" --brokers %s --fleet %s --session-timeout 2s", r.kafka.Addr, r.topics.Fleet)
}

// A fault befalls the fleet while move is in some phase, and is mended by the time it returns.
type fault struct {
	name   string
	strike func(r *rig, move *control.Move)
}

// Their number and that of the phases have no common factor, so that a long run pairs each with each.
var faults = []fault{
	{"the migrator is killed", func(r *rig, m *control.Move) { r.migratorOf(m).Restart() }},
	{"the migrator is stopped until another has finished", func(r *rig, m *control.Move) { r.stopped(r.migratorOf(m).Process, r.awaitIdle) }},
	{"a proxy is killed", func(r *rig, _ *control.Move) { r.proxies[r.random.IntN(2)].Restart() }},
	{"a proxy is stopped across the switch", stopProxy},
	{"the planner is killed", func(r *rig, _ *control.Move) { r.planner.Restart() }},
	{"Kafka is killed", func(r *rig, _ *control.Move) {
		r.kafka.Kill()
		r.keepsServing()
		r.kafka.Restart()
	}},
	{"Kafka is unreachable", func(r *rig, _ *control.Move) { r.stopped(r.kafka.Process, r.keepsServing) }},
	{"the target dies", func(r *rig, m *control.Move) { r.node(m.To).Restart() }},
	{"the target fills up", func(r *rig, m *control.Move) {
		r.node(m.To).client.Must("CONFIG", "SET", "maxmemory", 1)
		r.awaitIdle()
		r.node(m.To).client.Must("CONFIG", "SET", "maxmemory", 0)
	}},
	{"connections are cut", func(r *rig, m *control.Move) {
		r.node([]string{m.From, m.To}[r.random.IntN(2)]).client.Must("CLIENT", "KILL", "TYPE", "normal")
	}},
	{"an operator thinks again", func(r *rig, m *control.Move) {
		// Whichever of the two is too early or too late is refused.
		_ = api.Client{Server: r.planner.http}.Post(r.Context(), api.Request{}, &api.Result{}, "plans", m.Plan, "cancel")
		r.rollBack(m)
	}},
}

func stopProxy(r *rig, m *control.Move) {
	r.stopped(r.proxies[r.random.IntN(2)].Process, func() { r.reach(m.ID, control.Switched) })
}

func (r *rig) rollBack(m *control.Move) {
	_ = api.Client{Server: r.planner.http}.Post(r.Context(), api.Request{}, &api.Result{}, "plans", m.Plan, "rollback")
}

func (r *rig) stopped(p *testenv.Process, meanwhile func()) {
	p.Signal(syscall.SIGSTOP)
	defer p.Signal(syscall.SIGCONT)
	meanwhile()
}

func (r *rig) node(name string) node { return r.nodes[r.log.State().NodeIndex(name)] }

func (r *rig) migratorOf(move *control.Move) *daemon {
	for _, m := range r.migrators {
		if strings.Contains(move.Migrator, fmt.Sprintf("/%d/", m.Pid())) {
			return m
		}
	}
	return r.migrators[r.random.IntN(len(r.migrators))]
}

// keepsServing checks, for longer than a freeze may last, that every router serves a slot that is not frozen.
func (r *rig) keepsServing() {
	for until, pace := time.Now().Add(3*time.Second), time.Tick(10*time.Millisecond); time.Now().Before(until); <-pace {
		for _, client := range r.clients {
			if err := client.Incr(r.Context(), stillKey).Err(); err != nil {
				r.Fatalf("without Kafka: %v", err)
			}
		}
	}
}

// awaitState waits on the log itself, so that a fault can land inside a freeze of a few milliseconds.
func (r *rig) awaitState(reached func(*control.State) bool) *control.State {
	r.Helper()
	state := r.log.State()
	for deadline := time.Now().Add(testenv.Patience); !reached(state); state = r.log.Wait(r.Context(), state, time.Second) {
		if time.Now().After(deadline) {
			for _, move := range state.Active() {
				r.Errorf("stuck: %+v", move)
			}
			r.FailNow()
		}
	}
	return state
}

func (r *rig) reach(id string, phase control.Phase) *control.Move {
	return r.awaitState(func(s *control.State) bool {
		m := s.Move(id)
		return m != nil && (!m.Active() || slices.Index(phases, m.Phase) >= slices.Index(phases, phase))
	}).Move(id)
}

func (r *rig) awaitIdle() { r.awaitState(func(s *control.State) bool { return len(s.Active()) == 0 }) }

// plan sends each tag's slot to another node.
func (r *rig) plan() string {
	state := must.Get(r.log.Sync(r.Context()))
	plan := control.Plan{ID: fmt.Sprint("round", state.Next), Origin: "test"}
	for _, tag := range tags {
		from := state.Placement.Owner(slotOf(tag))
		to := r.nodes[(state.NodeIndex(from)+1+r.random.IntN(2))%3].name
		plan.Moves = append(plan.Moves, control.Transfer{From: from, To: to, Slots: ring.RangesOf([]ring.Slot{slotOf(tag)})})
	}
	must.Get(r.log.Append(r.Context(), control.Admit(plan)))
	return plan.ID
}

// awaitServing waits until every router reaches every node, and the processes are all back.
func (r *rig) awaitServing() {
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

// round moves every tag while clients work, strikes once, and judges what the clients were told.
func (r *rig) round(f fault, phase control.Phase, thenRollBack bool) error {
	if err := r.history.renewGroups(r.clients[0]); err != nil {
		return err
	}
	playing, stop := context.WithCancel(r.Context())
	var players sync.WaitGroup
	defer players.Wait()
	defer stop()
	for _, client := range slices.Repeat(r.clients, 2) {
		random := rand.New(rand.NewPCG(r.random.Uint64(), 0))
		players.Go(func() { r.history.play(playing, client, random) })
	}

	plan := r.plan()
	move := r.reach(plan+".1", phase)
	r.struck[move.Phase]++
	f.strike(r, move)
	if thenRollBack {
		r.rollBack(r.reach(move.ID, control.Switched))
	}
	r.awaitIdle()
	r.awaitServing()
	stop()
	players.Wait()

	for _, m := range r.log.State().MovesWhere(func(m *control.Move) bool { return m.Plan == plan }) {
		r.outcomes[m.Outcome]++
	}
	return errors.Join(r.history.judge(r.clients[r.random.IntN(len(r.clients))]), r.strays(false))
}

var errStray = errors.New("a key is where no client finds it")

// strays finds keys that are not their node's. Tokens may outlast their move by a moment.
func (r *rig) strays(tokensToo bool) error {
	for _, n := range r.nodes {
		for _, key := range n.client.AllKeys() {
			if own := store.IsOwn(key); own && tokensToo || !own && r.log.State().Placement.Lookup([]byte(key)) != n.name {
				return fmt.Errorf("%w: %q on node %s", errStray, key, n.name)
			}
		}
	}
	return nil
}

func TestFaults(t *testing.T) {
	broker := testenv.Kafka(t)
	t.Run("lose nothing", func(t *testing.T) {
		r := newRig(t, broker)
		for range 2 {
			r.migrators = append(r.migrators, start(t, "migrator --shadow 100ms --grace 300ms"+r.fleetFlags()))
		}
		r.awaitServing()
		switched := func() int { return r.outcomes[control.Moved] + r.outcomes[control.RolledBack] }
		rounds := 0
		for ; rounds < len(faults) || switched() < *soakMoves; rounds++ {
			f, phase := faults[rounds%len(faults)], phases[(rounds+2)%len(phases)]
			t.Logf("round %d, after %d switches: %s, in phase %s", rounds, switched(), f.name, phase)
			if err := r.round(f, phase, rounds%4 == 3); err != nil {
				t.Fatalf("seed %d: %v", *faultSeed, err)
			}
		}
		testenv.Eventually(t, func() error { return r.strays(true) })
		t.Logf("%d faults met their move in %v; the moves ended %v; %d commands were judged", rounds, r.struck, r.outcomes, r.history.judged)
		if switched() < rounds {
			t.Errorf("only %d moves switched in %d rounds, which shows little", switched(), rounds)
		}
	})

	for missing, f := range map[string]fault{
		noFence: {strike: stopProxy},
		noDrain: {strike: func(*rig, *control.Move) {}},
	} {
		t.Run("are caught without the "+missing, func(t *testing.T) {
			const tries = 30
			r := newRig(t, broker)
			startSabotaged(t, missing, r.topics)
			for round := range tries {
				if err := r.round(f, control.Shadowing, false); errors.Is(err, errNotLinearizable) || errors.Is(err, errStray) {
					t.Logf("in round %d: %.100s", round, err)
					return
				} else if err != nil {
					t.Fatal(err)
				}
			}
			t.Errorf("%d rounds lost no write", tries)
		})
	}
}
