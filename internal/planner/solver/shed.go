package solver

import (
	"cmp"
	"slices"
)

// shedColdest moves the coldest slots off each node that is overloaded or draining, however many that takes.
func (s *search) shedColdest() {
	s.price = 0
	for i, slot := range slices.Backward(s.slots) {
		s.refreshLightest(len(s.slots) - 1 - i)
		from := s.placement[slot]
		if s.p.Nodes[from].Draining || s.limits.exceeded(from) || s.balance.excess(from) > s.p.ColdestFirst {
			if to, _ := s.bestMove(slot); to >= 0 {
				s.move(slot, to)
			}
		}
	}
}

// drainIdleSlots takes the idle slots off draining nodes. Nothing is known of their load, so they
// go to the nodes with the fewest slots for their share, in runs that keep the ranges long.
func (s *search) drainIdleSlots() {
	const run = 16
	held := make([]float64, len(s.p.Nodes))
	for slot, n := range s.placement {
		held[n] += float64(s.p.Slots[slot].width())
	}
	order, moved := slices.Clone(s.serving), run
	for slot, from := range s.placement {
		if !s.p.Nodes[from].Draining || s.p.Slots[slot].Fixed || !s.idle(slot) {
			continue
		}
		if moved >= run {
			moved = 0
			slices.SortStableFunc(order, func(a, b int) int {
				return cmp.Compare(held[a]/s.balance.shares[a], held[b]/s.balance.shares[b])
			})
		}
		fits := func(to int) bool { return !s.p.barred(slot, to) && s.constraintChange(slot, to).violation <= 0 }
		if at := slices.IndexFunc(order, fits); at >= 0 {
			s.move(slot, order[at])
			width := s.p.Slots[slot].width()
			held[order[at]] += float64(width)
			moved += width
		}
	}
}
