package backtest

import (
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// The resources that a trace can have, as indexes into kinds.
const (
	requests = iota
	cpu
	network
	memory
	kindCount
)

var kinds = [kindCount]resource.Kind{resource.Requests, resource.CPU, resource.Network, resource.Memory}

// slotTotals is one resource's total in a window and its busiest slot, which no placement changes.
type slotTotals struct {
	load, busiestSlot float64
	// slot is the busiest.
	slot ring.Slot
}

// slotUse is what each slot used in a window, by resource. It is nil for one that the trace has not had so far.
// Memory is in byte-seconds, so that it divides by time as the others do.
type slotUse [kindCount][]float64

func (u *slotUse) fill(w *summary.Window, sizes *keySizes, slots int) (totals [kindCount]slotTotals) {
	set := func(kind int, slot ring.Slot, amount float64) {
		if amount <= 0 {
			return
		}
		if u[kind] == nil {
			u[kind] = make([]float64, slots)
		}
		t := &totals[kind]
		u[kind][slot], t.load = amount, t.load+amount
		if amount > t.busiestSlot {
			t.busiestSlot, t.slot = amount, slot
		}
	}
	for _, amounts := range u {
		clear(amounts)
	}
	for _, s := range w.Slots {
		traffic := s.BytesIn + s.BytesOut
		if traffic == 0 {
			traffic = s.Bytes
		}
		set(requests, s.Slot, s.Load)
		set(cpu, s.Slot, s.CPU)
		set(network, s.Slot, traffic)
	}
	for slot, bytes := range sizes.bySlot {
		set(memory, ring.Slot(slot), float64(bytes)*w.Interval.Seconds())
	}
	return totals
}

// byNode sums one resource for each of a fleet's nodes.
func (u *slotUse) byNode(kind int, state *control.State) []float64 {
	sums := make([]float64, len(state.Nodes))
	if u[kind] == nil {
		return sums
	}
	index := make(map[string]int, len(sums))
	for n, node := range state.Nodes {
		index[node.Name] = n
	}
	for slots, node := range state.Placement.All() {
		sum := &sums[index[node]]
		for _, amount := range u[kind][slots.First : slots.Last+1] {
			*sum += amount
		}
	}
	return sums
}

// keySizes has the memory that events last stated for each key, until it is deleted.
type keySizes struct {
	slots  int
	byKey  map[uint64]uint32
	bySlot []int64
}

func (s *keySizes) observe(e *events.Event, key uint64, slot ring.Slot) {
	switch {
	case e.Op == events.Delete && s.byKey != nil:
		s.bySlot[slot] -= int64(s.byKey[key])
		delete(s.byKey, key)
	case e.Op != events.Delete && e.Memory > 0:
		if s.byKey == nil {
			s.byKey, s.bySlot = map[uint64]uint32{}, make([]int64, s.slots)
		}
		s.bySlot[slot] += int64(e.Memory) - int64(s.byKey[key])
		s.byKey[key] = e.Memory
	}
}
