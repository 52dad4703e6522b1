package solver

import (
	"cmp"
	"slices"
)

const (
	// maxExchanges is how many of the busiest slots look for a partner in one sweep, and
	// maxPartners how many partners each tries on a node.
	maxExchanges = 256
	maxPartners  = 32
)

// exchange looks for pairs of slots to swap. It helps where one slot is too large to move alone,
// for the balance or for a limit.
func (s *search) exchange() (total change) {
	byNode := make([][]int, len(s.p.Nodes))
	for _, slot := range s.slots {
		byNode[s.placement[slot]] = append(byNode[s.placement[slot]], slot)
	}
	for i, slot := range s.slots[:min(len(s.slots), maxExchanges)] {
		from := s.placement[slot]
		if s.p.Nodes[from].Draining {
			continue
		}
		s.lookAround(i)
		here := s.pressures(slot, from)
		for _, to := range s.targetsFor(slot) {
			there := s.pressures(slot, to)
			// If a swap pays, then to the first order one of its halves does.
			tempting := there.balance+there.fanout+there.disruption < here.balance+here.fanout+here.disruption
			if to == from || !tempting && !s.constrained(from) {
				continue
			}
			if c, swapped := s.swap(slot, to, here, byNode[to]); swapped {
				total = total.plus(c)
				break
			}
		}
	}
	return total
}

// swap moves slot to a node and the best of some partners back, if the two moves together pay.
func (s *search) swap(slot, to int, here pressures, partners []int) (change, bool) {
	from := s.placement[slot]
	first, _ := s.tryMove(slot, to, here, anything)
	s.move(slot, to)
	chosen, best := -1, change{}.minus(first)
	stride := len(partners)/maxPartners + 1
	for i := s.random.IntN(stride); i < len(partners); i += stride {
		if partner := partners[i]; partner != slot && s.placement[partner] == to {
			if c, ok := s.tryMove(partner, from, s.pressures(partner, to), best); ok {
				chosen, best = partner, c
			}
		}
	}
	if chosen < 0 {
		s.move(slot, from)
		return change{}, false
	}
	s.move(chosen, from)
	return first.plus(best), true
}

// explore wanders from one local optimum to the next by a few moves at random and a descent, and
// ends at the best that breaks no constraint.
func (s *search) explore() {
	best := make([]int, len(s.slots))
	keep := func() {
		for i, slot := range s.slots {
			best[i] = s.placement[slot]
		}
	}
	sinceBest := 0.0
	restore := func() {
		for i, slot := range s.slots {
			if s.placement[slot] != best[i] {
				s.move(slot, best[i])
			}
		}
		sinceBest = 0
	}
	keep()
	allowed := effort
	if s.limits.strained() {
		allowed *= 8 // packing is harder than balancing, and matters more
	}
	for len(s.slots) > 0 && s.priced+4*len(s.slots)*len(s.slots) < allowed {
		sinceBest += s.kick().plus(s.descend()).cost
		if sinceBest < -1e-9 && !s.breached() {
			keep()
			sinceBest = 0
		} else if s.random.IntN(4) == 0 {
			restore()
		}
	}
	restore()
}

func (s *search) kick() (total change) {
	for range 2 + s.random.IntN(12) {
		s.priced++
		slot, to := s.slots[s.random.IntN(len(s.slots))], s.serving[s.random.IntN(len(s.serving))]
		if s.random.IntN(3) == 0 {
			to = s.p.Slots[slot].Node
		}
		if c, ok := s.tryMove(slot, to, s.pressures(slot, s.placement[slot]), anything); ok {
			s.move(slot, to)
			total = total.plus(c)
		}
	}
	return total
}

// shedColdest relieves each node that needs it of its coldest slots, however many that takes.
func (s *search) shedColdest() {
	s.price = 0
	for i, slot := range slices.Backward(s.slots) {
		s.lookAround(len(s.slots) - 1 - i)
		from := s.placement[slot]
		if s.p.Nodes[from].Draining || s.limits.exceeded(from) || s.balance.excess(from) > s.p.ColdestFirst {
			if to, _ := s.bestMove(slot); to >= 0 {
				s.move(slot, to)
			}
		}
	}
}

// evacuateIdle takes the idle slots off draining nodes. Nothing is known of their load, so they
// go to the nodes with the fewest slots for their share, in runs that keep the ranges long.
func (s *search) evacuateIdle() {
	const run = 16
	held := make([]float64, len(s.p.Nodes))
	for _, n := range s.placement {
		held[n]++
	}
	order, moved := slices.Clone(s.serving), 0
	for slot, from := range s.placement {
		if !s.p.Nodes[from].Draining || s.p.Slots[slot].Fixed || !s.idle(slot) {
			continue
		}
		if moved%run == 0 {
			slices.SortStableFunc(order, func(a, b int) int {
				return cmp.Compare(held[a]/s.balance.shares[a], held[b]/s.balance.shares[b])
			})
		}
		if at := slices.IndexFunc(order, func(to int) bool { return s.constrain(slot, to).breach <= 0 }); at >= 0 {
			s.move(slot, order[at])
			held[order[at]]++
			moved++
		}
	}
}
