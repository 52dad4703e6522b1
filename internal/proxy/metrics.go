package proxy

import (
	"errors"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/resp"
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

// unanswered marks the failure of a command that was sent, and so must not be retried blindly.
type unanswered struct{ error }

// failure counts an error and returns it as a reply. Clients may retry a TRYAGAIN by themselves.
func (m *metrics) failure(cause error) []byte {
	if refusal, ok := cause.(resp.Error); ok { //nolint:errorlint // a wrapped one is about the proxy's own command
		return resp.AppendError(nil, string(refusal))
	}
	if errors.As(cause, &unanswered{}) {
		m.unknown.Inc()
		return resp.AppendError(nil, "ERR the command may or may not have run: "+cause.Error())
	}
	m.unsent.Inc()
	return resp.AppendError(nil, "TRYAGAIN the command did not run: "+cause.Error())
}
