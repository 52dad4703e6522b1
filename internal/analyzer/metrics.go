package analyzer

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
)

type metrics struct {
	events, summaries, deadLetters prometheus.Counter
	late, future, badSlot          prometheus.Counter
	lostRecords                    prometheus.Counter
	partitions, lag, rawWaiting    prometheus.Gauge
}

func newMetrics(registerer prometheus.Registerer) metrics {
	factory := promauto.With(registerer)
	opts := func(name, help string) prometheus.Opts {
		return prometheus.Opts{Namespace: "foreshard", Subsystem: "analyzer", Name: name, Help: help}
	}
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts(opts(name, help)))
	}
	gauge := func(name, help string) prometheus.Gauge {
		return factory.NewGauge(prometheus.GaugeOpts(opts(name, help)))
	}
	dropped := factory.NewCounterVec(
		prometheus.CounterOpts(opts("dropped_events_total", "Events that are in no window, weighted by their counts.")), []string{"reason"})
	return metrics{
		events:      counter("events_total", "Events added to a window, weighted by their counts."),
		summaries:   counter("summaries_total", "Summaries of windows that were published."),
		deadLetters: counter("dead_letters_total", "Records of the access topic that could not be read."),
		late:        dropped.WithLabelValues("late"),
		future:      dropped.WithLabelValues("future"),
		badSlot:     dropped.WithLabelValues("bad_slot"),
		lostRecords: counter("lost_records_total", "Records of the access topic that retention deleted while they were still to be read."),
		rawWaiting:  gauge("raw_waiting_records", "Records of the raw topic that windows are waiting for."),
		partitions:  gauge("partitions", "Partitions of the access topic that this analyzer reads."),
		lag:         gauge("lag_records", "Records that this analyzer has yet to read."),
	}
}

func (m metrics) addDropped(before, after summary.Dropped) {
	m.late.Add(after.Late - before.Late)
	m.future.Add(after.Future - before.Future)
	m.badSlot.Add(after.BadSlot - before.BadSlot)
}
