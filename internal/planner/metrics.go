package planner

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	controlmetrics "github.com/foreshard/foreshard/internal/control/metrics"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

const prefix = "foreshard_planner_"

// causes are those that a decision can have.
var causes = []decide.Cause{
	decide.Draining, decide.Capacity, decide.Imbalance, decide.Fanout,
	decide.NoLoad, decide.Paused, decide.Balanced, decide.Uncertain, decide.Dismissed, decide.InFlight, decide.NoBudget, decide.NoGain,
}

type metrics struct {
	fleet               *controlmetrics.Collector
	windows, badRecords prometheus.Counter
	decisions, plans    *prometheus.CounterVec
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
		plans: with.NewCounterVec(prometheus.CounterOpts{Name: prefix + "plans_total", Help: "Plans, by each status that they took."}, []string{"status"}),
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
	return m
}

// CountBadRecord counts a record that another part of the planner's process could not use.
func (p *Planner) CountBadRecord() { p.metrics.badRecords.Inc() }

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(prefix+name, help, labels, nil)
}

var (
	activeDesc        = describe("active", "1 if this planner is the active one, 0 if it stands by.")
	causeDesc         = describe("cause", "1 for the present cause of there being a plan, or none.", "cause")
	lagDesc           = describe("lag_seconds", "Time since the end of the last window.")
	droppedDesc       = describe("dropped_events", "Events that are in no window, over all analyzers, weighted by their counts.", "reason")
	imbalanceDesc     = describe("imbalance_ratio", "The busiest node's recent load over its share.")
	forecastDesc      = describe("forecast_imbalance_ratio", "The busiest node's forecast load over its share, across the horizon.")
	thresholdDesc     = describe("threshold_ratio", "The imbalance above which the planner acts.")
	budgetDesc        = describe("churn_budget_ratio", "The part of all keys that plans may move now.")
	neededDesc        = describe("nodes_needed", "Nodes that the forecast peak needs; 0 if capacities are not known.")
	errorDesc         = describe("forecast_error_ratio", "Absolute forecast error over actual load.", "lead")
	coverageDesc      = describe("forecast_coverage_ratio", "The part of actual loads within their 80% intervals.", "lead")
	nodeLoadDesc      = describe("node_accesses_per_second", "A node's recent load.", "node")
	nodePeakDesc      = describe("node_peak_accesses_per_second", "A node's forecast peak.", "node")
	nodeThresholdDesc = describe("node_threshold_accesses_per_second", "The peak of a node above which the planner acts.", "node")
	nodeCapacityDesc  = describe("node_capacity_accesses_per_second", "The load that a node can bear; absent if that is not known.", "node")
	nodeFullInDesc    = describe("node_time_to_capacity_seconds", "Time until a node is forecast to reach its capacity; absent if it is not.", "node")
)

// outlookCollector reads gauges from the outlook at each scrape, so that a removed node leaves no stale series.
type outlookCollector struct{ p *Planner }

func (outlookCollector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		activeDesc, causeDesc, lagDesc, droppedDesc, imbalanceDesc, forecastDesc, thresholdDesc, budgetDesc, neededDesc,
		errorDesc, coverageDesc, nodeLoadDesc, nodePeakDesc, nodeThresholdDesc, nodeCapacityDesc, nodeFullInDesc,
	} {
		descs <- desc
	}
}

func (c outlookCollector) Collect(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	s, now := c.p.shown.Load(), c.p.env.Now()
	if !s.active {
		gauge(activeDesc, 0)
		return
	}
	gauge(activeDesc, 1)
	gauge(droppedDesc, s.dropped.Late, "late")
	gauge(droppedDesc, s.dropped.Future, "future")
	gauge(droppedDesc, s.dropped.BadSlot, "bad_slot")
	o := s.outlook
	for _, cause := range slices.Concat(causes, []decide.Cause{CatchingUp, Stale}) {
		if cause == o.Cause {
			gauge(causeDesc, 1, string(cause))
		} else {
			gauge(causeDesc, 0, string(cause))
		}
	}
	if !o.LastWindow.IsZero() {
		gauge(lagDesc, now.Sub(o.LastWindow).Seconds())
	}
	// Leave out an old outlook, which would look like a steady fleet.
	if o.LastWindow.IsZero() || len(o.Nodes) == 0 || o.Cause == Stale {
		return
	}
	gauge(imbalanceDesc, o.Imbalance)
	gauge(forecastDesc, o.ForecastImbalance)
	gauge(thresholdDesc, o.Threshold)
	gauge(budgetDesc, o.Budget)
	gauge(neededDesc, float64(o.NodesNeeded))
	for _, a := range o.Accuracy {
		gauge(errorDesc, a.Error, a.Lead)
		gauge(coverageDesc, a.Coverage, a.Lead)
	}
	for _, node := range o.Nodes {
		gauge(nodeLoadDesc, node.Load, node.Name)
		gauge(nodePeakDesc, node.Peak, node.Name)
		gauge(nodeThresholdDesc, node.Threshold, node.Name)
		if node.Capacity > 0 {
			gauge(nodeCapacityDesc, node.Capacity, node.Name)
		}
		if !node.FullAt.IsZero() {
			gauge(nodeFullInDesc, max(node.FullAt.Sub(now).Seconds(), 0), node.Name)
		}
	}
}
