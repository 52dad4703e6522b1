package solver

import (
	"cmp"
	"slices"
)

const (
	// knitSize is the length of the ranges that knitting makes, as a part of a node's share.
	knitSize = 1. / 8
	// knitTolerance is how much imbalance, in any resource, knitting may add.
	knitTolerance = 0.02
)

// knit joins short ranges. A local search cannot: moving one slot of a short range removes none. It returns the
// plain solution if knitting would cost balance, as when too little of the budget is left to restore that.
func (r *runSolver) knit(plain []int) []int {
	toBeat := Evaluate(r.p, plain)
	for _, spend := range []float64{0.95, 0.6, 0.3} {
		placement := r.improve(r.joinRanges(spend*r.p.Budget), false)
		score := Evaluate(r.p, placement)
		good := !score.Violation && score.Cost < toBeat.Cost
		for i, resource := range r.p.resources() {
			good = good && (resource.Importance == 0 || score.Imbalances[i] <= toBeat.Imbalances[i]+knitTolerance)
		}
		if good {
			return placement
		}
	}
	return plain
}

// A block is consecutive slots that would all go to one node.
type block struct {
	first, end, node int
	// saving is the price of the ranges that this removes, less its disruption.
	churn, saving float64
}

// joinRanges gives blocks of slots to the node that has most of each, the best bargains first.
func (r *runSolver) joinRanges(budget float64) []int {
	placement := r.p.Placement()
	starts := r.cut(knitSize, make([]int, len(placement)))
	runs := r.problemOf(starts, placement)
	var blocks []block
	for i, run := range runs.Slots {
		best := block{node: -1}
		for _, holder := range run.parts {
			if run.Fixed || r.p.Nodes[holder.node].Draining || runs.barred(i, holder.node) {
				continue
			}
			churn, disruption := runs.moveCost(i, holder.node)
			saving := runs.RangeCost*float64(CountRanges(placement[starts[i]:starts[i+1]])-1) - disruption
			if saving > best.saving {
				best = block{starts[i], starts[i+1], holder.node, churn, saving}
			}
		}
		if best.node >= 0 {
			blocks = append(blocks, best)
		}
	}
	slices.SortStableFunc(blocks, func(a, b block) int { return cmp.Compare(a.churn/a.saving, b.churn/b.saving) })
	for _, b := range blocks {
		if b.churn > budget {
			continue
		}
		budget -= b.churn
		for slot := b.first; slot < b.end; slot++ {
			placement[slot] = b.node
		}
	}
	return placement
}
