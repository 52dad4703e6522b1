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
			s.churn += s.chargedMove(slot, n) * p.Slots[slot].Churn
		}
	}
	return s
}

// chargedMove is 1 if having the slot on node n is a move that counts against the budget, and otherwise 0.
func (s *placementState) chargedMove(slot, n int) float64 {
	if home := s.p.Slots[slot].Node; n == home || s.p.Nodes[home].Draining {
		return 0
	}
	return 1
}

func (s *placementState) drainingCost(n int) float64 {
	if s.p.Nodes[n].Draining {
		return drainingPenalty
	}
	return 0
}

// constraintChange returns what a move does to the limits, the budget and the draining nodes.
func (s *placementState) constraintChange(slot, to int) costChange {
	from := s.placement[slot]
	c := s.limits.delta(slot, from, to)
	churn := s.churn + (s.chargedMove(slot, to)-s.chargedMove(slot, from))*s.p.Slots[slot].Churn
	c.violation += s.overspent(churn) - s.overspent(s.churn)
	c.cost += s.drainingCost(to) - s.drainingCost(from)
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
	s.churn += (s.chargedMove(slot, to) - s.chargedMove(slot, from)) * s.p.Slots[slot].Churn
	s.placement[slot] = to
}

func (s *placementState) score() Score {
	score := Score{
		Imbalance: s.balance.imbalance(), Overloads: s.limits.overloads(), Churn: s.churn,
		Balance: s.balance.cost(), Penalty: s.limits.total().cost, Violation: s.violated(),
	}
	for slot, n := range s.placement {
		score.Disruption += s.chargedMove(slot, n) * s.p.Slots[slot].Disruption
		score.Violation = score.Violation || s.p.barred(slot, n)
		if s.p.Nodes[n].Draining {
			score.SlotsOnDraining++
			score.Penalty += drainingPenalty
		}
	}
	score.Cost, score.Fanout, score.Hops = s.fanout.measure()
	score.Cost += score.Balance + score.Disruption + score.Penalty
	return score
}
