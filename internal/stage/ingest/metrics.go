package ingest

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	fromRaw, fromHTTP, deadLetters prometheus.Counter
	samples, failedSamples         prometheus.Counter
	requests                       *prometheus.CounterVec
}

func newMetrics(registerer prometheus.Registerer) metrics {
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		opts := prometheus.CounterOpts{Namespace: "foreshard", Subsystem: "ingest", Name: name, Help: help}
		return promauto.With(registerer).NewCounterVec(opts, labels)
	}
	events := counters("events_total", "Events written to the access topic.", "source")
	samples := counters("samples_total", "Polls of a node.", "result")
	return metrics{
		fromRaw:       events.WithLabelValues("raw"),
		fromHTTP:      events.WithLabelValues("http"),
		deadLetters:   counters("dead_letters_total", "Records of the raw topic that could not be read.").WithLabelValues(),
		samples:       samples.WithLabelValues("ok"),
		failedSamples: samples.WithLabelValues("failed"),
		requests:      counters("requests_total", "HTTP requests that posted events.", "code"),
	}
}
