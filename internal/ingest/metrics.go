package ingest

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	fromRaw, fromHTTP, deadLetters   prometheus.Counter
	samples, failedSamples           prometheus.Counter
	requests                         *prometheus.CounterVec
	nodeUp, nodeLatency, nodeDemoted *prometheus.GaugeVec
}

func newMetrics(registerer prometheus.Registerer) metrics {
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		opts := prometheus.CounterOpts{Namespace: "foreshard", Subsystem: "ingest", Name: name, Help: help}
		return promauto.With(registerer).NewCounterVec(opts, labels)
	}
	byNode := func(name, help string) *prometheus.GaugeVec {
		opts := prometheus.GaugeOpts{Namespace: "foreshard", Subsystem: "ingest", Name: name, Help: help}
		return promauto.With(registerer).NewGaugeVec(opts, []string{"node"})
	}
	events := counters("events_total", "Events written to the access topic.", "source")
	samples := counters("samples_total", "Polls of a node.", "outcome")
	requests := counters("requests_total", "HTTP requests that posted events.", "code")
	for _, code := range []string{"200", "400", "429", "503"} {
		requests.WithLabelValues(code)
	}
	return metrics{
		fromRaw:       events.WithLabelValues("raw"),
		fromHTTP:      events.WithLabelValues("http"),
		deadLetters:   counters("dead_letters_total", "Records of the raw topic that could not be read.").WithLabelValues(),
		samples:       samples.WithLabelValues("ok"),
		failedSamples: samples.WithLabelValues("failed"),
		requests:      requests,
		nodeUp:        byNode("node_up", "1 if a node answered its last poll."),
		nodeDemoted:   byNode("node_is_replica", "1 if a standalone node was a replica at its last poll."),
		nodeLatency:   byNode("node_round_trip_seconds", "How long a node took to answer at its last poll."),
	}
}

func (m metrics) observePoll(node string, roundTrip time.Duration, err error) {
	if err != nil {
		m.nodeUp.WithLabelValues(node).Set(0)
		m.nodeDemoted.DeleteLabelValues(node)
		m.nodeLatency.DeleteLabelValues(node)
		return
	}
	m.nodeUp.WithLabelValues(node).Set(1)
	m.nodeLatency.WithLabelValues(node).Set(roundTrip.Seconds())
}

func (m metrics) observeRole(node string, demoted bool) {
	value := 0.0
	if demoted {
		value = 1
	}
	m.nodeDemoted.WithLabelValues(node).Set(value)
}

// forget deletes the gauges of a node that has left, or that another process polls now.
func (m metrics) forget(node string) {
	m.nodeUp.DeleteLabelValues(node)
	m.nodeDemoted.DeleteLabelValues(node)
	m.nodeLatency.DeleteLabelValues(node)
}
