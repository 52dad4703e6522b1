package decide

import (
	"fmt"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/solver"
)

const (
	// minGain is the fraction of the threshold's margin over 1 that a plan must gain, net of its disruption.
	minGain = 0.1
	// noiseErrors is by how many standard errors an imbalance must pass the threshold.
	noiseErrors = 2
	// During its first warmupWindows, the planner waits until it has seen warmupAccesses for each slot in use.
	warmupWindows, warmupAccesses = 4, 10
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

	view *planningView
}

// Decide says what to do now. If a plan is pending, it is returned again for as long as it is still good.
func (c *Core) Decide(state *control.State, pending *Plan) Decision {
	c.noteMoves(state)
	v := c.view(state)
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
	c.learned.NoPlansUntil = c.learned.End.Add(c.cfg.Backoff)
}

func (c *Core) decide(v *planningView, pending *Plan) Decision {
	var planned []int
	if pending != nil {
		planned = v.placementAfter(pending)
		if planned == nil || solver.Evaluate(v.problem, planned).Violation {
			pending, planned = nil, nil
		}
	}
	p, trust := v.problem, &c.learned.Trust
	need := c.reasonToMove(v, v.now)
	if wait, must := c.reasonToWait(v, need); must {
		wait.Plan = pending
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

	placement, before := c.solve(p, v.now)
	after := solver.Evaluate(p, placement)
	gain := c.gain(before, after)
	switch {
	case pending != nil && c.gain(before, solver.Evaluate(p, planned)) > keepPendingGain*max(gain, c.requiredGain()):
		return Decision{Plan: pending, Cause: pending.Cause, Reason: pending.Reason}
	case wanted && gain > c.requiredGain():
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

// reasonToWait returns a reason to make no new plan, even if one is needed.
func (c *Core) reasonToWait(v *planningView, need Decision) (Decision, bool) {
	gap := c.learned.gapIn(c.learned.End.Add(-c.cfg.Interval), c.learned.End.Add(c.cfg.Interval))
	switch {
	case v.state.Paused:
		return Decision{Cause: Paused, Reason: "moves are paused; `foreshard resume` lets them go on"}, true
	case c.learned.NoPlansUntil.After(c.learned.End):
		return Decision{Cause: Dismissed, Reason: "a plan was dismissed, so there is no other until " + formatTime(c.learned.NoPlansUntil)}, true
	case gap != "" && need.Cause != Draining:
		return Decision{Cause: NoLoad, Reason: gap}, true
	case !c.learned.LastWindowUsable && need.Cause != Draining:
		// An empty window may mean a quiet fleet, or events that no longer arrive.
		return Decision{Cause: NoLoad, Reason: "the last window had no accesses or is incomplete, as the first one after a start is"}, true
	case need.urgent() && need.Cause != Draining && c.learned.WarmupWindows < warmupWindows && c.learned.RecentAccesses < warmupAccesses*float64(c.learned.UsedSlots):
		return Decision{Cause: Uncertain, Reason: need.Reason + ", but too few accesses have been seen yet to tell which slots to move"}, true
	}
	return Decision{}, false
}

// solve adds affinity to the problem if it is trusted. It returns the best placement and the current
// placement's score.
func (c *Core) solve(p *solver.Problem, now solver.Score) ([]int, solver.Score) {
	if !c.learned.Trust.Trusted || c.groups.Len() == 0 {
		return solveWithMargin(p), now
	}
	c.addGroups(p)
	placement := solveWithMargin(p)
	c.learned.Trust.startTrial(placement, len(p.Nodes))
	return placement, solver.Evaluate(p, p.Placement())
}

// urgent reports whether the cause calls for a plan even without any gain from affinity.
func (d Decision) urgent() bool {
	return slices.Contains([]Cause{Draining, Capacity, Imbalance}, d.Cause)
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

// requiredGain is the gain that a plan must exceed.
func (c *Core) requiredGain() float64 { return max(minGain*(c.agent.Threshold()-1), 1e-6) }

// reasonToMove returns the most urgent reason to move, or the reason why there is none.
func (c *Core) reasonToMove(v *planningView, now solver.Score) Decision {
	if now.SlotsOnDraining > 0 {
		return Decision{Cause: Draining, Reason: v.describeDraining(v.problem.Placement())}
	}
	if len(now.Overloads) > 0 {
		return Decision{Cause: Capacity, Reason: c.describeOverload(v, worst(now.Overloads))}
	}
	if slices.Max(v.total) == 0 {
		return Decision{Cause: NoLoad, Reason: "there is no load to plan for"}
	}
	threshold, noise := c.agent.Threshold(), noiseErrors*c.noise(v)
	n, t, ratio := v.busiest()
	excess := max(ratio, now.Imbalance)
	switch {
	case excess <= threshold:
		return Decision{Cause: Balanced, Reason: fmt.Sprintf("the forecast imbalance of %.2f is within the threshold of %.2f", excess, threshold)}
	case excess-noise <= threshold:
		return Decision{Cause: Uncertain, Reason: fmt.Sprintf(
			"the forecast imbalance of %.2f is over the threshold of %.2f, but by less than chance could explain with this few accesses", excess, threshold)}
	case ratio-noise > threshold:
		return Decision{Cause: Imbalance, Reason: fmt.Sprintf("node %s is forecast to peak at %s at %s: %.2f times its share, over the threshold of %.2f",
			v.name(n), formatRate(v.loads[n][t]), formatTime(v.times[t]), ratio, threshold)}
	}
	return Decision{Cause: Imbalance, Reason: fmt.Sprintf(
		"the nodes are forecast to peak at different times, the busiest carrying %.2f times its share on average, over the threshold of %.2f", now.Imbalance, threshold)}
}

// noise is the relative standard error, from counting alone, of the load of the node with the smallest share.
func (c *Core) noise(v *planningView) float64 {
	least := 1.0
	for _, share := range v.problem.Shares() {
		if share > 0 {
			least = min(least, share)
		}
	}
	return math.Sqrt((1 - least) / max(least*c.learned.RecentAccesses, 1))
}

// busiest returns the node whose peak is highest relative to its share of the fleet's peak.
func (v *planningView) busiest() (node, point int, ratio float64) {
	fleetPeak := slices.Max(v.total)
	for n, share := range v.problem.Shares() {
		if t := peakOf(v.loads[n]); share > 0 && v.loads[n][t] > ratio*share*fleetPeak {
			node, point, ratio = n, t, v.loads[n][t]/(share*fleetPeak)
		}
	}
	return node, point, ratio
}

// peakOf returns the first point within 0.01% of the highest, so that a flat forecast peaks now.
func peakOf(loads []float64) int {
	highest := slices.Max(loads)
	return max(slices.IndexFunc(loads, func(load float64) bool { return load >= highest*(1-1e-4) }), 0)
}

func (c *Core) plan(v *planningView, need Decision, placement []int, before, after solver.Score) *Plan {
	moves := v.transfers(placement)
	plan := &Plan{
		ID: planID(c.learned.End, moves), Time: c.learned.End, Cause: need.Cause, Reason: need.Reason, Moves: moves,
		Before: v.expectation(v.loads, before), After: v.expectation(v.problem.Loads(placement), after),
		Unfixed: c.unfixed(v, placement, after),
	}
	for slot, n := range placement {
		if s := &v.problem.Slots[slot]; n != s.Node {
			plan.Churn += s.Churn
		}
	}
	return plan
}

func (v *planningView) expectation(loads [][]float64, score solver.Score) Expectation {
	e := Expectation{Imbalance: score.Imbalance, Fanout: score.Fanout, Hops: score.Hops}
	for n := range loads {
		e.Peaks = append(e.Peaks, v.peak(n, loads))
	}
	return e
}

func (v *planningView) peak(n int, loads [][]float64) Peak {
	t := peakOf(loads[n])
	if loads[n][t] == 0 {
		return Peak{Node: v.name(n)}
	}
	return Peak{Node: v.name(n), Load: loads[n][t], Time: v.times[t]}
}
