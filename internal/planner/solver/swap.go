package solver

const (
	// maxSwaps is how many of the busiest slots look for a partner in one sweep, and
	// maxPartners how many partners each tries on a node.
	maxSwaps    = 256
	maxPartners = 32
)

// swapPairs looks for pairs of slots to swap. It helps where one slot is too large to move alone,
// for the balance or for a limit.
func (s *search) swapPairs() (total costChange) {
	byNode := make([][]int, len(s.p.Nodes))
	for _, slot := range s.slots {
		byNode[s.placement[slot]] = append(byNode[s.placement[slot]], slot)
	}
	for i, slot := range s.slots[:min(len(s.slots), maxSwaps)] {
		from := s.placement[slot]
		if s.p.Nodes[from].Draining {
			continue
		}
		s.refreshLightest(i)
		here := s.marginalCosts(slot, from)
		for _, to := range s.targetsFor(slot) {
			there := s.marginalCosts(slot, to)
			// If a swap lowers the cost then, to the first order, one of its two moves does.
			promising := there.balance+there.neighbours+there.disruption < here.balance+here.neighbours+here.disruption
			if to == from || s.p.barred(slot, to) || !promising && !s.constrained(from) {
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

// swap moves slot to a node and the best of some partners back, if the two moves together lower the cost.
func (s *search) swap(slot, to int, here marginalCosts, partners []int) (costChange, bool) {
	from := s.placement[slot]
	first, _ := s.tryMove(slot, to, here, worstChange)
	s.move(slot, to)
	chosen, best := -1, costChange{}.minus(first)
	stride := len(partners)/maxPartners + 1
	for i := s.random.IntN(stride); i < len(partners); i += stride {
		if partner := partners[i]; partner != slot && s.placement[partner] == to {
			if c, ok := s.tryMove(partner, from, s.marginalCosts(partner, to), best); ok {
				chosen, best = partner, c
			}
		}
	}
	if chosen < 0 {
		s.move(slot, from)
		return costChange{}, false
	}
	s.move(chosen, from)
	return first.plus(best), true
}

// iterate is an iterated local search: a few random moves and a descent, repeated. It ends at the best local
// optimum that violates no constraint.
func (s *search) iterate() {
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
	allowed := maxEvaluations
	if s.limits.anyExceeded() {
		allowed *= 8 // packing is harder than balancing, and matters more
	}
	for len(s.slots) > 0 && s.evaluations+4*len(s.slots)*len(s.slots) < allowed {
		sinceBest += s.perturb().plus(s.descend()).cost
		if sinceBest < -1e-9 && !s.violated() {
			keep()
			sinceBest = 0
		} else if s.random.IntN(4) == 0 {
			restore()
		}
	}
	restore()
}

// perturb makes a few random moves, to leave a local optimum.
func (s *search) perturb() (total costChange) {
	for range 2 + s.random.IntN(12) {
		s.evaluations++
		slot, to := s.slots[s.random.IntN(len(s.slots))], s.serving[s.random.IntN(len(s.serving))]
		if s.random.IntN(3) == 0 {
			to = s.p.Slots[slot].Node
		}
		if c, ok := s.tryMove(slot, to, s.marginalCosts(slot, s.placement[slot]), worstChange); ok {
			s.move(slot, to)
			total = total.plus(c)
		}
	}
	return total
}
