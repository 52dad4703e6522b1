package decide

import (
	"cmp"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/internal/planner/usage"
)

// A resourceView is one resource of a planningView. It has the same index there as in the solver's problem.
type resourceView struct {
	kind resource.Kind
	// first and end bound its points in the problem.
	first, end int
	// loads is each node's forecast use through its slots, and total the fleet's. Base is what a node uses besides.
	loads [][]float64
	total []float64
	base  []float64
	// recent is each node's measured use, and limits its most, or zero.
	recent, limits []float64
	// noise is the standard error of a node's use over its share.
	noise float64
	// importance is from 0 to 1, and tightness the most that any node uses of its limit.
	importance, tightness float64
	// fills is set for the memory of caches that evict.
	fills bool
}

// cut returns the resource's part of each node's loads.
func (r *resourceView) cut(all [][]float64) [][]float64 {
	loads := make([][]float64, len(all))
	for n := range all {
		loads[n] = all[n][r.first:r.end]
	}
	return loads
}

func (v *planningView) resource(kind resource.Kind) *resourceView {
	index := slices.IndexFunc(v.resources, func(r *resourceView) bool { return r.kind == kind })
	if index < 0 {
		return nil
	}
	return v.resources[index]
}

// addLoads gives the problem its points, and each slot its load at them, for every resource that is measured.
func (c *Core) addLoads(v *planningView) {
	requests := c.curve(&c.requests, v.cfg)
	kinds, curves := []resource.Kind{resource.Requests}, []loadCurve{requests}
	for _, kind := range costKinds {
		if curve, known := c.costCurve(kind, requests, v); known {
			kinds, curves = append(kinds, kind), append(curves, curve)
		}
	}
	if factors := c.evidenceOverForecast(requests); factors != nil {
		for _, curve := range curves {
			c.redivide(curve, factors)
		}
	}
	if v.memory != nil {
		curve := loadCurve{weights: []float64{1}, loads: make([][]float64, len(v.memory))}
		for slot := range v.memory {
			curve.loads[slot] = v.memory[slot : slot+1]
		}
		kinds, curves = append(kinds, resource.Memory), append(curves, curve)
	}

	p := v.problem
	v.times = requests.times
	for i, curve := range curves {
		v.resources = append(v.resources, &resourceView{kind: kinds[i], first: len(p.Weights), end: len(p.Weights) + len(curve.weights)})
		p.Weights, p.Resources = append(p.Weights, curve.weights...), append(p.Resources, solver.Resource{Points: len(curve.weights)})
	}
	if len(curves) == 1 {
		for slot := range p.Slots {
			p.Slots[slot].Load = requests.loads[slot]
		}
		return
	}
	for slot := range p.Slots {
		for i, curve := range curves {
			if curve.loads[slot] != nil && p.Slots[slot].Load == nil {
				p.Slots[slot].Load = make([]float64, len(p.Weights))
			}
			if curve.loads[slot] != nil {
				copy(p.Slots[slot].Load[v.resources[i].first:], curve.loads[slot])
			}
		}
	}
}

// redivide divides each node's young forecast among its slots by all the evidence so far. The forecast is near the mean
// of the first few estimates, and the earliest of those still flatter the slots that were lucky.
func (c *Core) redivide(cv loadCurve, factors []float64) {
	for _, slots := range c.slotsOf {
		var before, after float64
		for _, slot := range slots {
			if cv.loads[slot] != nil {
				before, after = before+cv.loads[slot][0], after+cv.loads[slot][0]*factors[slot]
			}
		}
		for _, slot := range slots {
			for t := 0; t < len(cv.loads[slot]) && after > 0; t++ {
				cv.loads[slot][t] *= factors[slot] * before / after
			}
		}
	}
}

// evidenceOverForecast returns the factors for redivide, or nil once the forecast is no longer young.
func (c *Core) evidenceOverForecast(requests loadCurve) (factors []float64) {
	for slot, weight := range c.resources.Estimator.Weights {
		factors = append(factors, 0)
		if loads := requests.loads[slot]; loads != nil && loads[0] > 0 {
			factors[slot] = float64(weight) / loads[0]
		}
	}
	return factors
}

// costCurve returns the slots' forecast use of a resource, scaled to the nodes' totals.
func (c *Core) costCurve(kind resource.Kind, requests loadCurve, v *planningView) (cv loadCurve, known bool) {
	scaling, stated := c.resources.Calibration.scalingOf(kind), c.costs[kind]
	perRequest := scaling.perRequest()
	switch {
	case stated == nil && perRequest == 0:
		return cv, false
	case stated == nil:
		cv = loadCurve{times: requests.times, weights: requests.weights, loads: make([][]float64, len(requests.loads))}
	default:
		cv = c.curve(stated, v.cfg)
	}
	for slot, loads := range cv.loads {
		if loads == nil && perRequest > 0 && requests.loads[slot] != nil {
			loads = make([]float64, len(cv.times))
			cv.loads[slot] = loads
		}
		unit, factor := seriesUnit(kind), factorAt(scaling.Factors, slot)
		for t := range loads {
			loads[t] *= unit * factor
		}
		for t, load := range requests.loads[slot][:min(len(loads), len(requests.loads[slot]))] {
			loads[t] += load * perRequest * factor
		}
	}
	return cv, true
}

// sumLoads sums the slots' loads by node and over the fleet.
func (v *planningView) sumLoads() {
	all := v.problem.Loads(v.problem.Placement())
	for _, r := range v.resources {
		r.loads, r.total = r.cut(all), make([]float64, r.end-r.first)
		for _, loads := range r.loads {
			for t, load := range loads {
				r.total[t] += load
			}
		}
	}
	v.loads, v.total = v.resources[0].loads, v.resources[0].total
}

// measureResources sets each resource's recent use, idle use and limits.
func (c *Core) measureResources(v *planningView) {
	for _, r := range v.resources {
		r.fills = r.kind == resource.Memory && len(c.learned.EvictingNodes) > 0 && slices.ContainsFunc(serving(v.state), c.isCache)
		for n, node := range v.state.Nodes {
			known := c.resources.Nodes[node.Name]
			var base, recent float64
			switch {
			case r.kind == resource.Memory && known.Usage != nil:
				base, recent = known.BaseMemory, float64(known.UsedMemory)
			case r.kind == resource.Memory:
				recent = r.loads[n][0]
			case r.kind == resource.CPU:
				base, recent = c.resources.Calibration.IdleCPU*known.servers()+known.KeylessCPU, c.recentUse(node.Name, r.kind)
			case r.kind == resource.Network:
				base, recent = known.KeylessNetwork, c.recentUse(node.Name, r.kind)
			default:
				recent = c.recentUse(node.Name, r.kind)
			}
			r.base, r.recent, r.limits = append(r.base, base), append(r.recent, recent), append(r.limits, c.limitOf(node, r.kind))
		}
	}
}

// limitOf returns the most of a resource that a node has, or zero if that is not known.
func (c *Core) limitOf(node control.Node, kind resource.Kind) float64 {
	switch kind {
	case resource.Requests:
		return node.Capacity.Requests
	case resource.Network:
		return float64(node.Capacity.Network)
	case resource.Memory:
		return cmp.Or(c.memoryLimit(node), float64(c.resources.Nodes[node.Name].MaxMemory))
	case resource.CPU:
		return c.coresOf(node)
	}
	return 0
}

// coresOf returns what a node's servers would use together when the busiest of them uses its stated capacity, or
// else one core. A server that uses more than that already has threads for I/O, and its limit is not known.
func (c *Core) coresOf(node control.Node) float64 {
	rates, ok := c.recentCounters(node.Name)
	each, busiest, replicas := cmp.Or(node.Capacity.CPU, 1), rates[usage.CPU], c.resources.Nodes[node.Name].servers()-1
	if primary := rates[usage.PrimaryCPU]; replicas > 0 && primary > 0 {
		busiest = max(primary, (rates[usage.CPU]-primary)/replicas)
	}
	switch {
	case !ok || busiest <= 0:
		return each
	case busiest > 1.05 && node.Capacity.CPU == 0:
		return 0
	}
	return each * rates[usage.CPU] / busiest
}

// limitResources gives the solver each node's share of each resource after the first, and its stated limits. It also
// notes whether the peak of any resource is more than the whole fleet has.
func (c *Core) limitResources(v *planningView) {
	p := v.problem
	p.SoftLimits = exceedsFleet(p.Nodes, slices.Max(v.total))
	for i, r := range v.resources[1:] {
		nodes, stated := solverNodes(v.state), &p.Resources[i+1]
		for n, node := range v.state.Nodes {
			limit := r.limits[n]
			if (r.kind == resource.CPU && node.Capacity.CPU > 0 || r.kind == resource.Network) && limit > 0 && c.cfg.Balance.Has(r.kind) {
				if stated.Limits == nil {
					stated.Limits = make([]float64, len(nodes))
				}
				nodes[n].MaxLoad = max(limit*(1-c.cfg.Headroom)-r.base[n], limit/100)
				stated.Limits[n] = nodes[n].MaxLoad
			}
			if r.kind == resource.Memory {
				nodes[n].MaxLoad = p.Nodes[n].MaxBytes
			}
		}
		p.SoftLimits = p.SoftLimits || r.kind != resource.Memory && exceedsFleet(nodes, slices.Max(r.total))
		if memory := v.resource(resource.Memory); memory != nil && (r.kind == resource.Memory || r.kind == resource.Writes) {
			weighByMemory(nodes, memory.limits)
		}
		fitShares(nodes, slices.Max(r.total))
		for _, node := range nodes {
			stated.Weights = append(stated.Weights, node.Weight)
		}
	}
	fitShares(p.Nodes, slices.Max(v.total))
}

// weighByMemory gives the nodes shares by their memory, if that of every serving node is known and is not the same.
func weighByMemory(nodes []solver.Node, limits []float64) {
	var sizes []float64
	for n, node := range nodes {
		if !node.Draining {
			sizes = append(sizes, limits[n])
		}
	}
	if len(sizes) == 0 || slices.Min(sizes) == 0 || slices.Min(sizes) == slices.Max(sizes) {
		return
	}
	for n := range nodes {
		nodes[n].Weight = limits[n]
	}
}

func exceedsFleet(nodes []solver.Node, peak float64) bool {
	for _, node := range nodes {
		if !node.Draining && node.MaxLoad == 0 {
			return false
		}
		if !node.Draining {
			peak -= node.MaxLoad
		}
	}
	return peak > 0
}
