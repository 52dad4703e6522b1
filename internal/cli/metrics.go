package cli

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/stage"
)

// labelMetrics puts the fleet's name on every metric that is registered from now on, so that alerts tell
// fleets apart however they are scraped. It adds the metrics that all processes have.
func labelMetrics(env *stage.Env, command string) {
	env.Metrics = prometheus.WrapRegistererWith(prometheus.Labels{"fleet": env.Kafka.Fleet}, env.Metrics)
	factory := promauto.With(prometheus.WrapRegistererWith(prometheus.Labels{"stage": command}, env.Metrics))
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "foreshard_ready", Help: "1 if /ready answers 200."}, func() float64 {
		if env.Readiness.Err() != nil {
			return 0
		}
		return 1
	})
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "foreshard_epoch", Help: "The epoch that this process has read the control log to."},
		func() float64 { return float64(env.Control.State().Epoch) })
}
