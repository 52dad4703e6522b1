package decide

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/solver"
)

const (
	// noiseErrors is by how many standard errors an imbalance must pass the threshold.
	noiseErrors = 2
	// During its first warmupWindows, the planner waits until it has seen warmupAccesses for each slot in use.
	warmupWindows, warmupAccesses = 4, 10
	// minWarmup is how long a live fleet is watched before its first plan, unless warmupWindows are shorter.
	minWarmup = 20 * time.Second
	// maxWarmup bounds the wait for a census, for the nodes' counters, and for more nodes to join.
	maxWarmup = time.Minute
	// For settlingTime after a plan has kept its promise, what is left must pass the highest threshold. The
	// estimates that a finer plan needs take that long to gather.
	settlingTime = 10 * time.Minute
	// cacheMemoryThreshold is high because a cache that has given slots away has room for a while, and fills it by itself.
	cacheMemoryThreshold = 1.25
	// minNodeRelief is by how much of its share a node's load must fall for a plan to be named after it.
	minNodeRelief = 0.005
	// A slot map is fragmented if it has more ranges than this for each node, and two nodes more.
	tidyRanges = 32
)

// reasonToMove returns the most urgent reason to move, or the reason why there is none.
func (c *Core) reasonToMove(v *planningView) Decision {
	if v.now.SlotsOnDraining > 0 {
		return Decision{Cause: Draining, Reason: v.describeDraining(v.problem.Placement())}
	}
	if len(v.now.Overloads) > 0 {
		o := worst(v.now.Overloads)
		return Decision{Cause: Capacity, Reason: c.describeOverload(v, o), resource: v.kindOf(o)}
	}
	return c.reasonToBalance(v)
}

// reasonToBalance is reasonToMove for a fleet that is within its limits.
func (c *Core) reasonToBalance(v *planningView) Decision {
	need, rank := Decision{Cause: NoLoad, Reason: "there is no load to plan for"}, math.Inf(-1)
	for i, r := range v.resources {
		if r.importance == 0 || r.kind != resource.Memory && v.idle && !c.learned.LastWindowUsable {
			continue
		}
		// The resource to name is the one with the most to gain, as a part of its limit.
		d, excess := c.judge(v, i)
		score := r.importance - 2
		if d.Cause == Imbalance {
			score = (excess - 1) * r.importance * (r.tightness + 0.005)
		}
		if score > rank {
			need, rank = d, score
		}
	}
	if need.Cause == Imbalance {
		return need
	}
	if at := slices.IndexFunc(v.state.Nodes, func(n control.Node) bool { return v.holdsNothing(n) }); at >= 0 {
		if memory := v.resource(resource.Memory); memory != nil && memory.importance > 0 {
			return Decision{Cause: Imbalance, Reason: fmt.Sprintf("node %s has no slots", v.name(at)), resource: resource.Memory}
		}
	}
	if v.problem.Knit {
		return Decision{Cause: Fragmented, Reason: fmt.Sprintf("the slot map has %d ranges, and every client downloads it", v.now.Ranges)}
	}
	return need
}

func (v *planningView) holdsNothing(node control.Node) bool {
	n := v.state.NodeIndex(node.Name)
	return v.problem.Nodes[n].Joining && !node.Draining && !slices.ContainsFunc(v.state.Active(), func(m *control.Move) bool { return m.To == node.Name })
}

// thresholdOf returns the imbalance above which a resource is worth a plan. It is higher for those that count less.
func (c *Core) thresholdOf(r *resourceView) float64 {
	threshold := c.agent.Threshold()
	if r.importance < 1 {
		threshold = 1 + (threshold-1)/math.Sqrt(max(r.importance, 0.01))
	}
	if r.fills {
		return max(threshold, cacheMemoryThreshold)
	}
	return threshold
}

// judge says whether one resource is out of balance, and by how much.
func (c *Core) judge(v *planningView, index int) (d Decision, excess float64) {
	n, _ := v.busiest(index)
	return c.judgeNode(v, index, n, v.now.Imbalances[index])
}

// judgeNode judges a resource by one node's peak, and by the fleet's imbalance over the horizon.
func (c *Core) judgeNode(v *planningView, index, n int, imbalance float64) (d Decision, excess float64) {
	r := v.resources[index]
	threshold, noise := c.thresholdOf(r), noiseErrors*r.noise
	t, peak := r.peakOverShare(r.loads[n], v.problem.SharesOf(index)[n])
	ratio, average := v.withBase(r, peak), v.withBase(r, imbalance)
	excess, d.resource = max(ratio, average), r.kind
	var in, of string
	if r.kind != resource.Requests {
		in, of = " in "+r.kind.Title(), " of "+r.kind.Title()
	}
	switch mean := slices.Max(r.total) / float64(len(serving(v.state))); {
	case excess <= threshold:
		d.Cause, d.Reason = Balanced, fmt.Sprintf("the forecast imbalance of %.2f%s is within the threshold of %.2f", excess, in, threshold)
		if slices.ContainsFunc(v.state.Moves, (*control.Move).Transferring) {
			d.Reason += ", once the moves in flight have finished"
		}
	case (max(peak, imbalance)-1)*mean <= c.negligible(r.kind):
		d.Cause, d.Reason = Balanced, fmt.Sprintf("the nodes differ%s by no more than idle ones would", in)
	case excess <= c.cfg.Threshold.Max && !c.cfg.Threshold.Fixed && c.now().Sub(c.resources.Kept) < settlingTime && c.hasCounters():
		d.Cause, d.Reason = Uncertain, fmt.Sprintf(
			"the forecast imbalance of %.2f%s is over the threshold of %.2f, but too small for another plan so soon after the last", excess, in, threshold)
	case excess-noise <= threshold:
		d.Cause, d.Reason = Uncertain, fmt.Sprintf(
			"the forecast imbalance of %.2f%s is over the threshold of %.2f, but by less than chance could explain with this few accesses", excess, in, threshold)
	case ratio-noise <= threshold:
		d.Cause, d.Reason = Imbalance, fmt.Sprintf(
			"the nodes are forecast to peak at different times, the busiest carrying %.2f times its share%s on average, over the threshold of %.2f", average, of, threshold)
	case r.kind == resource.Memory:
		d.Cause, d.Reason = Imbalance, fmt.Sprintf("node %s uses %s of memory: %.2f times its share, over the threshold of %.2f",
			v.name(n), r.kind.Format(r.loads[n][t]+r.base[n]), ratio, threshold)
	default:
		d.Cause, d.Reason = Imbalance, fmt.Sprintf("node %s is forecast to peak at %s%s: %.2f times its share%s, over the threshold of %.2f",
			v.name(n), r.kind.Format(r.loads[n][t]+r.base[n]), c.when(" at ", v.times[t]), ratio, of, threshold)+c.describeUsers(v.name(n), r.kind)
	}
	return d, excess
}

// when names a time in a sentence, unless it is so near that it may be past by the time that anyone reads it.
func (c *Core) when(preposition string, t time.Time) string {
	if t.Sub(c.now()) <= c.cfg.Lead+min(4*c.cfg.Interval, 10*time.Minute) {
		return ""
	}
	return preposition + formatTime(t)
}

// withBase turns an imbalance of what slots use into one of all that nodes use.
func (v *planningView) withBase(r *resourceView, imbalance float64) float64 {
	if total, base := slices.Max(r.total), sum(r.base); base > 0 {
		return 1 + (imbalance-1)*total/(total+base)
	}
	return imbalance
}

// busiest returns the node whose peak in a resource is highest relative to its share of the fleet's peak.
func (v *planningView) busiest(index int) (node int, ratio float64) {
	r := v.resources[index]
	for n, share := range v.problem.SharesOf(index) {
		if _, peak := r.peakOverShare(r.loads[n], share); peak > ratio {
			node, ratio = n, peak
		}
	}
	return node, ratio
}

// peakOverShare returns when a node's loads peak, and their height over its share of the fleet's peak.
func (r *resourceView) peakOverShare(loads []float64, share float64) (point int, ratio float64) {
	if fair := share * slices.Max(r.total); fair > 0 {
		point = peakOf(loads)
		return point, loads[point] / fair
	}
	return 0, 0
}

// reasonFor returns the imbalance that a placement lessens. That is not the worst one if, say, one hash tag is a
// node's whole load. A placement that relieves no node over the threshold has no reason.
func (c *Core) reasonFor(v *planningView, need Decision, placement []int, after solver.Score) (d Decision, found bool) {
	if need.Cause != Imbalance || slices.ContainsFunc(v.state.Nodes, v.holdsNothing) {
		return need, true
	}
	loads, most := v.problem.Loads(placement), 0.0
	for i, r := range v.resources {
		if r.importance == 0 {
			continue
		}
		worst, _ := v.busiest(i)
		then := r.cut(loads)
		for n, share := range v.problem.SharesOf(i) {
			_, from := r.peakOverShare(r.loads[n], share)
			_, to := r.peakOverShare(then[n], share)
			relief, imbalance := from-to, 1.0
			if n == worst {
				relief, imbalance = max(relief, v.now.Imbalances[i]-after.Imbalances[i]), v.now.Imbalances[i]
			}
			if relief < minNodeRelief {
				continue
			}
			if n == worst && r.kind == need.resource {
				return need, true
			}
			if other, _ := c.judgeNode(v, i, n, imbalance); other.Cause == Imbalance && relief*r.importance > most {
				d, most = other, relief*r.importance
			}
		}
	}
	if most == 0 {
		return need, false
	}
	return d, true
}

// peakOf returns the first point within 0.01% of the highest, so that a flat forecast peaks now.
func peakOf(loads []float64) int {
	highest := slices.Max(loads)
	return max(slices.IndexFunc(loads, func(load float64) bool { return load >= highest*(1-1e-4) }), 0)
}

// reasonToWait returns a reason to make no new plan, even if one is needed.
func (c *Core) reasonToWait(v *planningView, need Decision) (Decision, bool) {
	gap := c.learned.gapIn(c.now().Add(-c.cfg.Interval), c.now().Add(c.cfg.Interval))
	// An empty window may mean a quiet fleet, or events that no longer arrive. Only the nodes can tell.
	if gap == "" && !c.learned.LastWindowUsable && (!v.idle || need.urgent() && need.resource != resource.Memory && need.Cause != Fragmented) {
		gap = "the last window had no accesses or is incomplete, as the first one after a start is"
	}
	but := func(cause Cause, reason string) (Decision, bool) {
		return Decision{Cause: cause, Reason: need.Reason + ", but " + reason}, true
	}
	switch {
	case v.state.Paused:
		return Decision{Cause: Paused, Reason: "moves are paused; `foreshard resume` lets them go on"}, true
	case v.state.Home:
		return Decision{Cause: AtHome, Reason: "slots are kept at home for twemproxy; once that is stopped, `foreshard home --leave` lets them move again"}, true
	case c.learned.NoPlansUntil.After(c.now()):
		return Decision{Cause: Dismissed, Reason: "a plan was dismissed, so there is no other until " + formatTime(c.learned.NoPlansUntil)}, true
	case need.Cause == Draining:
	case gap != "" && need.Cause == Capacity && need.resource == resource.Memory:
		return but(NoLoad, gap)
	case gap != "":
		return Decision{Cause: NoLoad, Reason: gap}, true
	case !need.urgent():
	case c.tooFewAccesses(v):
		return but(Uncertain, "too few accesses have been seen yet to tell which slots to move")
	case c.awaitsNodes(v.state):
		return but(Uncertain, "the nodes have yet to say what their slots hold and cost")
	case need.Cause == Capacity:
	case c.latest().Sub(c.resources.Joined) < c.joinWait() && c.hasCounters():
		return but(Uncertain, "a node has just joined, and more may follow")
	case c.measuring() && !slices.ContainsFunc(v.state.Nodes, v.holdsNothing):
		return v.awaitOutcome(need), true
	}
	return Decision{}, false
}

func (v *planningView) awaitOutcome(need Decision) Decision {
	if active := len(v.state.Active()); active > 0 {
		return Decision{Cause: InFlight, Reason: fmt.Sprintf("%s, but %d moves are in flight, and their outcome comes first", need.Reason, active)}
	}
	return Decision{Cause: Measuring, Reason: need.Reason + ", but the last plan's outcome is being measured"}
}

// relieves reports whether a placement does what is urgent: it drains a node, lessens an overload, or fills an empty node.
func (v *planningView) relieves(placement []int, before, after solver.Score) bool {
	return after.SlotsOnDraining < before.SlotsOnDraining || after.Penalty < (1-minRelief)*before.Penalty ||
		slices.ContainsFunc(v.state.Nodes, func(n control.Node) bool {
			return v.holdsNothing(n) && slices.Contains(placement, v.state.NodeIndex(n.Name))
		})
}

func (c *Core) tooFewAccesses(v *planningView) bool {
	m := &c.learned
	if v.idle || m.WarmupWindows >= warmupWindows {
		return false
	}
	return m.RecentAccesses < warmupAccesses*float64(m.UsedSlots) || c.hasCounters() && c.resources.Observed < minWarmup
}

// awaitsNodes reports whether a census or the first calibration is still to come, so that one plan can do the job.
func (c *Core) awaitsNodes(state *control.State) bool {
	r := &c.resources
	if !c.hasCounters() {
		return false
	}
	if r.Calibration.Windows == 0 && len(r.Calibration.Pending) > 0 && r.Observed < max(maxWarmup, 2*c.cfg.Interval) {
		return true
	}
	return r.Clock.Sub(r.FirstSample) < maxWarmup && slices.ContainsFunc(state.Nodes, func(n control.Node) bool {
		return !r.Nodes[n.Name].Counted && !r.Nodes[n.Name].Empty
	})
}
