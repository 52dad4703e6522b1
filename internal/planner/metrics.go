package planner

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	controlmetrics "github.com/foreshard/foreshard/internal/control/metrics"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

const prefix = "foreshard_planner_"

// causes are those that a decision can have.
var causes = []decide.Cause{
	decide.Draining, decide.Capacity, decide.Imbalance, decide.Fanout, decide.Fragmented,
	decide.NoLoad, decide.Paused, decide.Balanced, decide.Uncertain, decide.Dismissed, decide.InFlight, decide.NoBudget, decide.NoGain,
	decide.Measuring, decide.Blocked, decide.AtHome,
}

type metrics struct {
	fleet               *controlmetrics.Collector
	windows, badRecords prometheus.Counter
	decisions, plans    *prometheus.CounterVec
	outcomes            *prometheus.CounterVec
	deciding            prometheus.Histogram
	checkpointBytes     prometheus.Gauge
	checkpointTime      prometheus.Gauge
}

func newMetrics(registry prometheus.Registerer, p *Planner) *metrics {
	fleet := controlmetrics.New(p.env.Control)
	if registry != nil {
		registry.MustRegister(outlookCollector{p}, fleet)
	}
	with := promauto.With(registry)
	m := &metrics{
		fleet:      fleet,
		windows:    with.NewCounter(prometheus.CounterOpts{Name: prefix + "windows_total", Help: "Windows learned from."}),
		badRecords: with.NewCounter(prometheus.CounterOpts{Name: prefix + "bad_records_total", Help: "Summaries, samples and ticks that could not be used."}),
		decisions: with.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + "decisions_total", Help: "Decisions, by the cause of the plan or of there being none.",
		}, []string{"cause"}),
		plans:    with.NewCounterVec(prometheus.CounterOpts{Name: prefix + "plans_total", Help: "Plans, by each status that they took."}, []string{"status"}),
		outcomes: with.NewCounterVec(prometheus.CounterOpts{Name: prefix + "plan_outcomes_total", Help: "Finished plans, by how they turned out."}, []string{"verdict"}),
		deciding: with.NewHistogram(prometheus.HistogramOpts{
			Name: prefix + "decision_seconds", Help: "Time to forecast and solve.", Buckets: prometheus.ExponentialBuckets(0.001, 4, 9),
		}),
		checkpointBytes: with.NewGauge(prometheus.GaugeOpts{Name: prefix + "checkpoint_bytes", Help: "Size of the last checkpoint stored."}),
		checkpointTime:  with.NewGauge(prometheus.GaugeOpts{Name: prefix + "checkpoint_timestamp_seconds", Help: "When the last checkpoint was stored."}),
	}
	for _, cause := range causes {
		m.decisions.WithLabelValues(string(cause))
	}
	for _, status := range []Status{Proposed, Approved, Dismissed, Withdrawn} {
		m.plans.WithLabelValues(string(status))
	}
	for _, verdict := range []decide.Verdict{decide.Kept, decide.Missed, decide.Worse, decide.Failed, decide.Unmeasured} {
		m.outcomes.WithLabelValues(string(verdict))
	}
	return m
}

// countPublished counts a change of a proposal: its outcome, or else its new status.
func (m *metrics) countPublished(p Proposal) {
	if p.Outcome != nil {
		m.outcomes.WithLabelValues(string(p.Outcome.Verdict)).Inc()
		return
	}
	m.plans.WithLabelValues(string(p.Status)).Inc()
}

// CountBadRecord counts a record that another part of the planner's process could not use.
func (p *Planner) CountBadRecord() { p.metrics.badRecords.Inc() }
