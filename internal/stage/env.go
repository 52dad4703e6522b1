// Package stage holds what the pipeline's stages are given to run with. Each stage is a package below it:
// a thin Kafka shell around a deterministic core.
package stage

import (
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// Env is a stage's view of the world. Several stages in one process share one.
// The fleet's topics exist before a stage is given it.
type Env struct {
	Log     *slog.Logger
	Metrics prometheus.Registerer
	Kafka   kafka.Config
	Control control.Log
	Nodes   store.Dialer
	// Servers reaches the same nodes, for a cluster and for the tap. It is nil if they are not real.
	Servers store.ServerDialer
	// Now is the clock that events are timed by. The demo runs it far faster than the wall clock.
	Now func() time.Time
	// SessionTimeout is how long a consumer group waits for a silent member. Zero means the default.
	SessionTimeout time.Duration
	// Readiness is where a stage says why it is not ready. It may be nil.
	Readiness *Readiness
}
