package decide

import (
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// inspect reports a node with one replica and a module in use, as changed by edit.
func (w *simFleet) inspect(name string, edit func(*sample.Inspection)) {
	inspection := &sample.Inspection{Profile: store.Profile{Name: name, Version: "Redis 7.0.15"}}
	inspection.Profile.Modules = []store.Module{{Name: "ReJSON", InUse: true}}
	inspection.Profile.Replicas = []store.Replica{{State: store.ReplicaOnline, Version: "Redis 7.0.15", Modules: inspection.Profile.Modules}}
	if edit != nil {
		edit(inspection)
	}
	w.Sample(sample.Sample{Node: name, Time: w.now, Inspection: inspection})
}

func movesTo(node string, plans ...*Plan) bool {
	return slices.ContainsFunc(plans, func(p *Plan) bool {
		return p != nil && slices.ContainsFunc(p.Moves, func(m control.Transfer) bool { return m.To == node })
	})
}

func TestNoPlanHasAnUnfitTarget(t *testing.T) {
	testenv.SkipIfShort(t)
	for name, edit := range map[string]func(*sample.Inspection){
		"lacks the module": func(i *sample.Inspection) { i.Profile.Modules = nil },
		"has no replica":   func(i *sample.Inspection) { i.Profile.Replicas = nil },
		"is syncing":       func(i *sample.Inspection) { i.Profile.Replicas[0].State = store.ReplicaSyncing },
		"has pinned slots": func(i *sample.Inspection) { i.Pins = []sample.Pin{{Slots: ring.Ranges{{Last: ring.DefaultSlots - 1}}}} },
	} {
		t.Run(name, func(t *testing.T) {
			w := skewed(t, every(time.Minute))
			for _, node := range []string{"a", "b", "c"} {
				w.inspect(node, nil)
			}
			pending := w.window().window().expect(Imbalance)
			if !movesTo("c", pending) {
				t.Fatal("a fit node gets no slots")
			}
			w.inspect("c", edit)
			w.restart()
			if d := w.Decide(w.log.State(), pending); movesTo("c", d.Plan) || !movesTo("b", d.Plan) {
				t.Errorf("the plan is %+v", d.Plan)
			}
			w.expect(Imbalance, "node c", name)
			if c := w.Outlook(w.decision()).Nodes[2]; len(c.Blockers)+len(c.Pins) != 1 {
				t.Errorf("the outlook has %v and %v", c.Blockers, c.Pins)
			}
			w.change("a", func(n *control.Node) { n.Draining = true })
			if plans := w.run(3); movesTo("c", plans...) || len(w.log.State().Placement.ByNode()["a"]) > 0 {
				t.Errorf("the drain's plans are %+v", plans)
			}
		})
	}
}

func TestNoPlanHasASourceThatTakesNoWrites(t *testing.T) {
	w := skewed(t, every(time.Minute))
	w.inspect("a", func(i *sample.Inspection) { i.Profile.WriteBlock = store.SaveFailed })
	w.inspect("b", nil)
	w.window().window().expect(NoGain, "node a takes no writes")
}

func TestSlotsThatMustStayAreLeftAlone(t *testing.T) {
	w := skewed(t, every(time.Minute))
	plan := w.window().window().expect(Imbalance)
	pinned, left := plan.Moves[0].Slots, plan.Moves[1].Slots
	w.inspect("b", func(i *sample.Inspection) { i.Pins = []sample.Pin{{Slots: pinned}} })
	plan.Moves = plan.Moves[1:2]
	w.admit(plan)
	w.log.Must(t, w.log.State().Active()[0].Abort(control.StayReason("a key is too large")))
	// An ordinary back-off would end in the first half, and the imbalance lasts.
	for slot := range w.log.State().Placement.ByNode()["a"].Without(pinned).Without(left).All() {
		delete(w.rates, slot)
	}
	for slot := range pinned.Union(left).All() {
		w.rates[slot] *= 4
	}
	if plans := w.run(25); overlap(moved(plans...), pinned.Union(left)) || w.imbalance() < 1.5 {
		t.Errorf("slots %s were moved, to an imbalance of %.2f", moved(plans...), w.imbalance())
	}
}
