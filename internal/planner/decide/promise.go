package decide

import (
	"cmp"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/solver"
)

// divisionError is the standard error in what a plan moves to or from a node, beyond that of sampling. It is
// largest for CPU, which also depends on how requests arrive and on what else the machine does.
var divisionError = map[resource.Kind]float64{
	resource.Requests: 0.02, resource.CPU: 0.06, resource.Network: 0.025, resource.Memory: 0.03, resource.Writes: 0.04,
}

// missRate is how often a promise's range may fail to hold the busiest node. Any node can turn out to be that one.
const missRate = 0.01

// unsampledError stands in for it when slots leave a node of which only the totals are known.
const unsampledError = 0.5

// A first estimate of the time for a move, in seconds. What plans really take corrects it.
const secondsPerKey, secondsPerByte, secondsPerClusterSlot, secondsPerRingMove = 1. / 20e3, 1. / 50e6, 0.001, 10

// secondsPerClusterMove is for the checks before a move, and for the news of it to spread.
const secondsPerClusterMove = 2

// secondsToRefill is how long a migrator takes to make a full cache evict all that it holds.
const secondsToRefill = 50

func (c *Core) plan(v *planningView, need Decision, placement []int, before, after solver.Score) *Plan {
	moves := v.transfers(placement)
	plan := &Plan{
		ID: planID(c.now(), moves), Time: c.now(), Cause: need.Cause, Reason: need.Reason, Resource: need.resource, Moves: moves,
		Before: v.expectation(v.loads, before), Unfixed: c.unfixed(v, placement, after),
	}
	plan.Unfixed = append(plan.Unfixed, c.describeUnsampled(moves)...)
	loads := v.problem.Loads(placement)
	plan.After = v.expectation(v.resources[0].cut(loads), after)
	for slot, n := range placement {
		if s := &v.problem.Slots[slot]; n != s.Node {
			plan.Churn += s.Churn
		}
	}
	for i, r := range v.resources {
		// An idle node's CPU is no figure to promise.
		if slices.Max(r.total) > 0 && (r.importance > 0 || r.kind != resource.CPU || !c.cfg.Balance.Has(r.kind) || r.kind == plan.Resource) {
			plan.Promises = append(plan.Promises, c.promise(v, i, placement, r.cut(loads)))
		}
	}
	lead := cmp.Or(plan.Resource, v.resources[v.tightest].kind)
	if at := slices.IndexFunc(plan.Promises, func(p Promise) bool { return p.Resource == lead }); at > 0 {
		plan.Promises = slices.Concat(plan.Promises[at:at+1], plan.Promises[:at], plan.Promises[at+1:])
	}
	c.sizePlan(v, plan)
	return plan
}

func (v *planningView) expectation(loads [][]float64, score solver.Score) Expectation {
	e := Expectation{Imbalance: score.Imbalance, Fanout: score.Fanout, Hops: score.Hops, Ranges: v.ranges(score)}
	for n := range loads {
		e.Peaks = append(e.Peaks, v.peak(n, loads))
	}
	return e
}

func (v *planningView) ranges(score solver.Score) int {
	if v.state.Kind() != control.Cluster {
		return 0
	}
	return score.Ranges
}

func (v *planningView) peak(n int, loads [][]float64) Peak {
	t := peakOf(loads[n])
	if loads[n][t] == 0 {
		return Peak{Node: v.name(n)}
	}
	return Peak{Node: v.name(n), Load: loads[n][t], Time: v.times[t]}
}

// promise says what the nodes should show of a resource as soon as the slots have moved.
func (c *Core) promise(v *planningView, index int, placement []int, after [][]float64) Promise {
	r, shares := v.resources[index], v.problem.SharesOf(index)
	uses := func(loads [][]float64) (uses []float64) {
		for n := range loads {
			uses = append(uses, loads[n][0])
			if shares[n] > 0 {
				uses[n] += r.base[n]
			}
			if limit := float64(c.resources.Nodes[v.name(n)].MaxMemory); r.kind == resource.Memory && c.isCache(v.name(n)) && limit > 0 {
				uses[n] = min(uses[n], limit)
			}
		}
		return uses
	}
	then := uses(after)
	p := Promise{Resource: r.kind, Before: imbalanceOf(uses(r.loads), shares), After: imbalanceOf(then, shares), Low: 1, High: 1}
	noise := censusNoise
	if r.kind != resource.Memory {
		noise = c.measurementNoise(v, r.kind, c.recentPeriod())
	}
	total, forecast := sum(then), uses(r.loads)
	standardErrors := math.Sqrt2 * math.Erfcinv(2*missRate/float64(len(shares)))
	for n, variance := range c.errorVariances(v, r, placement) {
		if fair := shares[n] * total; fair > 0 {
			ratio := then[n] / fair
			// The outcome may be measured before the forecast's first step, or after it.
			drift := 0.0
			if measured := sum(r.recent); measured > 0 && len(v.state.Active()) == 0 {
				drift = (forecast[n]/sum(forecast) - r.recent[n]/measured) / shares[n] / standardErrors
			}
			spread := standardErrors * math.Sqrt(variance/(fair*fair)+noise*noise*max(ratio, 1)+drift*drift)
			p.Low, p.High = max(p.Low, ratio-spread), max(p.High, ratio+spread)
		}
	}
	return p
}

// errorVariances returns, by node, the variance of what a plan changes in its use of a resource.
func (c *Core) errorVariances(v *planningView, r *resourceView, placement []int) []float64 {
	nodes := len(v.state.Nodes)
	variances, gained, lost := make([]float64, nodes), make([]float64, nodes), make([]float64, nodes)
	errors := slices.Repeat([]float64{divisionError[r.kind]}, nodes)
	for n := range errors {
		if u := c.resources.Nodes[v.name(n)].Usage; u != nil && u.TotalsOnly && r.kind != resource.Memory {
			errors[n] = unsampledError
		}
	}
	for slot, to := range placement {
		s := &v.problem.Slots[slot]
		if to == s.Node || s.Load == nil {
			continue
		}
		load := s.Load[r.first]
		gained[to], lost[s.Node] = gained[to]+load*errors[s.Node], lost[s.Node]+load*errors[s.Node]
		if relative := c.resources.Estimator.Variance; relative != nil && r.kind != resource.Memory {
			variances[to] += load * load * float64(relative[slot])
			variances[s.Node] += load * load * float64(relative[slot])
		}
	}
	for n := range variances {
		// What stays is known no worse than what leaves, since their sum is measured.
		lost[n] = min(lost[n], 1.5*max(errors[n]*r.loads[n][0]-lost[n], 0))
		variances[n] += gained[n]*gained[n] + lost[n]*lost[n]
	}
	return variances
}

// sizePlan says how much a plan moves, how long that takes, and what full caches evict for it.
func (c *Core) sizePlan(v *planningView, plan *Plan) {
	nodes, keys := len(v.state.Nodes), c.storedKeys(v.state)
	if keys == 0 && v.memory == nil {
		return
	}
	busy, in, out := make([]float64, nodes), make([]float64, nodes), make([]float64, nodes)
	for _, m := range plan.Moves {
		var moved, bytes float64
		for slot := range m.Slots.All() {
			moved += keys * v.problem.Slots[slot].Churn
			if v.memory != nil {
				bytes += v.memory[slot]
			} else {
				bytes += v.problem.Slots[slot].Bytes
			}
		}
		seconds := moved*secondsPerKey + bytes*secondsPerByte
		if v.state.Kind() == control.Cluster {
			seconds += secondsPerClusterMove + float64(m.Slots.Len())*secondsPerClusterSlot
		}
		if target := c.resources.Nodes[m.To]; c.isCache(m.To) && target.MaxMemory > 0 {
			seconds += max(bytes-float64(max(target.MaxMemory-target.UsedMemory, 0)), 0) / float64(target.MaxMemory) * secondsToRefill
		}
		from, to := v.state.NodeIndex(m.From), v.state.NodeIndex(m.To)
		busy[from], busy[to], out[from], in[to] = busy[from]+seconds, busy[to]+seconds, out[from]+bytes, in[to]+bytes
		plan.Keys, plan.Bytes = plan.Keys+int64(math.Round(moved)), plan.Bytes+int64(min(bytes, 1<<50))
	}
	plan.Seconds = slices.Max(busy) + 1
	if v.state.Kind() != control.Cluster {
		plan.Seconds += secondsPerRingMove
	}
	plan.Seconds = math.Ceil(plan.Seconds * cmp.Or(c.resources.Slowness, 1))
	for n := range nodes {
		if node := c.resources.Nodes[v.name(n)]; c.isCache(v.name(n)) && node.MaxMemory > 0 {
			// In a cluster, slots that leave make room for those that come after them. On a ring a copy stays for a while.
			if v.state.Kind() == control.Cluster {
				in[n] -= min(in[n], out[n]) / 2
			}
			plan.EvictedBytes += int64(min(max(float64(node.UsedMemory-node.MaxMemory)+in[n], 0), in[n]))
		}
	}
}
