package solver

import "slices"

// drainingPenalty is the cost of each slot left on a draining node.
const drainingPenalty = 1e3

// A costChange is the effect of one move or several. violation measures how far hard constraints are broken,
// and is compared before cost: the search crosses such states, but never ends in one.
type costChange struct{ violation, cost float64 }

func (c costChange) plus(d costChange) costChange {
	return costChange{c.violation + d.violation, c.cost + d.cost}
}
func (c costChange) minus(d costChange) costChange {
	return costChange{c.violation - d.violation, c.cost - d.cost}
}

// below reports whether c is better than d by more than rounding could explain.
func (c costChange) below(d costChange) bool {
	const tinyBreach, tinyCost = 1e-14, 1e-10
	if diff := c.violation - d.violation; diff < -tinyBreach || diff > tinyBreach {
		return diff < 0
	}
	return c.cost < d.cost-tinyCost
}

// placementState is a placement, with each term of its cost kept up to date so that a move is cheap to evaluate.
type placementState struct {
	p         *Problem
	placement []int
	balance   *balance
	fanout    *fanout
	limits    *limits
	churn     float64
}

func newState(p *Problem, placement []int) *placementState {
	s := &placementState{p: p, placement: slices.Clone(placement), limits: newLimits(p)}
	s.balance, s.fanout = newBalance(p, placement), newFanout(p, placement)
	for slot, n := range placement {
		if home := p.Slots[slot].Node; n != home {
			s.limits.move(slot, home, n)
		}
		churn, _ := p.moveCost(slot, n)
		s.churn += churn
	}
	return s
}

func (s *placementState) churnAfter(slot, to int) float64 {
	there, _ := s.p.moveCost(slot, to)
	here, _ := s.p.moveCost(slot, s.placement[slot])
	return s.churn + (there - here)
}

func (s *placementState) drainingCost(slot, n int) float64 {
	if s.p.Nodes[n].Draining {
		return drainingPenalty * float64(s.p.Slots[slot].width())
	}
	return 0
}

// rangeCost is the price of the ranges that would begin and end at a slot if it were on node n.
func (s *placementState) rangeCost(slot, n int) (cost float64) {
	if slot > 0 && s.placement[slot-1] != n {
		cost += s.p.RangeCost
	}
	if slot+1 < len(s.placement) && s.placement[slot+1] != n {
		cost += s.p.RangeCost
	}
	return cost
}

// constraintChange returns what a move does to the limits, the budget and the draining nodes.
func (s *placementState) constraintChange(slot, to int) costChange {
	from := s.placement[slot]
	c := s.limits.delta(slot, from, to)
	c.violation += s.overspent(s.churnAfter(slot, to)) - s.overspent(s.churn)
	c.cost += s.drainingCost(slot, to) - s.drainingCost(slot, from)
	return c
}

func (s *placementState) overspent(churn float64) float64 { return max(churn-s.p.Budget-tolerance, 0) }

func (s *placementState) violated() bool {
	return s.limits.total().violation > 0 || s.overspent(s.churn) > 0
}

func (s *placementState) move(slot, to int) {
	from := s.placement[slot]
	s.balance.move(s.p.Slots[slot].Load, from, to)
	s.fanout.move(slot, from, to)
	s.limits.move(slot, from, to)
	s.churn = s.churnAfter(slot, to)
	s.placement[slot] = to
}

func (s *placementState) score() Score {
	score := Score{
		Imbalances: s.balance.imbalances(), Ranges: CountRanges(s.placement), Overloads: s.limits.overloads(), Churn: s.churn,
		Balance: s.balance.cost(), Penalty: s.limits.total().cost, Violation: s.violated(),
	}
	score.Imbalance = score.Imbalances[0]
	for slot, n := range s.placement {
		_, disruption := s.p.moveCost(slot, n)
		score.Disruption += disruption
		score.Violation = score.Violation || s.p.barred(slot, n)
		if s.p.Nodes[n].Draining {
			score.SlotsOnDraining += s.p.Slots[slot].width()
			score.Penalty += s.drainingCost(slot, n)
		}
	}
	score.Cost, score.Fanout, score.Hops = s.fanout.measure()
	score.Cost += score.Balance + s.p.rangesCost(score.Ranges) + score.Disruption + score.Penalty
	return score
}
