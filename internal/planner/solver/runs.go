package solver

import (
	"math"
	"slices"
)

// runSizes are the largest runs of each round of the search, as parts of a node's share. Long runs do the bulk of
// the work in a few ranges. Shorter ones then shift the ranges' ends, and set free the slots that are worth a
// range of their own.
var runSizes = []float64{1. / 4, 1. / 16, 1. / 64, 1. / 256}

// fullPriceUpTo is the total up to which ranges cost their full price. Further ones cost ever less, or joining
// thousands would come before balance.
const fullPriceUpTo = 0.3

func (p *Problem) rangesCost(ranges int) float64 {
	cost := p.RangeCost * float64(ranges)
	if cost > fullPriceUpTo {
		return fullPriceUpTo * (1 + math.Log(cost/fullPriceUpTo))
	}
	return cost
}

// A runSolver solves a problem in which ranges have a price.
type runSolver struct {
	p      *Problem
	limits *limits
	// sizes has each slot's largest part of a node's share, in any resource or in the number of slots.
	sizes []float64
}

func solveInRuns(p *Problem) []int {
	state := newState(p, p.Placement())
	r := &runSolver{p: p, limits: state.limits, sizes: make([]float64, len(p.Slots))}
	for i := range p.Slots {
		r.sizes[i] = max(state.balance.size(p.Slots[i].Load), 1/float64(len(p.Slots))) / state.balance.perNode
	}
	placement := r.improve(p.Placement(), true)
	if p.Knit {
		placement = r.knit(placement)
	}
	// Each round keeps the constraints, but sums of runs round otherwise than sums of slots.
	if Evaluate(p, placement).Violation {
		return p.Placement()
	}
	return placement
}

// improve searches from a placement, with ever shorter runs. If nothing has moved yet, the first round
// spends the budget on the best moves first.
func (r *runSolver) improve(placement []int, fresh bool) []int {
	sizes := runSizes
	if len(r.p.Groups) > 0 {
		sizes = append(slices.Clone(sizes), 0)
	}
	for round, size := range sizes {
		starts := r.cut(size, placement)
		s := newSearch(r.problemOf(starts, placement))
		if fresh && round == 0 {
			s.sweepAtFallingPrices()
		}
		s.descend()
		s.iterate()
		s.drainIdleSlots()
		for run, n := range s.placement {
			for slot := starts[run]; slot < starts[run+1]; slot++ {
				placement[slot] = n
			}
		}
	}
	return placement
}

// cut returns the first slot of each run, and then the number of slots. A run is on one node, is fixed wholly
// or not at all, and is no larger than size unless it is a single slot.
func (r *runSolver) cut(size float64, placement []int) (starts []int) {
	filled := 0.0
	for slot, own := range r.sizes {
		if slot == 0 || placement[slot] != placement[slot-1] || r.p.Slots[slot].Fixed != r.p.Slots[slot-1].Fixed || filled+own > size {
			starts, filled = append(starts, slot), 0
		}
		filled += own
	}
	return append(starts, len(r.sizes))
}

// problemOf returns the problem whose slots are the given runs.
func (r *runSolver) problemOf(starts, placement []int) *Problem {
	p := *r.p
	p.Slots, p.original = make([]Slot, len(starts)-1), r.limits
	p.RangeCost = min(p.RangeCost, fullPriceUpTo/float64(CountRanges(placement)))
	runOf := make([]uint32, len(r.sizes))
	for i := range p.Slots {
		run := &p.Slots[i]
		run.Node, run.Fixed = placement[starts[i]], r.p.Slots[starts[i]].Fixed
		for slot := starts[i]; slot < starts[i+1]; slot++ {
			run.absorb(&r.p.Slots[slot])
			runOf[slot] = uint32(i)
		}
	}
	p.Groups = nil
	for _, group := range r.p.Groups {
		runs := make([]uint32, len(group.Slots))
		for i, slot := range group.Slots {
			runs[i] = runOf[slot]
		}
		slices.Sort(runs)
		p.Groups = append(p.Groups, Group{slices.Compact(runs), group.Weight})
	}
	return &p
}

// absorb adds a slot to a run.
func (s *Slot) absorb(slot *Slot) {
	if s.Load == nil && slot.Load != nil {
		s.Load = make([]float64, len(slot.Load))
	}
	add(s.Load, slot.Load, 1)
	s.Bytes += slot.Bytes
	at := slices.IndexFunc(s.parts, func(p part) bool { return p.node == slot.Node })
	if at < 0 {
		at, s.parts = len(s.parts), append(s.parts, part{node: slot.Node})
	}
	p := &s.parts[at]
	p.slots, p.churn, p.disruption = p.slots+1, p.churn+slot.Churn, p.disruption+slot.Disruption
}
