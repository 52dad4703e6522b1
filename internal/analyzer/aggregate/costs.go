package aggregate

import (
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// An accessCost is what an event says about the cost of one access.
type accessCost struct {
	cpu                       time.Duration
	bytesIn, bytesOut, memory uint32
}

func costOf(e *events.Event) accessCost { return accessCost{e.CPU, e.BytesIn, e.BytesOut, e.Memory} }

// cost returns the cost of event i of a batch that has details.
func (b *Batch) cost(i int) accessCost {
	return accessCost{time.Duration(b.CPU[i]), b.BytesIn[i], b.BytesOut[i], b.Memory[i]}
}

type slotCosts struct {
	summary.Costs
	// stated is set once an event of the slot has had a cost.
	stated bool
	// replacedSizes is the sum of the sizes of the writes that are in Written with their BytesIn.
	replacedSizes float64
}

// addCost counts the cost of an event that add has counted.
func (w *window) addCost(slot ring.Slot, op events.Op, size uint32, cost accessCost, weight float64) {
	if cost == (accessCost{}) {
		return
	}
	if w.costs == nil {
		w.costs = make([]slotCosts, len(w.totals))
	}
	c := &w.costs[slot]
	c.stated = true
	c.CPU += weight * float64(cost.cpu) / float64(time.Second)
	c.BytesIn += weight * float64(cost.bytesIn)
	c.BytesOut += weight * float64(cost.bytesOut)
	c.KeyMemory += weight * float64(cost.memory)
	if op != events.Read && cost.bytesIn > 0 {
		c.Written += weight * float64(cost.bytesIn)
		c.replacedSizes += weight * float64(size)
	}
}

// addRunCosts counts the costs of a batch's events from index first up to end.
func (w *window) addRunCosts(b *Batch, first, end int) {
	for i := first; i < end; i++ {
		if op := events.Op(b.Ops[i]); op != events.Cached {
			w.addCost(ring.Slot(b.accesses[i].Slot), op, b.Sizes[i], b.cost(i), b.Counts[i])
		}
	}
}

// takeCosts returns a slot's costs, and clears them.
func (w *window) takeCosts(slot ring.Slot) summary.Costs {
	if w.costs == nil || !w.costs[slot].stated {
		return summary.Costs{}
	}
	c := w.costs[slot]
	w.costs[slot] = slotCosts{}
	c.Written += max(0, w.details[slot].writeSizes-c.replacedSizes)
	return c.Costs
}
