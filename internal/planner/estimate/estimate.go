// Package estimate takes the chance out of sampled loads. A slot that was sampled twice where its neighbours were
// sampled once is rarely twice as busy, yet a solver would pick exactly such slots, and gain a fraction of what it
// expects. So each node's exact total is divided anew: a slot's share is what its keys predict, corrected by its
// own samples as far as there are enough of them (empirical Bayes). Busy slots keep their own figures.
package estimate

import (
	"math"
	"time"

	"github.com/foreshard/foreshard/internal/planner/resource"
)

const (
	// Evidence is kept until the mean slot has about wantedSamples. Its half-life is at least minWindows, but no
	// longer than maxHalfLife.
	wantedSamples, minWindows, maxHalfLife = 24, 8, time.Hour
	// ownSamples is the number of samples in a window at which a slot's own figure for that window counts for half.
	ownSamples = 8
	// youngWindows is for how long the estimates of the first windows, which had little evidence, weigh much in a forecast.
	youngWindows = 7
)

// A Window is what was seen of each slot in one window.
type Window struct {
	Interval time.Duration
	Requests []float64
	// Costs has the slots' use of other resources.
	Costs map[resource.Kind][]float64
	// Keys and Bytes are what the slots hold. They may be nil.
	Keys, Bytes []float32
	// Nodes has each node's slots.
	Nodes []Node
}

// A Node is the slots whose total is exact.
type Node struct {
	Slots []int
	// TotalsOnly says that the division among the slots was not sampled, and tells nothing.
	TotalsOnly bool
}

// An Estimator holds the evidence from earlier windows, which stays with a slot when it moves. The zero
// Estimator has none. It is stored as JSON.
type Estimator struct {
	// Windows is the decaying count of windows, and Count their number until youngWindows have passed.
	Windows float64 `json:"windows"`
	Count   int     `json:"count,omitempty"`
	// Seen is the decaying sum of each slot's requests, and Expected the same of what one key of it was expected to get.
	Seen     []float32 `json:"seen"`
	Expected []float32 `json:"expected"`
	Last     []float32 `json:"last"`
	// Weights are the slots' loads by all the evidence, but for a common factor. They are kept for the first youngWindows.
	Weights []float32 `json:"weights,omitempty"`
	// Variance is that of each slot's estimate, relative to its square.
	Variance []float32                       `json:"variance"`
	Costs    map[resource.Kind]*costEvidence `json:"costs,omitempty"`
}

// Fits reports whether the estimator is empty, or is whole and for so many slots.
func (e *Estimator) Fits(slots int) bool {
	if e.Seen == nil {
		return len(e.Costs) == 0 && e.Variance == nil && e.Weights == nil
	}
	for _, c := range e.Costs {
		if c == nil || len(c.Sum) != slots || len(c.Requests) != slots || len(c.Expected) != slots {
			return false
		}
	}
	return len(e.Seen) == slots && len(e.Expected) == slots && len(e.Last) == slots && len(e.Variance) == slots && (e.Weights == nil || len(e.Weights) == slots)
}

// Correct learns from a window, and replaces its requests and costs by estimates with the same total for each node.
func (e *Estimator) Correct(w Window) {
	if slots := len(w.Requests); e.Seen == nil {
		e.Seen, e.Expected, e.Last, e.Variance = make([]float32, slots), make([]float32, slots), make([]float32, slots), make([]float32, slots)
		e.Weights = make([]float32, slots)
	}
	e.Count = min(e.Count+1, youngWindows+1)
	if e.Count > youngWindows {
		e.Weights = nil
	}
	nodes, samples := make([]*nodeEstimate, len(w.Nodes)), 0.0
	for n, node := range w.Nodes {
		nodes[n] = e.newNodeEstimate(w, node)
		samples += nodes[n].total / nodes[n].sampleWeight
	}
	keep := max(1-samples/float64(len(w.Requests))/wantedSamples, math.Exp2(-1./minWindows))
	e.decay(w, float32(min(keep, math.Exp2(-float64(w.Interval)/float64(maxHalfLife)))))
	for _, node := range nodes {
		node.learn()
		node.divide()
		for kind, costs := range w.Costs {
			e.Costs[kind].correct(node, costs)
		}
		for i, slot := range node.Slots {
			w.Requests[slot] = node.own[i]*w.Requests[slot] + node.shared[i]
			if e.Weights != nil {
				e.Weights[slot] = float32(node.weights[i])
			}
		}
	}
}

func (e *Estimator) decay(w Window, keep float32) {
	e.Windows = e.Windows*float64(keep) + 1
	scale(e.Seen, keep)
	scale(e.Expected, keep)
	for kind := range w.Costs {
		if e.Costs == nil {
			e.Costs = map[resource.Kind]*costEvidence{}
		}
		if e.Costs[kind] == nil {
			e.Costs[kind] = newCostEvidence(len(e.Seen))
		}
		e.Costs[kind].decay(keep)
	}
}

func scale(values []float32, by float32) {
	for i, v := range values {
		values[i] = v * by
		if v < 1e-20 {
			values[i] = 0
		}
	}
}
