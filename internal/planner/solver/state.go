package solver

import "slices"

// strandedPenalty is the cost of each slot left on a draining node.
const strandedPenalty = 1e3

// A change is what a move does, or several. Breach measures how far hard constraints are broken,
// and comes before cost: the search crosses such states, but never ends in one.
type change struct{ breach, cost float64 }

func (c change) plus(d change) change  { return change{c.breach + d.breach, c.cost + d.cost} }
func (c change) minus(d change) change { return change{c.breach - d.breach, c.cost - d.cost} }

// below reports whether c is better than d by more than rounding could explain.
func (c change) below(d change) bool {
	const tinyBreach, tinyCost = 1e-14, 1e-10
	if diff := c.breach - d.breach; diff < -tinyBreach || diff > tinyBreach {
		return diff < 0
	}
	return c.cost < d.cost-tinyCost
}

// state is a placement, with each term of its cost kept ready to price a move.
type state struct {
	p         *Problem
	placement []int
	balance   *balance
	fanout    *fanout
	limits    *limits
	churn     float64
}

func newState(p *Problem, placement []int) *state {
	s := &state{p: p, placement: slices.Clone(placement), limits: newLimits(p)}
	s.balance, s.fanout = newBalance(p, placement), newFanout(p, placement)
	for slot, n := range placement {
		if home := p.Slots[slot].Node; n != home {
			s.limits.move(slot, home, n)
			s.churn += s.away(slot, n) * p.Slots[slot].Churn
		}
	}
	return s
}

// away is 1 if having the slot on node n is a move that must be paid for, and otherwise 0.
func (s *state) away(slot, n int) float64 {
	if home := s.p.Slots[slot].Node; n == home || s.p.Nodes[home].Draining {
		return 0
	}
	return 1
}

func (s *state) stranded(n int) float64 {
	if s.p.Nodes[n].Draining {
		return strandedPenalty
	}
	return 0
}

// constrain returns what a move does to the limits, the budget and the draining nodes.
func (s *state) constrain(slot, to int) change {
	from := s.placement[slot]
	c := s.limits.delta(slot, from, to)
	churn := s.churn + (s.away(slot, to)-s.away(slot, from))*s.p.Slots[slot].Churn
	c.breach += s.overspent(churn) - s.overspent(s.churn)
	c.cost += s.stranded(to) - s.stranded(from)
	return c
}

func (s *state) overspent(churn float64) float64 { return max(churn-s.p.Budget-rounding, 0) }

func (s *state) breached() bool { return s.limits.total().breach > 0 || s.overspent(s.churn) > 0 }

func (s *state) move(slot, to int) {
	from := s.placement[slot]
	s.balance.move(s.p.Slots[slot].Load, from, to)
	s.fanout.move(slot, from, to)
	s.limits.move(slot, from, to)
	s.churn += (s.away(slot, to) - s.away(slot, from)) * s.p.Slots[slot].Churn
	s.placement[slot] = to
}

func (s *state) score() Score {
	score := Score{
		Imbalance: s.balance.imbalance(), Overloads: s.limits.overloads(), Churn: s.churn,
		Balance: s.balance.cost(), Strain: s.limits.total().cost, Breach: s.breached(),
	}
	for slot, n := range s.placement {
		score.Disruption += s.away(slot, n) * s.p.Slots[slot].Disruption
		if s.p.Nodes[n].Draining {
			score.Stranded++
			score.Strain += strandedPenalty
		}
	}
	score.Cost, score.Fanout, score.Hops = s.fanout.measure()
	score.Cost += score.Balance + score.Disruption + score.Strain
	return score
}
