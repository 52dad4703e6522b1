package decide

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A simFleet is a fleet whose traffic a test sets, with a planner that watches it.
type simFleet struct {
	testing.TB
	*Core
	log    *controltest.Log
	now    time.Time
	random *rand.Rand
	// rates is each slot's mean load per window.
	rates map[ring.Slot]float64
	// shape, if set, changes each window before the planner sees it.
	shape func(*summary.Window)
}

func nodes(names ...string) (nodes []control.Node) {
	for _, name := range names {
		nodes = append(nodes, control.Node{Name: name, Addr: name + ":1"})
	}
	return nodes
}

func every(interval time.Duration) Config {
	cfg := Defaults()
	cfg.Interval = interval
	return cfg
}

func newSimFleet(t testing.TB, cfg Config, nodes []control.Node) *simFleet {
	t.Helper()
	core, err := New(cfg, ring.Space{})
	if err != nil {
		t.Fatal(err)
	}
	return &simFleet{
		TB: t, Core: core, log: controltest.NewLog(t, nodes...), random: rand.New(rand.NewPCG(1, 1)),
		now: time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC), rates: map[ring.Slot]float64{},
	}
}

// load spreads a rate evenly over some more of a node's slots, and returns them.
func (w *simFleet) load(node string, slots int, rate float64) (loaded []ring.Slot) {
	for slot := range w.log.State().Placement.ByNode()[node].All() {
		if _, taken := w.rates[slot]; !taken && len(loaded) < slots {
			w.rates[slot], loaded = rate/float64(slots), append(loaded, slot)
		}
	}
	return loaded
}

// skewed is a fleet of three, with two thirds of the load on node a.
func skewed(t testing.TB, cfg Config) *simFleet {
	w := newSimFleet(t, cfg, nodes("a", "b", "c"))
	w.load("a", 40, 8000)
	w.load("b", 40, 2000)
	w.load("c", 40, 2000)
	return w
}

// window simulates the next one, with counts that vary as they would by chance.
func (w *simFleet) window() *simFleet {
	w.Helper()
	window := &summary.Window{Start: w.now, Interval: w.cfg.Interval}
	for _, slot := range slices.Sorted(maps.Keys(w.rates)) {
		if count := (distuv.Poisson{Lambda: w.rates[slot], Src: w.random}).Rand(); count > 0 {
			window.Slots = append(window.Slots, summary.SlotLoad{Slot: slot, Load: count})
		}
	}
	if w.shape != nil {
		w.shape(window)
	}
	w.now = window.End()
	if err := w.Observe(window, w.log.State()); err != nil {
		w.Fatal(err)
	}
	return w
}

func (w *simFleet) decision() Decision { return w.Decide(w.log.State(), nil) }

// expect decides, and fails the test unless the decision has the cause and its reason contains the words.
func (w *simFleet) expect(cause Cause, words ...string) *Plan {
	w.Helper()
	d := w.decision()
	said := d.Reason
	if d.Plan != nil {
		said += "; " + strings.Join(d.Plan.Unfixed, "; ")
	}
	if d.Cause != cause || d.urgent() && d.Plan == nil || slices.ContainsFunc(words, func(s string) bool { return !strings.Contains(said, s) }) {
		w.Fatalf("decided %s (%s), want %s with %q", d.Cause, said, cause, words)
	}
	return d.Plan
}

func (w *simFleet) admit(plan *Plan) {
	w.Helper()
	w.log.Must(w, plan.Admission("test"))
}

// finishMoves finishes every move.
func (w *simFleet) finishMoves() {
	w.Helper()
	for _, m := range w.log.State().Active() {
		for _, kind := range strings.Fields("claim copy shadow freeze switch clean claim finish") {
			w.log.Must(w, w.log.State().Move(m.ID).Step(control.Kind(kind)))
		}
	}
}

func (w *simFleet) abort() {
	w.Helper()
	for _, m := range w.log.State().Active() {
		w.log.Must(w, m.Abort("the target is full"))
	}
}

// run carries out every plan for some windows, each finishing a window later, and returns the plans.
func (w *simFleet) run(windows int) (plans []*Plan) {
	w.Helper()
	for range windows {
		w.window().finishMoves()
		if plan := w.decision().Plan; plan != nil {
			w.admit(plan)
			plans = append(plans, plan)
		}
	}
	return plans
}

// loads returns the nodes' true mean loads.
func (w *simFleet) loads() []float64 {
	state := w.log.State()
	loads := make([]float64, len(state.Nodes))
	for slot, rate := range w.rates {
		loads[state.NodeIndex(state.Placement.Owner(slot))] += rate
	}
	return loads
}

func (w *simFleet) imbalance() float64 { return imbalanceOf(w.loads(), sharesOf(w.log.State())) }

func (w *simFleet) change(name string, edit func(*control.Node)) {
	w.Helper()
	node, _ := w.log.State().Node(name)
	edit(&node)
	w.log.Must(w, control.Record{Kind: control.KindSetNode, Node: &node})
}

func (w *simFleet) restart() {
	w.Helper()
	data, err := w.MarshalBinary()
	if err == nil {
		w.Core, err = Restore(w.cfg, w.space, data)
	}
	if err != nil {
		w.Fatal(err)
	}
}

func moved(plans ...*Plan) (slots ring.Ranges) {
	for _, plan := range plans {
		for _, m := range plan.Moves {
			slots = slots.Union(m.Slots)
		}
	}
	return slots
}

func overlap(a, b ring.Ranges) bool { return a.Without(b).Len() < a.Len() }
