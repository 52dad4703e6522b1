package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// faultPeriod is for how long clients, operators and faults are at work.
const faultPeriod = 4 * time.Second

// every does something at random times throughout the period of faults.
func (w *world) every(about time.Duration, do func()) {
	w.after(w.upTo(2*about), func() {
		if w.elapsed < faultPeriod {
			do()
			w.every(about, do)
		}
	})
}

// operate does what an operator might, without minding whether the log refuses it.
func (w *world) operate() {
	record := w.anyPlan()
	if active := w.state.Active(); len(active) > 0 && w.chance(0.5) {
		switch move := pick(w, active); {
		case move.Phase == control.Switched && w.ownerIsSealed(move) && w.chance(0.2):
			record = move.Step(control.KindClean)
		case move.Phase == control.Switched:
			record = move.Step(control.KindRollback)
		case w.chance(0.15):
			record = move.Abort("cancelled")
		case w.chance(0.05):
			record = control.Record{Kind: control.KindPause}
			w.after(w.upTo(time.Second), func() { _, _ = w.commit(control.Record{Kind: control.KindResume}) })
		}
	}
	record.Origin, record.Time = "operator", w.now()
	if _, err := control.Apply(w.state, w.state.Next, record); err == nil {
		_, _ = w.commit(record)
	}
}

func (w *world) anyPlan() control.Record {
	from := w.state.Placement.Owner(slotOf(pick(w, tags)))
	plan := control.Plan{ID: fmt.Sprint("p", w.state.Next)}
	for _, tag := range tags {
		slots, to := ring.RangesOf([]ring.Slot{slotOf(tag)}), pick(w, nodeNames)
		if w.state.Placement.Owner(slotOf(tag)) != from || to == from || w.state.Busy().Contains(slotOf(tag)) {
			continue
		}
		if at := slices.IndexFunc(plan.Moves, func(t control.Transfer) bool { return t.To == to }); at >= 0 {
			plan.Moves[at].Slots = plan.Moves[at].Slots.Union(slots)
		} else {
			plan.Moves = append(plan.Moves, control.Transfer{From: from, To: to, Slots: slots})
		}
	}
	return control.Admit(plan)
}

// injectFault makes one fault of those that do not wait for an actor's step.
func (w *world) injectFault() {
	a, node := pick(w, w.actors), pick(w, nodeNames)
	switch fault := w.random.IntN(9); {
	case a.dead:
	case fault == 0:
		a.crash()
	case fault == 1:
		a.stall()
	case fault == 2 || fault == 3:
		a.log.cutOffUntil = w.elapsed + w.upTo(2*time.Second)
		w.note("%s is cut off from Kafka until %s", a.name, a.log.cutOffUntil)
	case fault == 4:
		until := w.elapsed + w.upTo(time.Second)
		w.note("Kafka is down until %s", until)
		for _, a := range w.actors {
			a.log.cutOffUntil = max(a.log.cutOffUntil, until)
		}
	case fault == 5:
		w.rebalance()
	case fault == 6:
		w.note("node %s evicts its marker", node)
		w.inspect(node, func(conn store.Store) {
			marker, _ := conn.Marker(context.Background())
			_, _ = conn.SwapMarker(context.Background(), marker.Value, "")
		})
	case fault == 7 && !w.owns(node) && !w.isFrozenTarget(node):
		w.note("node %s is flushed", node)
		w.nodes[addrOf(node)].Flush()
	default:
		w.restart(node)
	}
}

func (w *world) restart(node string) {
	keepData := w.owns(node)
	w.note("node %s restarts (with its data: %v)", node, keepData)
	w.nodes[addrOf(node)].Restart(keepData)
}
