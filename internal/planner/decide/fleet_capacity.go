package decide

import (
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// A demand is the fleet's forecast use of a resource from a time on.
type demand struct {
	time time.Time
	use  float64
}

// fleetCapacity says when the fleet no longer fits and how many nodes it needs, or nil if no limit is known.
func (c *Core) fleetCapacity(v *planningView) (capacity *FleetCapacity) {
	nodes, ahead := float64(len(serving(v.state))), c.requestsForAWeek()
	for i, r := range v.resources {
		room := c.roomFor(v, r)
		if room <= 0 || slices.Max(r.total) == 0 {
			continue
		}
		if capacity == nil {
			capacity = &FleetCapacity{Day: NodesNeeded{Resource: resource.CPU}, Week: NodesNeeded{Resource: resource.CPU}}
		}
		_, imbalance := v.busiest(i)
		if r.fills {
			imbalance = 1
		}
		// A cache needs the nodes that it has, but must not look like a fleet that is about to run out.
		fullByDesign := r.fills && !slices.ContainsFunc(v.state.Nodes, func(n control.Node) bool { return n.Capacity.Memory > 0 })
		demands := c.demandsOf(v, r, ahead)
		for period, needed := range map[time.Duration]*NodesNeeded{day: &capacity.Day, week: &capacity.Week} {
			peak := 0.0
			for _, d := range demands {
				if d.time.Sub(v.times[0]) <= period {
					peak = max(peak, d.use)
				}
			}
			count := func(use float64) int { return int(min(max(math.Ceil(use*nodes), 1), math.MaxInt32)) }
			needed.Unbalanced = max(needed.Unbalanced, count(max(imbalance, 1)*peak/room))
			use := peak / room
			needed.Balanced = max(needed.Balanced, count(use))
			if !fullByDesign && use*(1-c.cfg.Headroom) > needed.Use {
				needed.Resource, needed.Use = r.kind, use*(1-c.cfg.Headroom)
			}
		}
		at := slices.IndexFunc(demands, func(d demand) bool { return d.use > room })
		if at >= 0 && (capacity.FullAt.IsZero() || demands[at].time.Before(capacity.FullAt)) {
			capacity.FullAt, capacity.FullOf = demands[at].time, r.kind
		}
	}
	return capacity
}

// roomFor returns how much of a resource the serving nodes have for slots, or zero if one's limit is not known.
func (c *Core) roomFor(v *planningView, r *resourceView) (room float64) {
	for n, node := range v.state.Nodes {
		limit := r.limits[n]
		if u := c.resources.Nodes[node.Name].Usage; r.kind == resource.Memory && limit == 0 && u != nil {
			limit = float64(u.SystemMemory)
		}
		switch {
		case node.Draining:
		case limit == 0:
			return 0
		case r.kind == resource.Memory && c.memoryLimit(node) == 0 && c.isCache(node.Name):
			// A full cache fits, and needs the nodes that it has to keep its hit ratio.
			room += max(limit-r.base[n], r.loads[n][0]*1.001)
		default:
			room += max(limit*(1-c.cfg.Headroom)-r.base[n], 0)
		}
	}
	return room
}

// requestsForAWeek forecasts the fleet's total. That is far cheaper than to forecast every slot so far ahead.
func (c *Core) requestsForAWeek() (demands []demand) {
	step := max(time.Hour/c.cfg.Interval, 1) * c.cfg.Interval
	for i, mean := range c.fleetTotal.Means(step, int(week/step))[0] {
		demands = append(demands, demand{c.now().Add(time.Duration(i) * step), mean})
	}
	return demands
}

// demandsOf returns the fleet's use of a resource over a week. Past the horizon it follows the requests, and
// memory goes on growing as it does over the horizon.
func (c *Core) demandsOf(v *planningView, r *resourceView, requests []demand) (demands []demand) {
	end := v.times[len(v.times)-1]
	if r.kind == resource.Memory {
		growth := 0.0
		for n := range v.state.Nodes {
			growth += c.peakMemory(v, n) - float64(c.nodeCosts.Node(v.name(n)).Memory)
		}
		for ahead := time.Duration(0); ahead <= week; ahead += 10 * time.Minute {
			demands = append(demands, demand{c.now().Add(ahead), r.total[0] + growth*float64(ahead)/float64(max(end.Sub(c.now()), 1))})
		}
		return demands
	}
	for t, use := range r.total {
		demands = append(demands, demand{v.times[t], use})
	}
	within := 0.0
	for _, d := range requests {
		if !d.time.After(end) {
			within = max(within, d.use)
		} else if within > 0 {
			demands = append(demands, demand{d.time, slices.Max(r.total) * d.use / within})
		}
	}
	return demands
}
