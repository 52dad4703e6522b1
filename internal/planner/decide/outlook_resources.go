package decide

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/usage"
)

// addResources adds to an outlook what is known of each resource.
func (c *Core) addResources(o *Outlook, v *planningView) {
	for i, r := range v.resources {
		if slices.Max(r.total) == 0 && (slices.Max(r.recent) == 0 || v.idle) {
			continue
		}
		shares, busiest := v.problem.SharesOf(i), 0
		for n, share := range shares {
			if share > 0 && (shares[busiest] == 0 || r.recent[n]/share > r.recent[busiest]/shares[busiest]) {
				busiest = n
			}
		}
		outlook := ResourceOutlook{Resource: r.kind, Imbalance: imbalanceOf(r.recent, shares), Busiest: v.name(busiest), Weight: r.importance}
		if slices.Max(r.total) > 0 {
			outlook.ForecastImbalance = v.withBase(r, v.now.Imbalances[i])
		}
		o.Resources = append(o.Resources, outlook)
		for n := range o.Nodes {
			o.Nodes[n].Resources = append(o.Nodes[n].Resources, c.nodeResource(v, r, n))
		}
	}
	for n := range o.Nodes {
		c.addCounters(v, &o.Nodes[n])
	}
	o.Capacity, o.Ranges = c.fleetCapacity(v), v.ranges(v.now)
}

func (c *Core) nodeResource(v *planningView, r *resourceView, n int) NodeResource {
	t := peakOf(r.loads[n])
	use := NodeResource{Resource: r.kind, Use: r.recent[n], Peak: r.loads[n][t] + r.base[n], Limit: r.limits[n]}
	if r.kind == resource.Memory {
		use.Peak += c.peakMemory(v, n) - float64(c.nodeCosts.Node(v.name(n)).Memory)
	} else if r.loads[n][t] > 0 {
		use.PeakTime = v.times[t]
	}
	return use
}

func (c *Core) addCounters(v *planningView, node *NodeOutlook) {
	known := c.resources.Nodes[node.Name]
	node.Cache = c.isCache(node.Name)
	if known.Usage != nil {
		node.Unseen = known.Usage.Unseen
	}
	rates, _ := c.recentCounters(node.Name)
	node.Evictions = rates[usage.Evictions]
	// A move's own reads count as hits.
	if lookups := rates[usage.Hits] + rates[usage.Misses]; lookups > 0 && c.isTraffic(v.state, rates) && !known.Moving {
		node.HitRatio = new(rates[usage.Hits] / lookups)
	}
}

// fullAt returns when a node is first forecast to reach a limit, and in which resource.
func (c *Core) fullAt(v *planningView, n int) (at time.Time, of string) {
	node := v.state.Nodes[n]
	model, capacity := c.nodeCosts.Node(node.Name), node.Capacity
	if c.isCache(node.Name) {
		model.MaxMemory = 0
	}
	if cpu := v.resource(resource.CPU); cpu != nil {
		capacity.CPU = 0
	}
	at, of = model.FullAt(v.curveOf(n), capacity).First()
	for _, r := range v.resources {
		if r.kind != resource.CPU && r.kind != resource.Network || r.limits[n] == 0 {
			continue
		}
		t := slices.IndexFunc(r.loads[n], func(load float64) bool { return load+r.base[n] >= r.limits[n] })
		if t >= 0 && (at.IsZero() || v.times[t].Before(at)) {
			at, of = v.times[t], string(r.kind)
		}
	}
	return at, of
}
