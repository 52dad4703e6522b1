package decide

import (
	"maps"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/estimate"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/usage"
	"github.com/foreshard/foreshard/pkg/forecast"
)

// costKinds are the resources that requests use, in the order in which their models are stored.
var costKinds = [...]resource.Kind{resource.CPU, resource.Network, resource.Writes}

// counterOf names the nodes' counter for each resource but memory.
var counterOf = map[resource.Kind]usage.Counter{
	resource.Requests: usage.Requests, resource.CPU: usage.CPU, resource.Network: usage.Network, resource.Writes: usage.Written,
}

// seriesUnit is the unit of a resource in its forecast. CPU is in microseconds, since a model takes tiny loads for none.
func seriesUnit(kind resource.Kind) float64 {
	if kind == resource.CPU {
		return 1e-6
	}
	return 1
}

// A series is the history of the slots' use of one resource, as events state it.
type series struct {
	model  *forecast.Model
	levels [len(reactiveLevels)]smoothedLoad
}

// resourceState is what a core has learned of resources other than requests, apart from its forecasts. It is stored as JSON.
type resourceState struct {
	// Clock is the time of the latest sample, and FirstSample that of the first with counters.
	Clock       time.Time `json:"clock,omitzero"`
	FirstSample time.Time `json:"first_sample,omitzero"`
	// Observed is the length of the usable windows so far.
	Observed time.Duration `json:"observed"`
	// Disturbed is the length of the latest windows in a row in which a cluster's slots moved.
	Disturbed time.Duration `json:"disturbed,omitempty"`
	// Counters has the nodes' own figures, and Events the sums of their slots' events.
	Counters usage.Meter `json:"counters"`
	Events   usage.Meter `json:"events"`

	Nodes map[string]*nodeState `json:"nodes"`
	// Joined is when a node last joined.
	Joined time.Time `json:"joined,omitzero"`

	Estimator   estimate.Estimator `json:"estimator"`
	Calibration calibration        `json:"calibration"`
	// MemoryScale turns each slot's bytes in the census into its part of its node's used memory.
	MemoryScale []float32 `json:"memory_scale,omitempty"`
	// EventsStateMemory is set once an event has said how much memory its key takes.
	EventsStateMemory bool `json:"events_state_memory,omitempty"`

	// Tightest is the resource that counted most in the last decision.
	Tightest resource.Kind  `json:"tightest,omitempty"`
	Watched  []*watchedPlan `json:"watched,omitempty"`
	// Kept is when a plan was last found to have kept its promise.
	Kept time.Time `json:"kept,omitzero"`
	// Slowness is how many times longer than their first estimate plans have taken. Zero means not known.
	Slowness float64 `json:"slowness,omitempty"`
	Holds    []*hold `json:"holds,omitempty"`
	// NoKnitUntil delays the next attempt to join a slot map's ranges, after one that failed.
	NoKnitUntil time.Time `json:"no_knit_until,omitzero"`
}

// now is the core's clock: the end of the last window or, on a fleet that has had no event yet, the last sample.
func (c *Core) now() time.Time {
	if c.learned.End.IsZero() {
		return c.resources.Clock
	}
	return c.learned.End
}

// latest is the latest time that the core has heard of.
func (c *Core) latest() time.Time { return later(c.learned.End, c.resources.Clock) }

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// slotLoads is every slot's use of each resource in one window.
type slotLoads struct {
	requests []float64
	costs    map[resource.Kind][]float64
}

// loadsIn returns a window's loads. It has a cost from the first window on that states it.
func (c *Core) loadsIn(w *summary.Window) slotLoads {
	loads := slotLoads{w.Loads(c.space), map[resource.Kind][]float64{}}
	for _, kind := range costKinds {
		if kind == resource.Writes && c.costs[kind] == nil && len(c.learned.EvictingNodes) == 0 && !muchIsWritten(w) {
			continue
		}
		if c.costs[kind] == nil && !slices.ContainsFunc(w.Slots, func(s summary.SlotLoad) bool { return costOf(s, kind) > 0 }) {
			continue
		}
		costs := make([]float64, c.space.Len())
		for _, s := range w.Slots {
			costs[s.Slot] = min(costOf(s, kind)/seriesUnit(kind), maxSeriesLoad)
		}
		loads.costs[kind] = costs
	}
	return loads
}

// muchIsWritten reports whether writes are enough of the network's traffic to be evened out apart. A link has a limit
// in each direction, and the sum of both can be even while one node sends and another receives.
func muchIsWritten(w *summary.Window) bool {
	var written, all float64
	for _, s := range w.Slots {
		written, all = written+costOf(s, resource.Writes), all+costOf(s, resource.Network)
	}
	return written > all/5
}

// maxSeriesLoad keeps even a node's sum within what a forecast takes.
const maxSeriesLoad = 1e18 / (1 << 18)

func costOf(s summary.SlotLoad, kind resource.Kind) float64 {
	stated := s.BytesIn+s.BytesOut > 0
	switch {
	case kind == resource.CPU:
		return s.CPU
	case kind == resource.Network && stated:
		return s.BytesIn + s.BytesOut
	case kind == resource.Network:
		return s.Bytes
	case stated || s.Load == 0:
		return s.Written
	}
	return s.Bytes * s.Writes / s.Load
}

// maxDisturbed is for how long in a row windows go unlearned because of moves. A longer move is a paced one.
const maxDisturbed = 5 * time.Minute

// disturbedByMoves reports whether a window is no guide to the future: the tap cannot tell all of a cluster's moves'
// commands and bytes from its clients'.
func (c *Core) disturbedByMoves(w *summary.Window, state *control.State) bool {
	r := &c.resources
	if state == nil || state.Kind() != control.Cluster || !c.hasCounters() ||
		!slices.ContainsFunc(state.Moves, func(m *control.Move) bool { return m.Began.Before(w.End()) && (m.Active() || m.Since.After(w.Start)) }) {
		r.Disturbed = 0
		return false
	}
	r.Disturbed = min(r.Disturbed+w.Interval, week)
	return r.Disturbed <= maxDisturbed
}

// correctForChance replaces a window's loads by better estimates, where the slots' keys are known or are a cluster's.
func (c *Core) correctForChance(loads slotLoads, state *control.State) {
	sizes := c.learned.SlotSizes
	if sizes.Keys == nil && state.Kind() != control.Cluster || slices.Max(loads.requests) > maxSeriesLoad {
		return
	}
	w := estimate.Window{Interval: c.cfg.Interval, Requests: loads.requests, Costs: loads.costs, Keys: sizes.Keys, Bytes: sizes.Bytes}
	for n, node := range state.Nodes {
		counters := c.resources.Nodes[node.Name].Usage
		w.Nodes = append(w.Nodes, estimate.Node{Slots: c.slotsOf[n], TotalsOnly: counters != nil && counters.TotalsOnly})
	}
	c.resources.Estimator.Correct(w)
}

// observeSeries adds a window to the history of each resource.
func (c *Core) observeSeries(start time.Time, loads slotLoads, windows float64) error {
	if err := c.requests.observe(c.cfg, start, loads.requests, windows); err != nil {
		return err
	}
	for _, kind := range slices.Sorted(maps.Keys(loads.costs)) {
		if c.costs[kind] == nil {
			c.costs[kind] = &series{model: c.newModel(c.space.Len())}
		}
		if err := c.costs[kind].observe(c.cfg, start, loads.costs[kind], windows); err != nil {
			return err
		}
	}
	if c.cfg.Reactive {
		return nil
	}
	return c.fleetTotal.Observe(start, []float64{min(sum(loads.requests), 1e18)})
}

func (s *series) observe(cfg Config, start time.Time, loads []float64, windows float64) error {
	if !cfg.Reactive {
		return s.model.Observe(start, loads)
	}
	for i, level := range reactiveLevels {
		s.levels[i].add(loads, windows/level.halfLife)
	}
	return nil
}

func (c *Core) newModel(count int) *forecast.Model {
	model, _ := forecast.New(forecast.Config{Series: count, Interval: c.cfg.Interval, Location: c.location}) // Validate has checked these
	return model
}

// meterEvents notes what each node's slots used in a window.
func (c *Core) meterEvents(w *summary.Window, loads slotLoads, state *control.State) {
	for n, node := range state.Nodes {
		var used usage.Amounts
		used[usage.Requests] = sumAt(loads.requests, c.slotsOf[n], nil)
		for kind, costs := range loads.costs {
			used[counterOf[kind]] = sumAt(costs, c.slotsOf[n], nil) * seriesUnit(kind)
		}
		c.resources.Events.AddPeriod(node.Name, w.Start, w.End(), used)
	}
}

// sumAt sums the values of some slots, each times its factor. Nil values are zeros, and nil factors are ones.
func sumAt(values []float64, slots []int, factors []float32) (total float64) {
	if values == nil {
		return 0
	}
	for _, slot := range slots {
		total += values[slot] * factorAt(factors, slot)
	}
	return total
}

func factorAt(factors []float32, slot int) float64 {
	if factors == nil {
		return 1
	}
	return float64(factors[slot])
}
