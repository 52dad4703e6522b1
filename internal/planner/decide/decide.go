package decide

import (
	"fmt"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/solver"
)

const (
	// leastGain is the part of the threshold's margin that a plan must win back, net of its disruption.
	leastGain = 0.1
	// noiseErrors is by how many standard errors an imbalance must pass the threshold.
	noiseErrors = 2
	// For its first youngWindows, the planner waits until it has seen youngAccesses for each slot in use.
	youngWindows, youngAccesses = 4, 10
	// leastRelief is the part of the overload that a plan must remove to be made for that alone.
	leastRelief = 0.05
	// stillGood is the part of a new plan's gain that keeps a pending one in place.
	stillGood = 0.5
)

// A Decision is a plan, or the reason why there is none.
type Decision struct {
	// Plan is nil if nothing should move. While no new plan may be made, it is the pending one.
	Plan   *Plan
	Cause  Cause
	Reason string

	view *view
}

// Decide says what to do now. If a plan is pending, it is returned again for as long as it is still good.
func (c *Core) Decide(state *control.State, pending *Plan) Decision {
	c.noteMoves(state)
	v := c.view(state)
	d := c.decide(v, pending)
	d.view = v
	return d
}

// Dismiss takes note that an operator did not want a plan: its slots are left alone for a while,
// and no other plan is made at once in its place.
func (c *Core) Dismiss(plan *Plan) {
	for _, m := range plan.Moves {
		c.rest(m.Slots, true)
	}
	c.memory.QuietUntil = c.memory.End.Add(c.cfg.Backoff)
}

func (c *Core) decide(v *view, pending *Plan) Decision {
	var planned []int
	if pending != nil {
		planned = v.placementAfter(pending)
		if planned == nil || solver.Evaluate(v.problem, planned).Breach {
			pending, planned = nil, nil
		}
	}
	p, trust := v.problem, &c.memory.Trust
	need := c.need(v, v.now)
	if hold, held := c.hold(v, need); held {
		hold.Plan = pending
		return hold
	}
	explore := c.groups.Len() > 0 && !c.cfg.ColdestFirst && trust.due()
	if explore && !trust.Trusted {
		trial := *p
		c.addGroups(&trial)
		trust.try(solver.Solve(&trial), len(p.Nodes))
	}
	wanted := need.pressing() || explore && trust.Trusted
	if !wanted && pending == nil {
		return need
	}

	placement, before := c.solve(p, v.now)
	after := solver.Evaluate(p, placement)
	gain := c.gain(before, after)
	switch {
	case pending != nil && c.gain(before, solver.Evaluate(p, planned)) > stillGood*max(gain, c.worthwhile()):
		return Decision{Plan: pending, Cause: pending.Cause, Reason: pending.Reason}
	case wanted && gain > c.worthwhile():
		if !need.pressing() {
			trust.Idles = 0
			need = Decision{Cause: Fanout, Reason: fmt.Sprintf(
				"keys that are used together are spread over %.2f nodes, and could be on %.2f", before.Fanout, after.Fanout)}
		}
		need.Plan = c.plan(v, need, placement, before, after)
	case need.pressing():
		return c.whyNot(v, need, before)
	case wanted:
		trust.idle()
	}
	return need
}

// hold returns a reason to make no new plan, whatever the need.
func (c *Core) hold(v *view, need Decision) (Decision, bool) {
	blind := c.memory.blindIn(c.memory.End.Add(-c.cfg.Interval), c.memory.End.Add(c.cfg.Interval))
	switch {
	case v.state.Paused:
		return Decision{Cause: Paused, Reason: "moves are paused; `foreshard resume` lets them go on"}, true
	case c.memory.QuietUntil.After(c.memory.End):
		return Decision{Cause: Dismissed, Reason: "a plan was dismissed, so there is no other until " + stamp(c.memory.QuietUntil)}, true
	case blind != "" && need.Cause != Draining:
		return Decision{Cause: NoLoad, Reason: blind}, true
	case !c.memory.Live && need.Cause != Draining:
		// Silence may be a quiet fleet, or events that no longer arrive.
		return Decision{Cause: NoLoad, Reason: "the last window had no accesses or is incomplete, as the first one after a start is"}, true
	case need.pressing() && need.Cause != Draining && c.memory.Young < youngWindows && c.memory.Evidence < youngAccesses*float64(c.memory.Seen):
		return Decision{Cause: Uncertain, Reason: need.Reason + ", but too few accesses have been seen yet to tell which slots to move"}, true
	}
	return Decision{}, false
}

// solve brings in affinity if it is trusted, and returns the best placement and the present one's score.
func (c *Core) solve(p *solver.Problem, now solver.Score) ([]int, solver.Score) {
	if !c.memory.Trust.Trusted || c.groups.Len() == 0 {
		return solveWithMargin(p), now
	}
	c.addGroups(p)
	placement := solveWithMargin(p)
	c.memory.Trust.try(placement, len(p.Nodes))
	return placement, solver.Evaluate(p, p.Placement())
}

func (d Decision) pressing() bool {
	return slices.Contains([]Cause{Draining, Capacity, Imbalance}, d.Cause)
}

func (c *Core) gain(before, after solver.Score) float64 {
	gain := before.Cost - after.Cost
	if c.cfg.ColdestFirst { // whoever asks for that has chosen many moves over a few hot ones
		gain += after.Disruption
	}
	// In a fleet that cannot fit, noise always opens a sliver of room somewhere.
	if relief := before.Strain - after.Strain; relief < leastRelief*before.Strain && after.Stranded == before.Stranded {
		gain -= relief
	}
	return gain
}

func (c *Core) worthwhile() float64 { return max(leastGain*(c.agent.Threshold()-1), 1e-6) }

// need returns the most urgent reason to move, or the reason why there is none.
func (c *Core) need(v *view, now solver.Score) Decision {
	if now.Stranded > 0 {
		return Decision{Cause: Draining, Reason: v.describeStranded(v.problem.Placement())}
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
			v.name(n), perSecond(v.loads[n][t]), stamp(v.times[t]), ratio, threshold)}
	}
	return Decision{Cause: Imbalance, Reason: fmt.Sprintf(
		"the nodes are forecast to peak at different times, the busiest carrying %.2f times its share on average, over the threshold of %.2f", now.Imbalance, threshold)}
}

// noise is the relative standard error of the load of the node with the least share, from counting alone.
func (c *Core) noise(v *view) float64 {
	least := 1.0
	for _, share := range v.problem.Shares() {
		if share > 0 {
			least = min(least, share)
		}
	}
	return math.Sqrt((1 - least) / max(least*c.memory.Evidence, 1))
}

// busiest returns the node whose peak is highest beside its share of the fleet's peak.
func (v *view) busiest() (node, point int, ratio float64) {
	fleetPeak := slices.Max(v.total)
	for n, share := range v.problem.Shares() {
		if t := peakOf(v.loads[n]); share > 0 && v.loads[n][t] > ratio*share*fleetPeak {
			node, point, ratio = n, t, v.loads[n][t]/(share*fleetPeak)
		}
	}
	return node, point, ratio
}

// peakOf returns the first point that is as good as the highest, so that a flat forecast peaks now.
func peakOf(loads []float64) int {
	highest := slices.Max(loads)
	return max(slices.IndexFunc(loads, func(load float64) bool { return load >= highest*(1-1e-4) }), 0)
}

func (c *Core) plan(v *view, need Decision, placement []int, before, after solver.Score) *Plan {
	moves := v.transfers(placement)
	plan := &Plan{
		ID: planID(c.memory.End, moves), Time: c.memory.End, Cause: need.Cause, Reason: need.Reason, Moves: moves,
		Before: v.expect(v.loads, before), After: v.expect(v.problem.Loads(placement), after),
		Unfixed: c.unfixed(v, placement, after),
	}
	for slot, n := range placement {
		if s := &v.problem.Slots[slot]; n != s.Node {
			plan.Churn += s.Churn
		}
	}
	return plan
}

func (v *view) expect(loads [][]float64, score solver.Score) Expectation {
	e := Expectation{Imbalance: score.Imbalance, Fanout: score.Fanout, Hops: score.Hops}
	for n := range loads {
		e.Peaks = append(e.Peaks, v.peak(n, loads))
	}
	return e
}

func (v *view) peak(n int, loads [][]float64) Peak {
	t := peakOf(loads[n])
	if loads[n][t] == 0 {
		return Peak{Node: v.name(n)}
	}
	return Peak{Node: v.name(n), Load: loads[n][t], Time: v.times[t]}
}
