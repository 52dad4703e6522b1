// Package stage has what every process of the pipeline shares: the [Env] that a stage runs in, logging, and the
// [Service] that runs a process's tasks and serves its API, probes and metrics behind tokens. The stages
// themselves are the packages ingest, analyzer, planner, migrator and proxy.
package stage

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// Env holds a stage's dependencies. The stages in one process share one. The fleet's topics exist before a stage
// is given it.
type Env struct {
	Log     *slog.Logger
	Metrics prometheus.Registerer
	Kafka   kafka.Config
	Control control.Log
	Nodes   store.Dialer
	// Servers opens raw connections to the same nodes, for cluster commands and the tap. It is nil for nodes in
	// memory.
	Servers store.ServerDialer
	// Sentinels reaches the nodes' Sentinels. ConfirmPrimary fails for the address of a server that they
	// may have replaced. Both may be nil where no node has any.
	Sentinels      store.ServerDialer
	ConfirmPrimary func(ctx context.Context, addr string) error
	// Now is the clock that events are timed by. The demo runs it far faster than the wall clock.
	Now func() time.Time
	// SessionTimeout is how long a consumer group waits for a silent member. Zero means the default.
	SessionTimeout time.Duration
	// Readiness is where a stage says why it is not ready. It may be nil.
	Readiness *Readiness
	// Storage is the disk of the embedded broker. It is nil with other brokers.
	Storage Storage
	// HasProxy says that the process also serves Redis clients. See [Env.Supervise].
	HasProxy bool
}
