package nodecost

import (
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

// Node is what is known of a node at one moment. Rates are key accesses per second, and are taken
// to bring creates and deletes in the proportion that the node has lately seen.
type Node struct {
	// Time is that of the last sample, which the next four fields come from; zero without one.
	Time              time.Time
	Keys              int64
	Memory, MaxMemory int64
	// Evicting is whether it evicted keys since the sample before.
	Evicting bool

	// KnowsCPU is false until the node has been busy enough to show what a request costs. Until
	// then CPU, Latency and RateAt give zero.
	KnowsCPU bool
	// KnowsGrowth is false for the first ten minutes or so. Until then memory is forecast to stay.
	KnowsGrowth bool

	creates, deletes     float64 // per request
	cpu, growth, latency vector
	peakCPU              float64
}

func (n Node) inputs(rate float64) vector { return vector{1, rate, rate * n.creates, rate * n.deletes} }

func (n Node) cpuPerRequest() float64 { return n.cpu.dot(n.inputs(1)) - n.cpu[0] }

// CPU returns the cores that a rate takes.
func (n Node) CPU(rate float64) float64 {
	if !n.KnowsCPU {
		return 0
	}
	return n.cpu.dot(n.inputs(rate))
}

// Latency returns how long the node takes to answer at a rate.
func (n Node) Latency(rate float64) time.Duration {
	if !n.KnowsCPU {
		return 0
	}
	return time.Duration(n.latency.dot(queueing(n.CPU(rate), n.peakCPU)) * float64(time.Second))
}

// RateAt returns the rate at which the node uses so many cores. Like a capacity, it is zero only
// if there is no limit or none is known: a node that is over the limit when idle gets a rate of 1.
func (n Node) RateAt(cores float64) float64 {
	if !n.KnowsCPU || cores <= 0 {
		return 0
	}
	return max(1, (cores-n.cpu[0])/n.cpuPerRequest())
}

// MemoryLimit returns the lesser of a stated limit and the node's own, or zero if there is neither.
func (n Node) MemoryLimit(stated int64) int64 {
	if stated > 0 && n.MaxMemory > 0 {
		return min(stated, n.MaxMemory)
	}
	return max(stated, n.MaxMemory)
}

// Load is a forecast rate that holds from Time until the next Load's.
type Load struct {
	Time time.Time
	Rate float64
}

// Usage is what a node is forecast to use at a time.
type Usage struct {
	Load
	CPU     float64 // in cores
	Memory  int64   // in bytes; what it would need, so it may pass the limit
	Latency time.Duration
}

// Forecast returns the usage at each point of a load curve, which is in order of time.
func (n Node) Forecast(curve []Load) []Usage {
	usages := make([]Usage, len(curve))
	memory, since := float64(n.Memory), n.Time
	for i, load := range curve {
		if load.Time.After(since) && n.KnowsGrowth {
			rate := curve[max(0, i-1)].Rate
			memory = min(max(0, memory+n.growth.dot(n.inputs(rate))*load.Time.Sub(since).Seconds()), 1<<62)
			since = load.Time
		}
		usages[i] = Usage{load, n.CPU(load.Rate), int64(memory), n.Latency(load.Rate)}
	}
	return usages
}

// Full is when a node first reaches each capacity: zero if it does not within the forecast.
type Full struct {
	Requests, CPU, Memory time.Time
}

// FullAt returns when a load curve takes the node to each capacity. Memory is held to MemoryLimit.
func (n Node) FullAt(curve []Load, capacity control.Capacity) Full {
	var full Full
	limit := n.MemoryLimit(capacity.Memory)
	memory, since := n.Memory, n.Time
	if limit > 0 && memory >= limit {
		full.Memory = n.Time
	}
	for _, u := range n.Forecast(curve) {
		if full.Requests.IsZero() && capacity.Requests > 0 && u.Rate >= capacity.Requests {
			full.Requests = u.Time
		}
		if full.CPU.IsZero() && capacity.CPU > 0 && u.CPU >= capacity.CPU {
			full.CPU = u.Time
		}
		if full.Memory.IsZero() && limit > 0 && u.Memory >= limit {
			share := float64(limit-memory) / float64(u.Memory-memory)
			full.Memory = since.Add(time.Duration(share * float64(u.Time.Sub(since))))
		}
		if u.Time.After(since) {
			memory, since = u.Memory, u.Time
		}
	}
	return full
}

// First returns the earliest of the times and its name: "requests", "cpu" or "memory", or "" for none.
func (f Full) First() (at time.Time, what string) {
	consider := func(t time.Time, name string) {
		if !t.IsZero() && (at.IsZero() || t.Before(at)) {
			at, what = t, name
		}
	}
	consider(f.Requests, "requests")
	consider(f.CPU, "cpu")
	consider(f.Memory, "memory")
	return at, what
}
