package decide

import (
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/planner/resource"
)

const (
	// minImportance is what a resource counts for beside one that is much nearer its limit.
	minImportance = 0.3
	// farFromLimits is added to the tightness of CPU, or of requests where they stand in for it, and minImportance
	// of it to the others'. So far from every limit the work counts most, and near one the limit does.
	farFromLimits = 0.25
	// assumedBandwidth, in bytes per second, ranks the network among the resources where none is stated. It limits nothing.
	assumedBandwidth = 125e6
	// Traffic whose balance is this uncertain counts for half beside memory.
	doubtfulNoise = 0.1
	// simpleCommand is the most seconds that one like GET takes, and lightCPU the cores up to which a server is lightly loaded.
	simpleCommand, lightCPU = 5e-6, 0.04
	// censusNoise is the standard error that is allowed for in a node's share of memory.
	censusNoise = 0.01
)

// weighResources decides how much each resource counts.
func (c *Core) weighResources(v *planningView) {
	cpu := c.confidenceInCPU(v)
	priors := map[resource.Kind]float64{resource.CPU: minImportance + (1-minImportance)*cpu, resource.Requests: 1 - (1-minImportance)*cpu}
	// The forecast's accesses count too, or a quiet night would leave the day's placement to memory alone.
	accesses := max(c.learned.RecentAccesses, slices.Max(v.total)*c.cfg.Interval.Seconds()*float64(c.learned.WarmupWindows))
	traffic := 1 / (1 + math.Pow(countingNoise(v.problem.Shares(), accesses)/doubtfulNoise, 2))
	scores, confidences := make([]float64, len(v.resources)), make([]float64, len(v.resources))
	for _, r := range v.resources {
		r.tightness = c.tightness(v, r)
	}
	if r := v.resource(resource.CPU); r != nil {
		v.resources[0].tightness = max(v.resources[0].tightness, (1-cpu)*r.tightness)
		r.tightness *= cpu
	}
	for i, r := range v.resources {
		switch chosen := c.cfg.Balance.Has(r.kind); {
		case slices.Max(r.total) == 0:
		case chosen && r.kind == resource.Memory:
			confidences[i] = 1
		case chosen && r.kind == resource.CPU:
			confidences[i] = traffic * cpu
		case chosen:
			confidences[i] = traffic
		case r.kind == resource.Requests && c.cfg.Balance.Has(resource.CPU):
			confidences[i] = traffic * (1 - cpu)
		}
		if confidences[i] > 0 {
			scores[i] = r.tightness + farFromLimits*max(priors[r.kind], minImportance)
		}
	}
	most := 0.0
	for i, r := range v.resources {
		if scores[i] > 0 {
			r.importance = confidences[i] * max(scores[i]/slices.Max(scores), minImportance)
		}
		if r.importance > most {
			most, v.tightest = r.importance, i
		}
	}
	for i, r := range v.resources {
		if most > 0 {
			r.importance /= most
		}
		v.problem.Resources[i].Importance = r.importance
	}
}

// confidenceInCPU is from 0 to 1. On lightly loaded servers with simple commands, CPU goes mostly to waking up, and
// its differences are mostly chance, so requests stand in for it. It counts once some node is busy, or once costly
// commands take as much as an idle server does. That sum is the same wherever they run, so a plan does not change it.
func (c *Core) confidenceInCPU(v *planningView) float64 {
	r := v.resource(resource.CPU)
	if r == nil || !c.cfg.Balance.Has(resource.CPU) || slices.Max(r.total) == 0 {
		return 0
	}
	idle := c.resources.Calibration.IdleCPU
	if idle == 0 {
		return 1
	}
	busiest, costly := 0.0, max(c.resources.Calibration.Costly, c.resources.Calibration.PeakCostly)
	for n, loads := range r.loads {
		busiest = max(busiest, slices.Max(loads)/c.resources.Nodes[v.name(n)].servers())
	}
	return min(max(busiest/lightCPU-1, costly/idle-0.5, 0), 1)
}

// tightness is the largest part of its limit that any node is forecast to use.
func (c *Core) tightness(v *planningView, r *resourceView) (most float64) {
	for n, node := range v.state.Nodes {
		limit, known := r.limits[n], c.resources.Nodes[node.Name]
		switch {
		case r.kind == resource.Memory && c.isCache(node.Name) && node.Capacity.Memory == 0:
			limit = 0
		case limit > 0:
		case r.kind == resource.CPU:
			limit = r.recent[n]
		case r.kind == resource.Network || r.kind == resource.Writes:
			limit = assumedBandwidth
		case r.kind == resource.Memory && known.Usage != nil:
			limit = float64(known.Usage.SystemMemory)
		}
		if limit > 0 {
			most = max(most, (slices.Max(r.loads[n])+r.base[n])/limit)
		}
	}
	return most
}

// countingNoise is the relative standard error, from counting alone, of the load of the node with the smallest share.
func countingNoise(shares []float64, accesses float64) float64 {
	least := 1.0
	for _, share := range shares {
		if share > 0 {
			least = min(least, share)
		}
	}
	return math.Sqrt((1 - least) / max(least*accesses, 1))
}

// noiseOf returns the standard error of a node's forecast use over its share: from counting, or from how much its
// counters vary if that is more. A young forecast rests on its last few windows, and an older one on more.
func (c *Core) noiseOf(v *planningView, kind resource.Kind) float64 {
	if kind == resource.Memory {
		return censusNoise
	}
	return c.measurementNoise(v, kind, max(2*c.cfg.Interval, min(c.resources.Observed/4, 10*time.Minute)))
}

func (c *Core) measurementNoise(v *planningView, kind resource.Kind, period time.Duration) float64 {
	meter := &c.resources.Counters
	if kind == resource.Writes && c.hasCounters() && c.cfg.Interval <= time.Minute {
		meter = &c.resources.Events
	}
	return max(v.countingNoise, meter.Noise(serving(v.state), counterOf[kind], period))
}
