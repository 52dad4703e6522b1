// Package migrator is the Kafka shell around the migrator's core. Migrators form a consumer
// group on the plans topic, and each serves the source nodes that its partitions stand for.
package migrator

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/stage"
)

const name = "migrator"

var errJoining = errors.New("joining its consumer group")

// A Stage is one migrator.
type Stage struct {
	env   stage.Env
	cfg   Config
	meter *meter
	// partitions has a bit for each partition of the plans topic that this migrator holds.
	partitions atomic.Uint64
}

// New checks the settings and registers the stage's metrics.
func New(env stage.Env, cfg Config) (*Stage, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	cfg.Quiet = max(3*cfg.Shadow, preflight.MinQuiet)
	s := &Stage{env: env, cfg: cfg}
	s.meter = newMeter(env.Metrics, s.nodesServed)
	env.Readiness.Set(name, errJoining)
	return s, nil
}

// Run carries out moves until ctx ends, or with UntilIdle until none is pending.
func (s *Stage) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	graceful, endGrace := kafka.WithGrace(ctx)
	defer endGrace()
	group, err := s.env.Kafka.Client(append(s.env.Kafka.GroupOptions(name, kafka.Plans, s.env.SessionTimeout),
		kgo.WithContext(graceful),
		// Neighbouring partitions go to different members, so that even a few nodes are shared.
		kgo.Balancers(kgo.RoundRobinBalancer()),
		kgo.OnPartitionsAssigned(s.assigned),
		kgo.OnPartitionsLost(func(context.Context, *kgo.Client, map[string][]int32) { s.partitions.Store(0) }),
	)...)
	if err != nil {
		return err
	}
	defer group.Close()
	refused := make(chan error, 1)
	go func() {
		defer stop()
		refused <- consume(ctx, group)
	}()

	worker := claims.NewWorker(s.cfg.Config, claims.World{
		Name: process.Name(name), Control: s.env.Control, Nodes: s.env.Nodes, Servers: s.env.Servers, Clock: clock.Real{},
		Log: s.env.Log, Meter: s.meter, Serves: s.serves, Redact: s.env.Kafka.Redaction.Name, RecentReads: s.recentReads(group),
		ConfirmPrimary: s.env.ConfirmPrimary,
	})
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if state := control.AwaitFleet(ctx, s.env.Control); state.Created() {
			worker.Run(ctx, executorFor(state.Kind(), worker))
		}
	}()

	if s.cfg.UntilIdle {
		err = s.awaitIdle(ctx)
		stop()
	}
	<-ctx.Done()
	select {
	case <-stopped:
	case <-time.After(s.cfg.FreezeTimeout): // a freeze that waits for Kafka is the others' to abort
	}
	return cmp.Or(<-refused, err)
}

// assigned takes the whole assignment. What a rebalance revokes is kept until then, so that a
// move which stays with this migrator is not disturbed.
func (s *Stage) assigned(_ context.Context, _ *kgo.Client, assignment map[string][]int32) {
	var held uint64
	for _, partition := range assignment[s.env.Kafka.Topic(kafka.Plans)] {
		held |= 1 << partition
	}
	s.partitions.Store(held)
	s.env.Readiness.Set(name, nil)
}

func (s *Stage) serves(node int) bool {
	return s.partitions.Load()&(1<<(node%kafka.PlanPartitions)) != 0
}

func (s *Stage) nodesServed() (count int) {
	for node := range s.env.Control.State().Nodes {
		if s.serves(node) {
			count++
		}
	}
	return count
}

// consume keeps the group's lag at zero. It acts on nothing: a plan counts once the control log has it.
// It fails if the brokers will never let this migrator join.
func consume(ctx context.Context, group *kgo.Client) error {
	for ctx.Err() == nil {
		fetches := group.PollFetches(ctx)
		if err := kafka.SettingsError(fetches.Err()); err != nil {
			return err
		}
		if fetches.NumRecords() > 0 {
			_ = group.CommitUncommittedOffsets(ctx) // the next commit covers a failed one
		}
	}
	return nil
}
