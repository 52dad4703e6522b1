package decide

import (
	"cmp"
	"math"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/internal/planner/usage"
)

// reward adds a window to the current period, and rewards the threshold's agent when the period ends.
func (c *Core) reward(w *summary.Window, state *control.State) {
	m := &c.learned
	m.Period.Add(NodeLoads(w, state, c.capacityOf), days(w.Interval), m.Moves.Moved)
	m.Moves.Moved = 0
	if m.Period.Windows < minPeriodWindows || m.Period.Days < days(minPeriod) {
		return
	}
	if outcome := m.Period.Outcome(); m.Period.Load > 0 {
		if delay, measured := c.measuredDelay(state, time.Duration(m.Period.Days*float64(day))); measured {
			outcome.Delay = delay
		}
		c.agent.Learn(outcome.Reward(), threshold.Situation{
			Uneven: imbalanceOf(c.recentByNode(state), sharesOf(state)) > c.cfg.Threshold.Max,
			Spent:  c.budget() < c.cfg.ChurnBurst/2,
		})
	}
	m.Period = threshold.Tally{}
}

// NodeLoads returns each node's accesses in a window, with its share and its capacity for that window. The
// capacity function gives accesses per second.
func NodeLoads(w *summary.Window, state *control.State, capacity func(control.Node) float64) []threshold.NodeLoad {
	nodes := make([]threshold.NodeLoad, len(state.Nodes))
	for n, share := range sharesOf(state) {
		nodes[n] = threshold.NodeLoad{Share: share, Capacity: capacity(state.Nodes[n]) * w.Interval.Seconds()}
	}
	index := nodeIndex(state)
	for _, s := range w.Slots {
		nodes[index[state.Placement.Owner(s.Slot)]].Load += s.Load
	}
	return nodes
}

// measuredDelay returns the threshold's measure of delay over the period that has just ended, from the nodes'
// counters: how far the busiest is over its share of the tightest resource and, if they have answered polls, how much
// slower than the quickest they are.
func (c *Core) measuredDelay(state *control.State, period time.Duration) (delay float64, ok bool) {
	r, kind := &c.resources, cmp.Or(c.resources.Tightest, resource.Requests)
	if !c.hasCounters() || c.lastShares[kind] == nil {
		return 0, false
	}
	imbalance := measuredImbalance(state, c.lastShares[kind], func(name string) (float64, bool) {
		if kind == resource.Memory {
			return float64(r.Nodes[name].UsedMemory), true
		}
		rates, ok := c.meterOf(kind).Recent(name, period, time.Time{})
		return rates[counterOf[kind]], ok
	})
	if imbalance == 0 {
		return 0, false
	}
	var waited, requests float64
	quickest := math.Inf(1)
	for _, name := range serving(state) {
		rates, _ := r.Counters.Recent(name, period, time.Time{})
		if latency := r.Counters.Latency(name, r.Clock.Add(-period)); latency > 0 {
			waited, requests, quickest = waited+latency*rates[usage.Requests], requests+rates[usage.Requests], min(quickest, latency)
		}
	}
	if waited == 0 {
		return 1 - 1/imbalance, true
	}
	return (1 - 1/imbalance + 1 - quickest*requests/waited) / 2, true
}
