package decide

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/nodecost"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Sample learns from a node's sample of its own counters. It reports whether to decide anew.
func (c *Core) Sample(s sample.Sample) (changed bool) {
	if s.MeasurementGap != "" {
		c.learned.noteGap(s)
		return false
	}
	changed = c.learned.noteInspection(s.Node, s.Inspection)
	changed = c.noteCounters(s) || changed || s.Census != nil && c.learned.End.IsZero()
	s.Inspection, s.Usage = nil, nil
	if s.Census != nil {
		c.learned.SlotSizes.add(c.space, s.Census)
		s.Census = nil
	}
	c.nodeCosts.Sample(s)
	if s.EvictedKeys > 0 {
		c.learned.EvictingNodes[s.Node] = true
	}
	return changed
}

// observeTraffic gives each node's cost model the traffic of a window, to match with its samples.
func (c *Core) observeTraffic(w *summary.Window, state *control.State) {
	index, traffic := nodeIndex(state), make([]nodecost.Traffic, len(state.Nodes))
	for _, s := range w.Slots {
		t := &traffic[index[state.Placement.Owner(s.Slot)]]
		t.Requests, t.Creates, t.Deletes = t.Requests+s.Load, t.Creates+s.Creates, t.Deletes+s.Deletes
	}
	for _, m := range state.Moves {
		// A move whose end is not in the move history yet may have begun and ended within this window.
		if m.Active() || !c.learned.Moves.Ended[m.ID] {
			for _, name := range []string{m.From, m.To} {
				if n, known := index[name]; known {
					traffic[n].Moving = true
				}
			}
		}
	}
	for n, node := range state.Nodes {
		c.nodeCosts.Window(node.Name, w.Start, traffic[n])
	}
	maps.DeleteFunc(c.learned.EvictingNodes, func(name string, _ bool) bool { return state.NodeIndex(name) < 0 })
	c.nodeCosts.Keep(func(name string) bool { return state.NodeIndex(name) >= 0 })
}

// capacityOf returns the accesses per second that take a node to its limit in requests or in CPU,
// whichever comes first, or zero if neither is known.
func (c *Core) capacityOf(node control.Node) float64 {
	byRequests, byCPU := node.Capacity.Requests, 0.0
	if node.Capacity.CPU > 0 {
		byCPU = c.nodeCosts.Node(node.Name).RateAt(node.Capacity.CPU)
	}
	if byRequests == 0 || byCPU == 0 {
		return byRequests + byCPU
	}
	return min(byRequests, byCPU)
}

func (c *Core) storedKeys(state *control.State) (keys float64) {
	for _, node := range state.Nodes {
		keys += float64(c.nodeCosts.Node(node.Name).Keys)
	}
	return keys
}

// limitLoad sets each node's maximum load and, for --survive, the nodes that each slot would fail over to.
func (c *Core) limitLoad(v *planningView) {
	p, state := v.problem, v.state
	cpu := v.resource(resource.CPU)
	for n, node := range state.Nodes {
		// Where CPU is planned for itself, its limit needs no detour through requests.
		if cpu != nil && c.cfg.Balance.Has(resource.CPU) && p.Survive == solver.NoLoss {
			node.Capacity.CPU = 0
		}
		p.Nodes[n].MaxLoad = c.capacityOf(node) * (1 - c.cfg.Headroom)
	}
	if p.Survive != solver.NoLoss && slices.ContainsFunc(p.Nodes, func(n solver.Node) bool { return n.MaxLoad > 0 }) {
		c.fallbacks.update(state)
		for slot := range p.Slots {
			if p.Slots[slot].Load != nil {
				p.Slots[slot].Fallbacks = c.fallbacks.of(ring.Slot(slot))
			}
		}
	}
}

// limitMargin is how far under a limit a plan aims, so that noise does not take the node straight back over.
const limitMargin = 0.04

// fitShares lowers the weight of each node that could not serve its share of the fleet's peak, so
// that the others' shares grow. Held to shares that cannot be reached, a fleet would never count as
// balanced. If the peak fits nowhere, the weights come out in proportion to the limits.
func fitShares(nodes []solver.Node, peak float64) {
	var open []*solver.Node
	for n := range nodes {
		if !nodes[n].Draining {
			open = append(open, &nodes[n])
		}
	}
	room := func(n *solver.Node) float64 { return cmp.Or(n.MaxLoad*(1-limitMargin), math.Inf(1)) }
	slices.SortStableFunc(open, func(a, b *solver.Node) int { return cmp.Compare(room(a)/a.Weight, room(b)/b.Weight) })
	weights := 0.0
	for _, n := range open {
		weights += n.Weight
	}
	// Once one node is limited, every weight is rewritten as a load at the peak.
	for i, n := range open {
		share := peak * n.Weight / weights
		if i == 0 && share <= room(n) {
			return
		}
		weights -= n.Weight
		n.Weight = min(share, room(n))
		peak -= n.Weight
	}
}

// solveWithMargin solves with every limit lowered by limitMargin, or with the real limits if the load does not
// fit that way.
func solveWithMargin(p *solver.Problem) []int {
	tight := *p
	tight.Nodes = slices.Clone(p.Nodes)
	for n := range tight.Nodes {
		tight.Nodes[n].MaxLoad *= 1 - limitMargin
		tight.Nodes[n].MaxBytes *= 1 - limitMargin
	}
	tight.Resources = slices.Clone(p.Resources)
	limited := false
	for i, r := range p.Resources {
		tight.Resources[i].Limits = slices.Clone(r.Limits)
		for n := range r.Limits {
			tight.Resources[i].Limits[n], limited = r.Limits[n]*(1-limitMargin), true
		}
	}
	if !p.SoftLimits && (limited || !slices.Equal(tight.Nodes, p.Nodes)) {
		if placement := solver.Solve(&tight); solver.Evaluate(p, placement).Penalty == 0 {
			return placement
		}
	}
	return solver.Solve(p)
}

func (v *planningView) curveOf(n int) []nodecost.Load {
	curve := make([]nodecost.Load, len(v.times))
	for t, at := range v.times {
		curve[t] = nodecost.Load{Time: at, Rate: v.loads[n][t]}
	}
	return curve
}

// nodesNeeded returns how many nodes, like those that are serving, could hold the forecast peak and
// the data with the headroom and the loss to survive; or zero if not every capacity is known.
func (c *Core) nodesNeeded(v *planningView) (needed, serving int) {
	var loads, bytes []float64
	zones := map[string]int{}
	for _, node := range v.problem.Nodes {
		if !node.Draining {
			loads, bytes = append(loads, node.MaxLoad), append(bytes, node.MaxBytes)
			zones[node.Zone]++
		}
	}
	nodesFor := func(use float64, limits []float64) float64 {
		if len(limits) == 0 || slices.Contains(limits, 0) {
			return 0
		}
		return math.Ceil(min(use/sum(limits)*float64(len(limits)), math.MaxInt32))
	}
	stored := 0.0
	for slot := range v.problem.Slots {
		stored += v.problem.Slots[slot].Bytes
	}
	forLoad := nodesFor(slices.Max(v.total), loads)
	switch spread := float64(len(zones)); {
	case forLoad == 0 || v.problem.Survive == solver.NoLoss:
	case v.problem.Survive == solver.ZoneLoss && spread > 1:
		forLoad = math.Ceil(forLoad * spread / (spread - 1))
	default:
		forLoad++
	}
	for i, r := range v.problem.Resources {
		var limits []float64
		for n, limit := range r.Limits {
			if !v.problem.Nodes[n].Draining {
				limits = append(limits, limit)
			}
		}
		forLoad = max(forLoad, nodesFor(slices.Max(v.resources[i].total), limits))
	}
	return int(max(forLoad, nodesFor(stored, bytes))), len(loads)
}
