package decide

import (
	"time"

	"github.com/foreshard/foreshard/internal/planner/resource"
)

// An Outcome is what the nodes' own counters showed after a plan.
type Outcome struct {
	// Time is when the measurement ended.
	Time    time.Time `json:"time"`
	Verdict Verdict   `json:"verdict"`
	// Summary says it all in one sentence.
	Summary string `json:"summary"`
	// Resources has one entry for each of the plan's promises that could be measured, in their order.
	Resources []Measured `json:"resources,omitempty"`
	// Slots counts the plan's slots that moved.
	Slots int `json:"slots"`
	// LatencyBefore and LatencyAfter are the slowest node's median time to answer, in seconds.
	LatencyBefore float64 `json:"latency_before,omitempty"`
	LatencyAfter  float64 `json:"latency_after,omitempty"`
}

// Measured is the busiest node's use of one resource over its share, before a plan and after it.
type Measured struct {
	Resource resource.Kind `json:"resource"`
	Before   float64       `json:"before"`
	After    float64       `json:"after"`
}

// A Verdict is how a plan turned out.
type Verdict string

// The verdicts.
const (
	// Kept means that the plan's resource ended within its promised range, or below it.
	Kept Verdict = "kept"
	// Missed means that it ended above the range, but no worse than before.
	Missed Verdict = "missed"
	Worse  Verdict = "worse"
	// Failed means that some of the moves were aborted or rolled back.
	Failed Verdict = "failed"
	// Unmeasured means that the nodes' counters could not be read, or that traffic had stopped.
	Unmeasured Verdict = "unmeasured"
)
