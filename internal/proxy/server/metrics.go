package server

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	commands, dropped prometheus.Counter
	unsent, unknown   prometheus.Counter
	held              prometheus.Histogram
}

func newMetrics(registry prometheus.Registerer, clients, blocked *atomic.Int64) metrics {
	factory := promauto.With(registry)
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "foreshard_proxy_clients", Help: "Open client connections."},
		func() float64 { return float64(clients.Load()) })
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "foreshard_proxy_blocked_clients", Help: "Clients that wait in a blocking command."},
		func() float64 { return float64(blocked.Load()) })
	failures := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "foreshard_proxy_failures_total",
		Help: "Commands that no node answered: unsent ones did not run, unknown ones may have.",
	}, []string{"outcome"})
	return metrics{
		commands: factory.NewCounter(prometheus.CounterOpts{Name: "foreshard_proxy_commands_total", Help: "Commands read from clients."}),
		dropped:  factory.NewCounter(prometheus.CounterOpts{Name: "foreshard_proxy_slow_clients_total", Help: "Clients dropped for not reading."}),
		unsent:   failures.WithLabelValues("unsent"),
		unknown:  failures.WithLabelValues("unknown"),
		held: factory.NewHistogram(prometheus.HistogramOpts{
			Name: "foreshard_proxy_hold_seconds", Help: "How long commands waited for a frozen slot.",
			Buckets: prometheus.ExponentialBuckets(0.001, 2, 13),
		}),
	}
}
