package decide

import (
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// onCapacityAlone leaves imbalance as no reason to move.
func onCapacityAlone(interval time.Duration) Config {
	cfg := every(interval)
	cfg.Threshold = threshold.Config{Start: 3, Fixed: true}
	return cfg
}

func (w *simFleet) capacities(requests ...float64) {
	for n, node := range w.log.State().Nodes {
		w.change(node.Name, func(node *control.Node) { node.Capacity.Requests = requests[n] })
	}
}

func TestMovesInTheMorningForAnOverloadInTheEvening(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	w := newSimFleet(t, onCapacityAlone(time.Hour), nodes("a", "b", "c"))
	evening := w.load("a", 30, 100*3600)
	w.load("b", 30, 100*3600)
	w.load("c", 30, 100*3600)
	w.shape = func(window *summary.Window) {
		for i, s := range window.Slots {
			if hour := window.Start.Hour(); hour >= 18 && hour < 21 && slices.Contains(evening, s.Slot) {
				window.Slots[i].Load *= 4
			}
		}
	}
	for range 4*24 + 9 {
		w.window()
	}
	w.capacities(300, 300, 300)

	d := w.decision()
	a := w.Outlook(d).Nodes[0]
	if math.Abs(a.Load-100) > 20 || a.Peak < 300 || a.FullOf != "requests" || a.FullAt != w.now.Add(9*time.Hour) {
		t.Errorf("at 09:00 the outlook for node a is %+v", a)
	}
	w.admit(w.expect(Capacity, "node a is forecast to be overloaded from 2026-03-06 18:00:00 UTC"))
	w.finishMoves()
	for _, slot := range evening {
		w.rates[slot] *= 4
	}
	if peak := slices.Max(w.loads()) / 3600; peak > 300 || len(d.Plan.Unfixed) > 0 {
		t.Errorf("the evening takes a node to %.0f; unfixed: %q", peak, d.Plan.Unfixed)
	}
}

func TestNodesThatDifferAreEachKeptWithinTheirOwnCapacity(t *testing.T) {
	t.Parallel()
	w := skewed(t, every(time.Second))
	w.capacities(2000, 6000, 6000)
	w.run(10)
	if loads := w.loads(); loads[0] > 2000 || loads[1] > 6000 || loads[2] > 6000 {
		t.Errorf("the loads are %.0f", loads)
	}
}

func TestSaysHowManyNodesAPeakNeedsThatFitsNowhere(t *testing.T) {
	t.Parallel()
	w := skewed(t, every(time.Second))
	w.capacities(3000, 3000, 3000)
	plan := w.window().expect(Capacity, "it needs 5 nodes like these, and 3 are serving", "% of its capacity")
	// Every node is over its capacity then, but none is left with 8,000.
	for n, after := range plan.After.Peaks {
		if after.Load > 4200 {
			t.Errorf("node %s goes from %.0f to %.0f", after.Node, plan.Before.Peaks[n].Load, after.Load)
		}
	}
}

func TestReadyForTheLossOfANodeOrAZone(t *testing.T) {
	t.Parallel()
	for loss, words := range map[solver.Loss]string{solver.NodeLoss: "if node c were lost", solver.ZoneLoss: `if zone "west" were lost`} {
		cfg, fleet := onCapacityAlone(time.Second), nodes("a", "b", "c", "d")
		fleet[0].Zone, fleet[1].Zone, fleet[2].Zone, fleet[3].Zone = "east", "east", "west", "west"
		w := newSimFleet(t, cfg, fleet)
		w.load("a", 60, 60_000)
		w.load("c", 60, 55_000)
		w.capacities(70_000, 70_000, 70_000, 70_000)
		w.window().expect(Balanced)

		w.cfg.Survive = loss
		plan := w.expect(Capacity, words, "node a would peak")
		w.admit(plan)
		w.expect(Balanced)
		if len(plan.Unfixed) > 0 {
			t.Errorf("%s: unfixed: %q", loss, plan.Unfixed)
		}
	}
}

func TestSurviveAffectsOnlyARing(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	for kind, create := range map[control.FleetKind]control.Record{
		control.Ring:    control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes("a", "b")}),
		control.Watched: control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes("a", "b"), Watched: true}),
		control.Cluster: control.CreateCluster("test", control.Topology{
			Primaries: []control.Member{{ID: "a", Addr: "a:1"}, {ID: "b", Addr: "b:1"}},
			Slots:     map[string]ring.Ranges{"a": {{First: 0, Last: 8191}}, "b": {{First: 8192, Last: 16383}}},
		}),
	} {
		for _, loss := range []solver.Loss{solver.NodeLoss, solver.ZoneLoss} {
			// Each node has room for its own load, and not for both.
			w := newSimFleet(t, onCapacityAlone(time.Second), nil)
			for _, node := range w.log.Must(t, create).Nodes {
				w.load(node.Name, 60, 50_000)
			}
			w.capacities(70_000, 70_000)
			without := w.Outlook(w.window().decision())
			w.cfg.Survive = loss
			with := w.Outlook(w.decision())
			if without.Cause != Balanced || without.NodesNeeded != 2 || reflect.DeepEqual(with, without) == (kind == control.Ring) {
				t.Errorf("%s: %d nodes are needed (%s), and %d with --survive %s (%s)", kind, without.NodesNeeded, without.Reason, with.NodesNeeded, loss, with.Reason)
			}
		}
	}
}

func TestCPUIsLearnedFromSamples(t *testing.T) {
	t.Parallel()
	w := skewed(t, onCapacityAlone(time.Minute))
	w.change("a", func(n *control.Node) { n.Capacity.CPU = 0.5 })
	const secondsPerAccess = 0.005 // so 100 accesses a second reach the capacity, and node a has 133
	seconds := 0.0
	for range 30 {
		w.Sample(sample.Sample{Node: "a", RunID: "1", Time: w.now, CPUSeconds: seconds})
		seconds += w.loads()[0] * secondsPerAccess
		w.window()
	}
	d := w.decision()
	if a := w.Outlook(d).Nodes[0]; math.Abs(a.Capacity-100) > 15 || a.FullOf != "cpu" || math.Abs(a.Usage.CPU-0.667) > 0.05 {
		t.Errorf("the outlook for node a is %+v with %+v", a, a.Usage)
	}
	w.admit(w.expect(Capacity, "node a"))
	w.finishMoves()
	if w.loads()[0]/60 > 100 {
		t.Errorf("node a is left with %.0f accesses a second", w.loads()[0]/60)
	}
}

func TestFullNodeShedsDataUnlessItIsACache(t *testing.T) {
	t.Parallel()
	for evicted, cause := range []Cause{Capacity, Balanced} {
		w := skewed(t, onCapacityAlone(time.Minute))
		w.Sample(sample.Sample{Node: "a", Time: w.now, Keys: 1e6, UsedMemory: 990e6, MaxMemory: 1e9, EvictedKeys: int64(evicted)})
		w.Sample(sample.Sample{Node: "b", Time: w.now, Keys: 1e6, UsedMemory: 890e6, MaxMemory: 1e9})
		w.Sample(sample.Sample{Node: "c", Time: w.now, Keys: 1e6, UsedMemory: 100e6, MaxMemory: 1e9})
		plan := w.window().expect(cause)
		if plan == nil {
			continue
		}
		held, to := float64(w.log.State().Placement.ByNode()["a"].Len()), map[string]float64{}
		for _, m := range plan.Moves {
			if m.From == "a" {
				to[m.To] += 990e6 * float64(m.Slots.Len()) / held
			}
		}
		if shed := to["b"] + to["c"]; shed < 90e6 || shed > 140e6 || to["b"] > 15e6 || len(plan.Unfixed) > 0 {
			t.Errorf("node a sheds %v bytes; unfixed: %q", to, plan.Unfixed)
		}
	}
}

func TestSharesGiveWayToLimits(t *testing.T) {
	t.Parallel()
	const limit = 100 / (1 - limitMargin)
	for _, c := range []struct {
		limits, want []float64
	}{
		{[]float64{0, 9 * limit, 9 * limit}, []float64{300, 300, 600}},
		{[]float64{0, limit, 0}, []float64{1100.0 / 3, 100, 2200.0 / 3}},
		{[]float64{0, limit, 7 * limit}, []float64{400, 100, 700}},
		{[]float64{limit, 2 * limit, 3 * limit}, []float64{200, 400, 600}},
	} {
		p := solver.Problem{Nodes: []solver.Node{
			{Weight: 1, MaxLoad: c.limits[0]}, {Weight: 1, MaxLoad: c.limits[1]}, {Weight: 2, MaxLoad: c.limits[2]}, {Weight: 1, Draining: true},
		}}
		fitShares(p.Nodes, 1200)
		for n, want := range append(c.want, 0) {
			if got := 1200 * p.Shares()[n]; !(math.Abs(got-want) < 1e-6) {
				t.Errorf("with the limits %.0f, node %d is to carry %.1f, want %.1f", c.limits, n, got, want)
			}
		}
	}
}

func TestAFleetWithOneSmallNodeComesToRest(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	w := newSimFleet(t, every(2*time.Second), nodes("a", "b", "c"))
	w.load("a", 36, 2400)
	for _, node := range []string{"a", "b", "c"} {
		w.load(node, 300, 200)
	}
	w.capacities(400, 0, 0)
	w.run(15)
	plans := w.run(25)
	if d := w.decision(); len(plans) > 1 || w.loads()[0]/2 > 400 || d.Cause != Balanced && d.Cause != Uncertain {
		t.Errorf("%d more plans, the loads are %.0f, and the planner says: %s", len(plans), w.loads(), d.Reason)
	}
}

func TestFleetAtOrOverItsLimitsDoesNotThrash(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	for name, capacities := range map[string][]float64{"one small node": {2000, 9000, 9000}, "too small": {3000, 3000, 3000}} {
		w := newSimFleet(t, every(time.Second), nodes("a", "b", "c"))
		w.load("a", 100, 8000)
		w.load("b", 100, 2000)
		w.load("c", 100, 2000)
		w.capacities(capacities...)
		w.run(5)
		if plans := w.run(20); len(plans) > 1 {
			t.Errorf("%s: %d more plans, the last because %s", name, len(plans), plans[len(plans)-1].Reason)
		}
	}
}
