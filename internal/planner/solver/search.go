package solver

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
)

const (
	// maxTargets is how many nodes are tried for a slot in one sweep, so that the time for a sweep
	// does not grow with the fleet.
	maxTargets = 8
	// maxSweeps bounds the sweeps at the true price of disruption.
	maxSweeps = 8
	// maxEvaluations is how many moves a search may evaluate before it stops looking for a better local optimum. That
	// allows a small problem hundreds of restarts, and a large one none.
	maxEvaluations = 20_000
)

// Solve returns the node that each slot should be on. The result never moves a fixed slot, makes a barred move,
// adds to a draining node, exceeds the budget, or at any point takes a node over a limit or further over it.
// The same problem gives the same result.
func Solve(p *Problem) []int {
	switch {
	case !slices.ContainsFunc(p.Nodes, func(n Node) bool { return !n.Draining }):
		return p.Placement()
	case p.RangeCost > 0 && p.ColdestFirst == 0:
		return solveInRuns(p)
	}
	s := newSearch(p)
	if p.ColdestFirst > 0 {
		s.shedColdest()
	} else {
		s.sweepAtFallingPrices()
		s.descend()
		s.iterate()
	}
	s.drainIdleSlots()
	return s.placement
}

// search is a local search over moves of one slot, and swaps of two.
type search struct {
	*placementState
	random  *rand.Rand
	slots   []int // those worth moving, busiest first
	serving []int // the nodes that take slots
	// price multiplies disruption. bestRatio is the highest price at which a move that the current sweep
	// rejected might have lowered the cost.
	price, bestRatio float64
	evaluations      int
	lightest         int
	targets          []int
}

func newSearch(p *Problem) *search {
	s := &search{placementState: newState(p, p.Placement()), random: rand.New(rand.NewPCG(p.Seed, 0)), price: 1}
	for n, node := range p.Nodes {
		if !node.Draining {
			s.serving = append(s.serving, n)
		}
	}
	weightedLoad := make([]float64, len(p.Slots))
	for i, slot := range p.Slots {
		weightedLoad[i] = s.priority(i)
		takesRoom := (slot.Bytes > 0 && s.limits.overMemory(slot.Node) || slot.Load != nil && s.limits.exceeded(slot.Node)) && !p.Nodes[slot.Node].Draining
		mayJoin := p.RangeCost > 0 && !p.Nodes[slot.Node].Draining
		if !slot.Fixed && (!s.idle(i) || takesRoom || mayJoin) {
			s.slots = append(s.slots, i)
		}
	}
	slices.SortFunc(s.slots, func(a, b int) int { return cmp.Or(cmp.Compare(weightedLoad[b], weightedLoad[a]), a-b) })
	return s
}

// priority orders the search. Runs come last and in their own order, so that neighbours follow each other.
func (s *search) priority(slot int) (priority float64) {
	load := s.p.Slots[slot].Load
	switch {
	case s.p.Slots[slot].width() > 1:
		return 0
	case len(s.p.Resources) > 1:
		return s.balance.size(load)
	}
	for t, l := range load {
		priority += s.p.Weights[t] * l
	}
	return priority
}

func (s *search) idle(slot int) bool {
	load := s.p.Slots[slot].Load
	return (load == nil || len(s.p.Resources) > 1 && s.balance.size(load) == 0) && len(s.fanout.groupsOf(slot)) == 0
}

// sweepAtFallingPrices starts with a prohibitive price on disruption and lowers it sweep by sweep, so that the budget goes
// first to the moves that gain most for their disruption.
func (s *search) sweepAtFallingPrices() {
	for s.price = 1e12; s.price > 1; s.price = min(s.price, s.bestRatio) / 2 {
		s.bestRatio = 0
		s.sweep()
	}
	s.price = 1
}

// descend makes moves and swaps until they gain almost nothing, and returns the total change.
func (s *search) descend() (total costChange) {
	for range maxSweeps {
		gain := s.sweep()
		if gain.violation == 0 && gain.cost > -0.002 {
			gain = gain.plus(s.swapPairs())
		}
		total = total.plus(gain)
		if gain.violation == 0 && gain.cost > -1e-4 {
			break
		}
	}
	return total
}

// sweep gives each slot in turn its best move, if any lowers the cost.
func (s *search) sweep() (total costChange) {
	for i, slot := range s.slots {
		s.refreshLightest(i)
		if to, best := s.bestMove(slot); to >= 0 {
			s.move(slot, to)
			total = total.plus(best)
		}
	}
	return total
}

// refreshLightest finds the least loaded node again every few steps, so that the cost per slot does not grow with
// the fleet.
func (s *search) refreshLightest(step int) {
	if len(s.serving) > maxTargets && step%(len(s.serving)/2) == 0 {
		s.lightest = s.balance.lightest()
	}
}

func (s *search) bestMove(slot int) (to int, best costChange) {
	to = -1
	here := s.marginalCosts(slot, s.placement[slot])
	for _, n := range s.targetsFor(slot) {
		if c, ok := s.tryMove(slot, n, here, best); ok {
			to, best = n, c
		}
	}
	return to, best
}

// marginalCosts are what a slot adds to the cost on some node: to the first order for the balance,
// and exactly for the rest.
// Neighbours is for the slots that it is used with, and those beside it.
type marginalCosts struct{ balance, neighbours, disruption float64 }

func (s *search) marginalCosts(slot, n int) marginalCosts {
	_, disruption := s.p.moveCost(slot, n)
	return marginalCosts{
		s.balance.marginalCost(s.p.Slots[slot].Load, n),
		s.fanout.marginalCost(slot, s.placement[slot], n) + s.rangeCost(slot, n),
		disruption,
	}
}

// tryMove returns what a move would change, if that is below toBeat.
func (s *search) tryMove(slot, to int, here marginalCosts, toBeat costChange) (costChange, bool) {
	from := s.placement[slot]
	if to == from || s.p.barred(slot, to) {
		return costChange{}, false
	}
	s.evaluations++
	there := s.marginalCosts(slot, to)
	disruption := there.disruption - here.disruption
	known := there.neighbours - here.neighbours + s.price*disruption
	atBest := costChange{cost: known + there.balance - here.balance}
	// If no constraint is violated, constraints can only make a move worse, so it can be rejected early.
	if !s.constrained(from) && !atBest.below(toBeat) {
		s.updateBestRatio(atBest, disruption)
		return costChange{}, false
	}
	c := s.constraintChange(slot, to)
	atBest = atBest.plus(c)
	if !atBest.below(toBeat) {
		s.updateBestRatio(atBest, disruption)
		return costChange{}, false
	}
	c.cost += known + s.balance.delta(s.p.Slots[slot].Load, from, to)
	s.updateBestRatio(c, disruption)
	return c, c.below(toBeat)
}

func (s *search) constrained(from int) bool {
	return s.limits.anyExceeded() || s.overspent(s.churn) > 0 || s.p.Nodes[from].Draining
}

// updateBestRatio updates bestRatio for a move that was evaluated.
func (s *search) updateBestRatio(c costChange, disruption float64) {
	if disruption > 0 && c.violation <= 0 {
		s.bestRatio = max(s.bestRatio, s.price-c.cost/disruption)
	}
}

// worstChange is a change that every move beats.
var worstChange = costChange{violation: math.Inf(1)}

// targetsFor returns the nodes to try for a slot: all in a small fleet. In a large one they are
// the lightest, the slot's own first node, those of the slots beside it and of some used with it, and a few at random.
func (s *search) targetsFor(slot int) []int {
	if len(s.serving) <= maxTargets || s.p.Nodes[s.placement[slot]].Draining {
		return s.serving
	}
	s.targets = append(s.targets[:0], s.lightest, s.p.Slots[slot].Node)
	if s.p.RangeCost > 0 {
		s.targets = append(s.targets, s.placement[max(slot-1, 0)], s.placement[min(slot+1, len(s.placement)-1)])
		if parts := s.p.Slots[slot].parts; parts != nil {
			s.targets[1] = parts[0].node
		}
	}
	if groups := s.fanout.groupsOf(slot); len(groups) > 0 {
		for range 3 {
			members := s.p.Groups[groups[s.random.IntN(len(groups))]].Slots
			s.targets = append(s.targets, s.placement[members[s.random.IntN(len(members))]])
		}
	}
	s.targets = slices.DeleteFunc(s.targets, func(n int) bool { return s.p.Nodes[n].Draining })
	for len(s.targets) < maxTargets {
		s.targets = append(s.targets, s.serving[s.random.IntN(len(s.serving))])
	}
	return s.targets
}
