package decide

import (
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/solver"
)

const (
	// minGain is the fraction of the threshold's margin over 1 that a plan must gain, net of its disruption.
	minGain = 0.1
	// minRelief is the fraction of an overload that a plan must remove for that to count as a gain.
	minRelief = 0.05
	// keepPendingGain is the fraction of a new plan's gain that the pending plan must reach to be kept.
	keepPendingGain = 0.5
)

// A Decision is a plan, or the reason why there is none.
type Decision struct {
	// Plan is nil if nothing should move. While no new plan may be made, it is the pending one.
	Plan   *Plan
	Cause  Cause
	Reason string

	resource resource.Kind
	view     *planningView
}

// Decide says what to do now. If a plan is pending, it is returned again for as long as it is still good,
// with the same id and moves, and with figures from the windows that have come since.
func (c *Core) Decide(state *control.State, pending *Plan) Decision {
	c.refresh(state)
	v := c.view(state)
	c.resources.Tightest, c.lastShares = v.resources[v.tightest].kind, map[resource.Kind]map[string]float64{}
	for i, r := range v.resources {
		c.lastShares[r.kind] = sharesByName(state, v.problem.SharesOf(i))
	}
	d := c.decide(v, pending)
	d.view = v
	return d
}

// Dismiss records that an operator rejected a plan. Its slots are backed off, and no plan is made for one
// Backoff.
func (c *Core) Dismiss(plan *Plan) {
	for _, m := range plan.Moves {
		c.startCooldown(m.Slots, true)
	}
	c.learned.NoPlansUntil = c.now().Add(c.cfg.Backoff)
}

func (c *Core) decide(v *planningView, pending *Plan) Decision {
	var planned []int
	if pending != nil {
		planned = v.placementAfter(pending)
		if planned == nil || v.state.Home || solver.Evaluate(v.problem, planned).Violation {
			pending, planned = nil, nil
		}
	}
	p, trust := v.problem, &c.learned.Trust
	need := c.reasonToMove(v)
	if wait, must := c.reasonToWait(v, need); must {
		if pending != nil {
			wait.Plan = new(*pending)
			wait.Plan.Reason = c.reasonNow(pending, need).Reason
		}
		return wait
	}
	explore := c.groups.Len() > 0 && !c.cfg.ColdestFirst && trust.searchDue()
	if explore && !trust.Trusted {
		trial := *p
		c.addGroups(&trial)
		trust.startTrial(solver.Solve(&trial), len(p.Nodes))
	}
	wanted := need.urgent() || explore && trust.Trusted
	if !wanted && pending == nil {
		return need
	}

	placement, before := c.solve(v)
	after := solver.Evaluate(p, placement)
	gain := c.gain(before, after)
	if need.Cause == Fragmented && 4*after.Ranges > 3*before.Ranges {
		gain = 0
	}
	// An overload that no move lessens is no reason to go by less than an imbalance would have to be.
	if !v.relieves(placement, before, after) && pending == nil {
		switch {
		case need.urgent() && c.measuring():
			return v.awaitOutcome(need)
		case need.Cause == Capacity && len(p.Groups) == 0 && !c.reasonToBalance(v).urgent():
			gain = 0
		}
	}
	if p.Knit && 4*after.Ranges > 3*before.Ranges {
		c.resources.NoKnitUntil = c.now().Add(c.cfg.Backoff)
	}
	named, relieving := c.reasonFor(v, need, placement, after)
	if !relieving && len(p.Groups) == 0 && !p.Knit {
		gain = 0
	}
	switch {
	case pending != nil && c.gain(before, solver.Evaluate(p, planned)) > keepPendingGain*max(gain, c.requiredGain(p)):
		after = solver.Evaluate(p, planned)
		need, _ = c.reasonFor(v, need, planned, after)
		need = c.reasonNow(pending, need)
		need.Plan = c.plan(v, need, planned, before, after)
		need.Plan.ID, need.Plan.Time, need.Plan.Moves = pending.ID, pending.Time, pending.Moves
	case wanted && gain > c.requiredGain(p):
		need = named
		if !need.urgent() {
			trust.FruitlessSearches = 0
			need = Decision{Cause: Fanout, Reason: fmt.Sprintf(
				"keys that are used together are spread over %.2f nodes, and could be on %.2f", before.Fanout, after.Fanout)}
		}
		need.Plan = c.plan(v, need, placement, before, after)
	case need.urgent():
		return c.explainNoPlan(v, need, before)
	case wanted:
		trust.backOff()
	}
	return need
}

// reasonNow returns the reason for a pending plan as it stands, since the first may name a time that has passed.
func (c *Core) reasonNow(pending *Plan, need Decision) Decision {
	if need.urgent() {
		return need
	}
	d := Decision{Cause: pending.Cause, Reason: pending.Reason, resource: pending.Resource}
	if pending.Cause == Imbalance || pending.Cause == Capacity {
		d.Reason = "it would still make the fleet more even, although " + need.Reason
	}
	return d
}

// solve adds affinity to the problem if it is trusted. It returns the best placement and the current
// placement's score.
func (c *Core) solve(v *planningView) ([]int, solver.Score) {
	p := v.problem
	if !c.learned.Trust.Trusted || c.groups.Len() == 0 {
		return c.solveSparingTightest(v), v.now
	}
	c.addGroups(p)
	placement := solveWithMargin(p)
	c.learned.Trust.startTrial(placement, len(p.Nodes))
	return placement, solver.Evaluate(p, p.Placement())
}

// solveSparingTightest does not make the tightest resource worse to improve another, unless a limit or a drain needs that.
func (c *Core) solveSparingTightest(v *planningView) []int {
	placement := solveWithMargin(v.problem)
	if len(v.resources) == 1 || v.now.Penalty > 0 {
		return placement
	}
	allowed := max(v.now.Imbalances[v.tightest], c.agent.Threshold())
	stricter := *v.problem
	stricter.Resources = slices.Clone(stricter.Resources)
	for tries := 0; solver.Evaluate(v.problem, placement).Imbalances[v.tightest] > allowed+0.005; tries++ {
		if tries == 2 {
			return v.problem.Placement()
		}
		stricter.Resources[v.tightest].Importance *= 4
		placement = solveWithMargin(&stricter)
	}
	return placement
}

// urgent reports whether the cause calls for a plan even without any gain from affinity.
func (d Decision) urgent() bool {
	return slices.Contains([]Cause{Draining, Capacity, Imbalance, Fragmented}, d.Cause)
}

// gain is by how much a placement lowers the cost.
func (c *Core) gain(before, after solver.Score) float64 {
	gain := before.Cost - after.Cost
	if c.cfg.ColdestFirst { // this option accepts many cold moves, so disruption does not count
		gain += after.Disruption
	}
	// When the load cannot fit, noise always offers some tiny relief. It does not count as a gain.
	if relief := before.Penalty - after.Penalty; relief < minRelief*before.Penalty && after.SlotsOnDraining == before.SlotsOnDraining {
		gain -= relief
	}
	return gain
}

// requiredGain is the gain that a plan must exceed. The threshold is learned from balance alone, so it has no say in
// what less fanout is worth.
func (c *Core) requiredGain(p *solver.Problem) float64 {
	threshold := c.agent.Threshold()
	if len(p.Groups) > 0 {
		threshold = c.cfg.Threshold.Start
	}
	return max(minGain*(threshold-1), 1e-6)
}
