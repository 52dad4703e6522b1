package decide

import (
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/usage"
)

const (
	// A window waits so long for the samples that cover it, and so many wait at most.
	calibrationPatience, maxUncalibrated = time.Minute, 256
	// A running mean is over calibrationWindows, and over at least a minute.
	calibrationWindows = 8
	// factorHalfLife is how fast a slot forgets what it cost on other nodes.
	factorHalfLife = 6 * time.Hour
	maxFactor      = 1e3

	// maxIdleCPU, in cores, is the most that a server is taken to use with no traffic, beside Foreshard's own commands.
	maxIdleCPU = 0.01
	// idlePart is how much of the least busy node's time outside commands is taken to be idle, unless it has no traffic.
	idlePart = 0.7
)

// calibratedKinds are the resources whose totals the nodes count.
var calibratedKinds = [...]resource.Kind{resource.CPU, resource.Network}

// A calibration scales what events state to the nodes' totals. A slot's use of a resource is what its events state,
// plus an overhead for each request, times the slot's factor. All the factors on a node rise and fall together
// until their sum is the node's total. A slot keeps its factor when it moves, so each move shows a little more of
// where a cost lies that events do not state, such as a script's.
type calibration struct {
	Kinds   [len(calibratedKinds)]scaling `json:"kinds"`
	Pending []uncalibratedWindow          `json:"pending,omitempty"`
	// Windows counts those that have been compared with the counters.
	Windows int `json:"windows"`
	// Seconds is the length of each node's running mean, and under "" the fleet's.
	Seconds map[string]float64 `json:"seconds,omitempty"`
	// IdleCPU is what a server uses without traffic, in cores.
	IdleCPU float64 `json:"idle_cpu"`
	// Costly is the cores that the fleet's commands take beyond what simple ones would. PeakCostly is its highest, and decays.
	Costly     float64 `json:"costly,omitempty"`
	PeakCostly float64 `json:"peak_costly,omitempty"`
	// Commands is the running mean of the nodes' own count, for which events give the accesses to keys.
	Commands float64 `json:"commands,omitempty"`
}

type scaling struct {
	// Factors is nil while they are all 1.
	Factors []float32 `json:"factors,omitempty"`
	// Unstated and Requests are running means over the fleet.
	Unstated float64 `json:"unstated"`
	Requests float64 `json:"requests"`
}

func (s *scaling) perRequest() float64 {
	if s.Requests <= 0 {
		return 0
	}
	return max(s.Unstated, 0) / s.Requests
}

// scalingOf returns a resource's scaling, which is none if the nodes do not count it.
func (c *calibration) scalingOf(kind resource.Kind) *scaling {
	if at := slices.Index(calibratedKinds[:], kind); at >= 0 {
		return &c.Kinds[at]
	}
	return &scaling{}
}

type uncalibratedWindow struct {
	Start time.Time                                  `json:"start"`
	Nodes map[string]*[len(calibratedKinds)]nodeSums `json:"nodes"`
}

// nodeSums are sums over a node's slots, per second, without their factors and with them.
type nodeSums struct {
	Stated         float64 `json:"stated"`
	Requests       float64 `json:"requests"`
	ScaledStated   float64 `json:"scaled_stated"`
	ScaledRequests float64 `json:"scaled_requests"`
}

// queueCalibration keeps a window's sums until the nodes' samples cover it.
func (c *Core) queueCalibration(w *summary.Window, loads slotLoads, state *control.State) {
	if !c.hasCounters() {
		return
	}
	cal, perSecond := &c.resources.Calibration, 1/w.Interval.Seconds()
	queued := uncalibratedWindow{w.Start, map[string]*[len(calibratedKinds)]nodeSums{}}
	for n, node := range state.Nodes {
		var sums [len(calibratedKinds)]nodeSums
		for k, kind := range calibratedKinds {
			slots, factors, unit := c.slotsOf[n], cal.Kinds[k].Factors, seriesUnit(kind)*perSecond
			sums[k] = nodeSums{
				sumAt(loads.costs[kind], slots, nil) * unit, sumAt(loads.requests, slots, nil) * perSecond,
				sumAt(loads.costs[kind], slots, factors) * unit, sumAt(loads.requests, slots, factors) * perSecond,
			}
		}
		queued.Nodes[node.Name] = &sums
	}
	cal.Pending = append(cal.Pending[max(len(cal.Pending)+1-maxUncalibrated, 0):], queued)
}

// calibrate compares the waiting windows with the counters of the nodes that were in no move.
func (c *Core) calibrate(state *control.State) {
	r, cal := &c.resources, &c.resources.Calibration
	for len(cal.Pending) > 0 {
		w, measured := cal.Pending[0], map[int]usage.Amounts{}
		end := w.Start.Add(c.cfg.Interval)
		for n, node := range state.Nodes {
			known := r.Nodes[node.Name]
			if known.Usage != nil && known.Sampled.Before(end) && !node.Gone && c.latest().Sub(end) < calibrationPatience {
				return
			}
			first, _, _ := r.Counters.Span(node.Name, known.Changed)
			rates, covered := r.Counters.Rates(node.Name, w.Start, end)
			if known.Moving || first.IsZero() || first.After(w.Start) {
				delete(cal.Seconds, node.Name)
			} else if covered && w.Nodes[node.Name] != nil {
				measured[n] = rates
			}
		}
		if len(measured) > 0 {
			c.learnOverheads(w, measured, state)
			c.learnFactors(w, measured, state)
			cal.Windows++
		}
		cal.Pending = cal.Pending[1:]
	}
}

// weightOfNext returns the weight of the next window in a running mean, and counts it.
func (c *calibration) weightOfNext(name string, interval time.Duration) float64 {
	if c.Seconds == nil {
		c.Seconds = map[string]float64{}
	}
	c.Seconds[name] = min(c.Seconds[name]+interval.Seconds(), max(calibrationWindows*interval, time.Minute).Seconds())
	return interval.Seconds() / c.Seconds[name]
}

// dueToTraffic returns the part of a node's use that would leave with its slots.
func (c *Core) dueToTraffic(name string, rates usage.Amounts, kind resource.Kind) float64 {
	if kind == resource.CPU {
		return max(rates[usage.CPU]-max(c.resources.Calibration.IdleCPU*c.resources.Nodes[name].servers(), rates[usage.Own]), 0)
	}
	return rates[counterOf[kind]]
}

// statedExactly reports whether events have all of a resource that would move with slots. A ring's proxies see every
// byte of their clients. The rest is mostly Foreshard's own checks, and a plan that chased those would never end.
func (c *Core) statedExactly(state *control.State, kind resource.Kind) bool {
	return kind == resource.Network && state.Kind() == control.Ring && c.costs[kind] != nil
}

// learnOverheads updates what a server uses when idle, and what a request uses beyond what events state.
func (c *Core) learnOverheads(w uncalibratedWindow, measured map[int]usage.Amounts, state *control.State) {
	cal, idle := &c.resources.Calibration, math.Inf(1)
	var costly, commands float64
	for n, node := range state.Nodes {
		rates, ok := measured[n]
		if !ok {
			continue
		}
		costly += max(rates[usage.Commands]-simpleCommand*rates[usage.Requests], 0)
		commands += rates[usage.Requests]
		servers := c.resources.Nodes[node.Name].servers()
		outside := max(rates[usage.CPU]-rates[usage.Commands]-rates[usage.Own], 0) / servers
		if rates[usage.Requests] >= idleRequests {
			outside *= idlePart
		}
		idle = min(idle, min(outside, maxIdleCPU)+min(rates[usage.Own], rates[usage.CPU])/servers)
	}
	weight := cal.weightOfNext("", c.cfg.Interval)
	cal.IdleCPU += weight * (idle - cal.IdleCPU)
	cal.Costly, cal.Commands = cal.Costly+weight*(costly-cal.Costly), cal.Commands+weight*(commands-cal.Commands)
	if cal.Seconds[""] >= time.Minute.Seconds() { // a shorter mean can be one stall
		cal.PeakCostly = max(cal.PeakCostly*math.Exp2(-days(c.cfg.Interval)), cal.Costly)
	}
	for k, kind := range calibratedKinds {
		if c.statedExactly(state, kind) {
			cal.Kinds[k] = scaling{}
			continue
		}
		var unstated, requests float64
		for n, node := range state.Nodes {
			if rates, ok := measured[n]; ok && w.Nodes[node.Name][k].Requests > 0 {
				unstated += c.dueToTraffic(node.Name, rates, kind) - w.Nodes[node.Name][k].Stated
				requests += w.Nodes[node.Name][k].Requests
			}
		}
		s := &cal.Kinds[k]
		s.Unstated, s.Requests = s.Unstated+weight*(unstated-s.Unstated), s.Requests+weight*(requests-s.Requests)
	}
}

func (c *Core) learnFactors(w uncalibratedWindow, measured map[int]usage.Amounts, state *control.State) {
	cal := &c.resources.Calibration
	for n, rates := range measured {
		name := state.Nodes[n].Name
		weight := cal.weightOfNext(name, c.cfg.Interval)
		node := c.resources.Nodes[name]
		node.KeylessCPU += weight * (max(min(rates[usage.Own], rates[usage.CPU])-cal.IdleCPU*node.servers(), 0) - node.KeylessCPU)
		for k, kind := range calibratedKinds {
			s, sums := &cal.Kinds[k], w.Nodes[name][k]
			if c.statedExactly(state, kind) {
				node.KeylessNetwork += weight * (max(rates[usage.Network]-sums.Stated, 0) - node.KeylessNetwork)
				continue
			}
			predicted := sums.ScaledStated + s.perRequest()*sums.ScaledRequests
			if predicted <= 0 {
				continue
			}
			// The padding keeps the ratio of two tiny uses from meaning much.
			padding := c.negligible(kind) / 8
			step := 1 + weight*((c.dueToTraffic(name, rates, kind)+padding)/(predicted+padding)-1)
			s.scale(c.space.Len(), c.slotsOf[n], step, 1-math.Exp2(-float64(c.cfg.Interval)/float64(factorHalfLife)))
			for _, waiting := range cal.Pending[1:] {
				if sums := waiting.Nodes[name]; sums != nil {
					sums[k].ScaledStated, sums[k].ScaledRequests = sums[k].ScaledStated*step, sums[k].ScaledRequests*step
				}
			}
		}
	}
}

// scale multiplies the factors of a node's slots, and takes each some part of the way to their mean.
func (s *scaling) scale(count int, slots []int, step, forget float64) {
	if s.Factors == nil {
		s.Factors = slices.Repeat([]float32{1}, count)
	}
	mean := 0.0
	for _, slot := range slots {
		mean += float64(s.Factors[slot]) / float64(len(slots))
	}
	for _, slot := range slots {
		factor := float64(s.Factors[slot])
		s.Factors[slot] = float32(min(max(step*(factor+forget*(mean-factor)), 1/maxFactor), maxFactor))
	}
}

// anchor scales each node's forecast to the share that its counters show, for a while after its slots have changed.
// Until then the forecast rests on how other nodes' totals were divided, and not on this node's own.
func (c *Core) anchor(v *planningView) {
	changed := slices.ContainsFunc(v.state.Nodes, func(n control.Node) bool { return c.latest().Sub(c.resources.Nodes[n.Name].Changed) < settlingTime })
	// A longer window's forecast is for another time of day than the counters.
	if !changed || !c.hasCounters() || v.idle || len(v.state.Active()) > 0 || c.cfg.Interval > time.Minute {
		return
	}
	for _, r := range v.resources {
		if r.kind == resource.Memory || !c.measuredSinceChange(v, r.kind) {
			continue
		}
		var measured, forecast float64
		for n := range r.loads {
			measured, forecast = measured+max(r.recent[n]-r.base[n], 0), forecast+r.loads[n][0]
		}
		for n, slots := range c.slotsOf {
			if r.loads[n][0] <= 0 || measured == 0 {
				continue
			}
			scale := min(max((r.recent[n]-r.base[n])/measured*forecast/r.loads[n][0], 0.5), 2)
			for _, slot := range slots {
				for t := r.first; t < min(r.end, len(v.problem.Slots[slot].Load)); t++ {
					v.problem.Slots[slot].Load[t] *= scale
				}
			}
		}
	}
	v.sumLoads()
}

func (c *Core) measuredSinceChange(v *planningView, kind resource.Kind) bool {
	return !slices.ContainsFunc(v.state.Nodes, func(n control.Node) bool {
		first, last, ok := c.meterOf(kind).Span(n.Name, c.resources.Nodes[n.Name].Changed)
		return !ok || last.Sub(first) < c.recentPeriod()/2
	})
}

// negligible is the difference between nodes, in a resource's unit, that their counters show even when all is even.
func (c *Core) negligible(kind resource.Kind) float64 {
	switch {
	case kind == resource.Requests || !c.hasCounters():
		return 0
	case kind == resource.CPU:
		return c.resources.Calibration.IdleCPU / 2
	case kind == resource.Memory:
		return 512 << 10
	}
	return 8 << 10
}
