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
	// effort is how many moves a search may price before it stops looking for a better local
	// optimum. Small problems get hundreds of tries out of it, and large ones none.
	effort = 20_000
)

// Solve returns the node that each slot should be on. The result never moves a fixed slot, adds to
// a draining node, passes the budget, or at any point takes a node over a limit or further over it.
// The same problem gives the same result.
func Solve(p *Problem) []int {
	s := newSearch(p)
	if len(s.serving) == 0 {
		return s.placement
	}
	if p.ColdestFirst > 0 {
		s.shedColdest()
	} else {
		s.bargain()
		s.descend()
		s.explore()
	}
	s.evacuateIdle()
	return s.placement
}

// search is a local search over moves of one slot, and exchanges of two.
type search struct {
	*state
	random  *rand.Rand
	slots   []int // those worth moving, busiest first
	serving []int // the nodes that take slots
	// price multiplies disruption. bestRatio is the highest price at which a move that the current
	// sweep passed over might have paid.
	price, bestRatio float64
	priced           int
	lightest         int
	targets          []int
}

func newSearch(p *Problem) *search {
	s := &search{state: newState(p, p.Placement()), random: rand.New(rand.NewPCG(p.Seed, 0)), price: 1}
	for n, node := range p.Nodes {
		if !node.Draining {
			s.serving = append(s.serving, n)
		}
	}
	heat := make([]float64, len(p.Slots))
	for i, slot := range p.Slots {
		for t, load := range slot.Load {
			heat[i] += p.Weights[t] * load
		}
		takesRoom := slot.Bytes > 0 && s.limits.full(slot.Node) && !p.Nodes[slot.Node].Draining
		if !slot.Fixed && (!s.idle(i) || takesRoom) {
			s.slots = append(s.slots, i)
		}
	}
	slices.SortFunc(s.slots, func(a, b int) int { return cmp.Or(cmp.Compare(heat[b], heat[a]), a-b) })
	return s
}

func (s *search) idle(slot int) bool {
	return s.p.Slots[slot].Load == nil && len(s.fanout.groupsOf(slot)) == 0
}

// bargain starts with a prohibitive price on disruption and lowers it sweep by sweep, so that the
// moves that give most for their disruption have the first claim on the budget.
func (s *search) bargain() {
	for s.price = 1e12; s.price > 1; s.price = min(s.price, s.bestRatio) / 2 {
		s.bestRatio = 0
		s.sweep()
	}
	s.price = 1
}

// descend makes moves and exchanges until they gain next to nothing, and returns what they gained.
func (s *search) descend() (total change) {
	for range maxSweeps {
		gain := s.sweep()
		if gain.breach == 0 && gain.cost > -0.002 {
			gain = gain.plus(s.exchange())
		}
		total = total.plus(gain)
		if gain.breach == 0 && gain.cost > -1e-4 {
			break
		}
	}
	return total
}

// sweep gives each slot in turn its best move, if it has one that pays.
func (s *search) sweep() (total change) {
	for i, slot := range s.slots {
		s.lookAround(i)
		if to, best := s.bestMove(slot); to >= 0 {
			s.move(slot, to)
			total = total.plus(best)
		}
	}
	return total
}

// lookAround keeps the lightest node fresh enough, at a cost per slot that the fleet's size does not change.
func (s *search) lookAround(step int) {
	if len(s.serving) > maxTargets && step%(len(s.serving)/2) == 0 {
		s.lightest = s.balance.lightest()
	}
}

func (s *search) bestMove(slot int) (to int, best change) {
	to = -1
	here := s.pressures(slot, s.placement[slot])
	for _, n := range s.targetsFor(slot) {
		if c, ok := s.tryMove(slot, n, here, best); ok {
			to, best = n, c
		}
	}
	return to, best
}

// pressures are what a slot adds to the cost on some node: to the first order for the balance,
// and exactly for the rest.
type pressures struct{ balance, fanout, disruption float64 }

func (s *search) pressures(slot, n int) pressures {
	return pressures{
		s.balance.pressure(s.p.Slots[slot].Load, n),
		s.fanout.pressure(slot, s.placement[slot], n),
		s.away(slot, n) * s.p.Slots[slot].Disruption,
	}
}

// tryMove returns what a move would change, if that is below toBeat.
func (s *search) tryMove(slot, to int, here pressures, toBeat change) (change, bool) {
	from := s.placement[slot]
	if to == from {
		return change{}, false
	}
	s.priced++
	there := s.pressures(slot, to)
	disruption := there.disruption - here.disruption
	known := there.fanout - here.fanout + s.price*disruption
	atBest := change{cost: known + there.balance - here.balance}
	// Unless some constraint is waiting to be eased, a move can only lose by them.
	if !s.constrained(from) && !atBest.below(toBeat) {
		s.passOver(atBest, disruption)
		return change{}, false
	}
	c := s.constrain(slot, to)
	atBest = atBest.plus(c)
	if !atBest.below(toBeat) {
		s.passOver(atBest, disruption)
		return change{}, false
	}
	c.cost += known + s.balance.delta(s.p.Slots[slot].Load, from, to)
	s.passOver(c, disruption)
	return c, c.below(toBeat)
}

func (s *search) constrained(from int) bool {
	return s.limits.strained() || s.overspent(s.churn) > 0 || s.p.Nodes[from].Draining
}

func (s *search) passOver(c change, disruption float64) {
	if disruption > 0 && c.breach <= 0 {
		s.bestRatio = max(s.bestRatio, s.price-c.cost/disruption)
	}
}

// anything is a change that every move beats.
var anything = change{breach: math.Inf(1)}

// targetsFor returns the nodes to try for a slot: all in a small fleet. In a large one they are
// the lightest, the slot's own first node, those of some slots used with it, and a few at random.
func (s *search) targetsFor(slot int) []int {
	if len(s.serving) <= maxTargets || s.p.Nodes[s.placement[slot]].Draining {
		return s.serving
	}
	s.targets = append(s.targets[:0], s.lightest, s.p.Slots[slot].Node)
	if groups := s.fanout.groupsOf(slot); len(groups) > 0 {
		for range 3 {
			mates := s.p.Groups[groups[s.random.IntN(len(groups))]].Slots
			s.targets = append(s.targets, s.placement[mates[s.random.IntN(len(mates))]])
		}
	}
	s.targets = slices.DeleteFunc(s.targets, func(n int) bool { return s.p.Nodes[n].Draining })
	for len(s.targets) < maxTargets {
		s.targets = append(s.targets, s.serving[s.random.IntN(len(s.serving))])
	}
	return s.targets
}
