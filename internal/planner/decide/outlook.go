package decide

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/nodecost"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/redis/preflight"
)

// An Outlook is what the planner expects of the fleet. Loads are in accesses per second. What it
// says of the future takes the moves in flight as done.
type Outlook struct {
	// LastWindow is the end of the last window that the planner has seen.
	LastWindow time.Time `json:"last_window,omitzero"`
	// Imbalance is the busiest node's recent load over its share, and ForecastImbalance the same
	// over the horizon.
	Imbalance         float64 `json:"imbalance"`
	ForecastImbalance float64 `json:"forecast_imbalance"`
	Threshold         float64 `json:"threshold"`
	// Budget is the part of all keys that plans may move now.
	Budget float64 `json:"budget"`
	// NodesNeeded is how many nodes like these the forecast peak needs. It is zero if capacities are not known.
	NodesNeeded int           `json:"nodes_needed,omitempty"`
	Nodes       []NodeOutlook `json:"nodes"`
	Accuracy    []Accuracy    `json:"accuracy"`
	HotSlots    []HotSlot     `json:"hot_slots,omitempty"`
	// Resources has one entry for each resource that is measured. The figures above are of requests.
	Resources []ResourceOutlook `json:"resources,omitempty"`
	// Capacity is nil while no resource has both a forecast and a limit.
	Capacity *FleetCapacity `json:"capacity,omitempty"`
	// Ranges counts the ranges in a cluster's slot map.
	Ranges int `json:"ranges,omitempty"`
	// Cause and Reason say why there is a plan, or why nothing moves.
	Cause  Cause  `json:"cause"`
	Reason string `json:"reason"`
}

// A NodeOutlook is what the planner expects of one node.
type NodeOutlook struct {
	Name     string    `json:"name"`
	Load     float64   `json:"load"`
	Peak     float64   `json:"peak"`
	PeakTime time.Time `json:"peak_time,omitzero"`
	// Threshold is the peak above which the planner acts: the threshold times the node's share of the fleet's peak.
	Threshold float64 `json:"threshold"`
	// Capacity is the load that the node can serve, by requests or by CPU. It is zero if not known.
	Capacity float64 `json:"capacity,omitempty"`
	// FullAt is when the node is forecast to reach its capacity, and FullOf in what: requests, cpu or memory.
	FullAt time.Time `json:"full_at,omitzero"`
	FullOf string    `json:"full_of,omitempty"`
	// Usage is the most that the node is forecast to use. It is nil until the node has been sampled.
	Usage    *Usage  `json:"usage,omitempty"`
	Forecast []Point `json:"forecast"`
	// Blockers say why the planner moves no slots to the node, from some or all of the others.
	Blockers preflight.Findings `json:"blockers,omitempty"`
	Pins     []sample.Pin       `json:"pins,omitempty"`
	// Resources is in the order of the outlook's.
	Resources []NodeResource `json:"resources,omitempty"`
	// HitRatio is the part of recent lookups that found their key. It is nil if there were none.
	HitRatio *float64 `json:"hit_ratio,omitempty"`
	// Evictions is in keys per second. Cache is set if the node's policy lets it evict, so that being full is normal.
	Evictions float64 `json:"evictions,omitempty"`
	Cache     bool    `json:"cache,omitempty"`
	// Unseen says what cannot be measured on the node, and why.
	Unseen []string `json:"unseen,omitempty"`
}

// A ResourceOutlook is how evenly the fleet uses one resource.
type ResourceOutlook struct {
	Resource resource.Kind `json:"resource"`
	// Imbalance is the recent use of the node Busiest over its share, and ForecastImbalance the same over the horizon.
	Imbalance         float64 `json:"imbalance"`
	ForecastImbalance float64 `json:"forecast_imbalance"`
	Busiest           string  `json:"busiest"`
	// Weight is how much the resource counts in plans, from 0 to 1. It is zero if --balance leaves the resource out,
	// or if the nodes use no more of it than they would when idle.
	Weight float64 `json:"weight"`
}

// A NodeResource is one node's use of one resource, in the resource's unit.
type NodeResource struct {
	Resource resource.Kind `json:"resource"`
	// Use is recent, and by the node's own counters where there are any. Peak is forecast.
	Use      float64   `json:"use"`
	Peak     float64   `json:"peak"`
	PeakTime time.Time `json:"peak_time,omitzero"`
	// Limit is the stated capacity, maxmemory, or a core for each server. It is zero if not known.
	Limit float64 `json:"limit,omitempty"`
}

// FleetCapacity says how long the fleet is large enough. A fleet fits while each node is within its limits less the headroom.
type FleetCapacity struct {
	// FullAt is when, within a week, even a perfectly balanced fleet no longer fits, and FullOf in what.
	FullAt time.Time     `json:"full_at,omitzero"`
	FullOf resource.Kind `json:"full_of,omitempty"`
	Day    NodesNeeded   `json:"day"`
	Week   NodesNeeded   `json:"week"`
}

// NodesNeeded is how many nodes like the present ones the peak of some period needs.
type NodesNeeded struct {
	// Balanced is with perfect balance, and Unbalanced with today's imbalance.
	Balanced   int `json:"balanced"`
	Unbalanced int `json:"unbalanced"`
	// Resource is the one nearest the fleet's limit, a full cache's memory aside, and Use the part of it that the peak takes.
	Resource resource.Kind `json:"resource"`
	Use      float64       `json:"use"`
}

// Usage is what a node uses. CPU and latency are zero until it has been busy enough to learn them.
type Usage struct {
	// CPU is in cores.
	CPU            float64 `json:"cpu"`
	MemoryBytes    int64   `json:"memory_bytes"`
	LatencySeconds float64 `json:"latency_seconds"`
}

func peakUsage(forecast []nodecost.Usage) *Usage {
	var u Usage
	for _, f := range forecast {
		u = Usage{max(u.CPU, f.CPU), max(u.MemoryBytes, f.Memory), max(u.LatencySeconds, f.Latency.Seconds())}
	}
	return &u
}

// A Point is a forecast load, with an 80% interval.
type Point struct {
	Time time.Time `json:"time"`
	Load float64   `json:"load"`
	Low  float64   `json:"low"`
	High float64   `json:"high"`
}

// Accuracy is how well the forecast has done up to some time ahead.
type Accuracy struct {
	Lead    string `json:"lead"`
	Windows int    `json:"windows"`
	// Error is the sum of absolute errors over the sum of actual loads, for node-sized groups of slots.
	Error float64 `json:"error"`
	// Coverage is the part of those loads that fell within their 80% intervals.
	Coverage float64 `json:"coverage"`
}

// Outlook returns what the core expected when it made its latest decision, which must be given.
func (c *Core) Outlook(d Decision) Outlook {
	v := d.view
	recent, shares := c.recentByNode(v.state), v.problem.Shares()
	o := Outlook{
		LastWindow: c.learned.End, Imbalance: imbalanceOf(recent, shares), ForecastImbalance: v.now.Imbalance,
		Threshold: c.agent.Threshold(), Budget: c.budget(), Cause: d.Cause, Reason: d.Reason, Accuracy: []Accuracy{},
		HotSlots: c.hotSlots(v.state),
	}
	o.NodesNeeded, _ = c.nodesNeeded(v)
	forecasts := c.nodeForecasts(v)
	for n, node := range v.state.Nodes {
		peak := v.peak(n, v.loads)
		outlook := NodeOutlook{
			Name: node.Name, Load: recent[n], Peak: peak.Load, PeakTime: peak.Time,
			Threshold: o.Threshold * shares[n] * slices.Max(v.total), Capacity: c.capacityOf(node),
			Forecast: forecasts[n], Blockers: v.blockers[n], Pins: c.pinsOf(node),
		}
		model, curve := c.nodeCosts.Node(node.Name), v.curveOf(n)
		outlook.FullAt, outlook.FullOf = c.fullAt(v, n)
		if !model.Time.IsZero() {
			outlook.Usage = peakUsage(model.Forecast(curve))
		}
		o.Nodes = append(o.Nodes, outlook)
	}
	c.addResources(&o, v)
	for _, a := range c.requests.model.Accuracy() {
		o.Accuracy = append(o.Accuracy, Accuracy{a.Lead.String(), a.Windows, a.SumError, a.Coverage})
	}
	return o
}

func (c *Core) nodeForecasts(v *planningView) [][]Point {
	groups, forecasts := make([][]int, len(v.state.Nodes)), make([][]Point, len(v.state.Nodes))
	if c.requests.model.Next().IsZero() {
		return forecasts
	}
	for slot := range v.problem.Slots {
		if s := &v.problem.Slots[slot]; s.Load != nil {
			groups[s.Node] = append(groups[s.Node], slot)
		}
	}
	seconds := c.cfg.Interval.Seconds()
	for _, s := range v.cfg.segments() {
		for n, points := range c.requests.model.Sums(groups, s.step, s.last+1) {
			for _, p := range points[s.first:] {
				forecasts[n] = append(forecasts[n], Point{p.Time, p.Mean / seconds, p.Low / seconds, p.High / seconds})
			}
		}
	}
	return forecasts
}
