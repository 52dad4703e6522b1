package decide

import (
	"fmt"
	"slices"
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

// judge sets the verdict by the plan's own resource, unless it has made the tightest one worse.
func (o *Outcome) judge(w *watchedPlan) {
	if len(o.Resources) == 0 || o.Resources[0].Resource != w.Promises[0].Resource {
		o.Verdict, o.Summary = Unmeasured, "there was no traffic to measure, or a node has left or failed over"
	} else {
		o.compare(o.Resources[0], w.Promises[0])
	}
	for _, m := range o.Resources {
		var harm Outcome
		harm.compare(m, w.Promises[slices.IndexFunc(w.Promises, func(p Promise) bool { return p.Resource == m.Resource })])
		if m.Resource == w.Tightest && harm.Verdict == Worse {
			o.Verdict, o.Summary = harm.Verdict, harm.Summary
		}
	}
	if w.Failure != "" {
		o.Verdict, o.Summary = Failed, fmt.Sprintf("only %d of %d slots moved: %s; %s", w.Moved, w.Slots, w.Failure, o.Summary)
	}
}

func (o *Outcome) compare(m Measured, p Promise) {
	o.Summary = fmt.Sprintf("the busiest node went from %.2f to %.2f times its share of %s; the plan promised %.2f (%.2f to %.2f)",
		m.Before, m.After, m.Resource.Title(), p.After, p.Low, p.High)
	switch {
	case m.After > max(m.Before, p.After)+min(max(p.High-p.After, minWorsening), maxWorsening):
		o.Verdict = Worse
	case m.After <= p.High:
		o.Verdict = Kept
	default:
		o.Verdict = Missed
	}
}
