package decide

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/nodecost"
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
		outlook.FullAt, outlook.FullOf = model.FullAt(curve, node.Capacity).First()
		if !model.Time.IsZero() {
			outlook.Usage = peakUsage(model.Forecast(curve))
		}
		o.Nodes = append(o.Nodes, outlook)
	}
	for _, a := range c.model.Accuracy() {
		o.Accuracy = append(o.Accuracy, Accuracy{a.Lead.String(), a.Windows, a.SumError, a.Coverage})
	}
	return o
}

func (c *Core) nodeForecasts(v *planningView) [][]Point {
	groups, forecasts := make([][]int, len(v.state.Nodes)), make([][]Point, len(v.state.Nodes))
	if c.model.Next().IsZero() {
		return forecasts
	}
	for slot := range v.problem.Slots {
		if s := &v.problem.Slots[slot]; s.Load != nil {
			groups[s.Node] = append(groups[s.Node], slot)
		}
	}
	seconds := c.cfg.Interval.Seconds()
	for _, s := range c.cfg.segments() {
		for n, points := range c.model.Sums(groups, s.step, s.last+1) {
			for _, p := range points[s.first:] {
				forecasts[n] = append(forecasts[n], Point{p.Time, p.Mean / seconds, p.Low / seconds, p.High / seconds})
			}
		}
	}
	return forecasts
}
