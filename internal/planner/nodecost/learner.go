package nodecost

import (
	"math"

	"github.com/foreshard/foreshard/internal/ingest/sample"
)

const (
	// halfLife, in seconds, is long enough to remember yesterday's peak.
	halfLife = 24 * 60 * 60

	minPeriods = 3
	// minCPU, in cores, must be due to traffic in some period before a request's cost is
	// trusted. An idle node's housekeeping would make each of its few requests look expensive.
	minCPU = 0.03
	// minGrowthSeconds keeps a first filling of the store from being projected over a day.
	minGrowthSeconds = 10 * 60
)

// The inputs of the CPU and growth models are 1 and the rates of requests, creates and deletes.
// Where those have only ever moved together, the penalties give the effect to the likelier cause.
var (
	cpuTerms     = terms{{1e-2, positive}, {1e-5, positive}, {1e-2, positive}, {1e-2, positive}}
	growthTerms  = terms{{1e-2, either}, {1e-3, either}, {1e-5, positive}, {1e-5, negative}}
	latencyTerms = terms{{1e-5, positive}, {1e-2, positive}}
)

// A learner is one node's cost model, as it is stored.
type learner struct {
	Last     sample.Sample `json:"last"`
	Evicting bool          `json:"evicting,omitempty"`

	// Pending windows are summed into Current. A complete period waits in Previous until the next is complete.
	Pending   []pendingWindow `json:"waiting,omitempty"`
	Current   period          `json:"gathering"`
	Previous  period          `json:"held"`
	AfterMove bool            `json:"after_move,omitempty"`
	Periods   int             `json:"periods"`
	// Recent is a decaying sum of the latest periods.
	Recent period `json:"recent"`

	// PeakRate and PeakCPU decay, like the fits.
	PeakRate float64 `json:"peak_rate"`
	PeakCPU  float64 `json:"peak_cpu"`

	CPU     fit `json:"cpu"`    // in cores
	Growth  fit `json:"growth"` // in bytes per second
	Latency fit `json:"latency"`
}

func decay(seconds, halfLife float64) float64 { return math.Exp2(-seconds / halfLife) }

func (p period) inputs() vector {
	return vector{1, p.Requests / p.Seconds, p.Creates / p.Seconds, p.Deletes / p.Seconds}
}

func (l *learner) learn(p period) {
	keep := decay(p.Seconds, halfLife)
	l.CPU.add(p.inputs(), p.CPUSeconds/p.Seconds, p.Seconds, keep)
	l.Growth.add(p.inputs(), p.Growth/p.Seconds, p.Seconds, keep)
	l.PeakRate = max(keep*l.PeakRate, p.Requests/p.Seconds)
	l.Recent = l.Recent.plus(p, decay(p.Seconds, l.Growth.weight()/16))
	l.Recent.Samples = 0
	l.Periods++
}

// queueing is how a single server's waiting time grows with its use. A node has one thread for
// commands, but one that has used more than a core is measured against that.
func queueing(cpu, peakCPU float64) vector {
	use := min(cpu/max(1, peakCPU), 0.95)
	return vector{1, use / (1 - use)}
}

func (l *learner) learnLatency(cpu, latency, seconds float64) {
	keep := decay(seconds, halfLife)
	l.PeakCPU = max(keep*l.PeakCPU, cpu)
	if latency <= 0 || latency > 3600 {
		return
	}
	inputs := queueing(cpu, l.PeakCPU)
	// One stall, as for a fork, must not outweigh thousands of ordinary answers.
	if l.Latency.weight() > 0 {
		latency = min(latency, 10*l.Latency.solve(latencyTerms).dot(inputs))
	}
	l.Latency.add(inputs, latency, seconds, keep)
}

func (l *learner) node() Node {
	n := Node{
		Time: l.Last.Time, Keys: l.Last.Keys, Memory: l.Last.UsedMemory, MaxMemory: l.Last.MaxMemory, Evicting: l.Evicting,
		latency: l.Latency.solve(latencyTerms), peakCPU: l.PeakCPU,
	}
	if l.Periods < minPeriods || l.Recent.Seconds <= 0 {
		return n
	}
	if l.Recent.Requests > 0 {
		n.creates, n.deletes = l.Recent.Creates/l.Recent.Requests, l.Recent.Deletes/l.Recent.Requests
	}
	n.cpu = l.CPU.solve(cpuTerms)
	n.KnowsCPU = n.cpuPerRequest()*l.PeakRate >= minCPU
	n.KnowsGrowth = l.Growth.weight() >= minGrowthSeconds
	if n.KnowsGrowth {
		n.growth = l.Growth.solve(growthTerms)
		// Growth that has lately stopped, as when a cache has warmed up, is not projected.
		if expected := n.growth.dot(l.Recent.inputs()) * l.Recent.Seconds; expected > 0 {
			n.growth = n.growth.times(min(1, max(0, l.Recent.Growth/expected)))
		}
	}
	return n
}
