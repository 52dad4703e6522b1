// Package ingest is the stage that brings events in: JSON from the raw topic, HTTP requests and trace
// files all become Arrow batches on the access topic. It also polls the nodes for their samples.
package ingest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/pflag"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	name = "ingest"

	defaultPollInterval = 5 * time.Second
	pingEvery           = 2 * time.Second
)

// Config is ingest's settings.
type Config struct {
	// PollInterval is how often each node is asked for a sample, in real time. Zero means never.
	PollInterval time.Duration
	Tap          TapConfig
}

// Flags binds the settings to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	flags.DurationVar(&c.PollInterval, "poll-interval", defaultPollInterval, "how often each node is asked for its INFO; 0 for never")
	c.Tap.Flags(flags)
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	if c.PollInterval != 0 && c.PollInterval < 10*time.Millisecond {
		return fmt.Errorf("--poll-interval %s: must be 0, or 10ms or more", c.PollInterval)
	}
	return c.Tap.Validate()
}

// Stage is one ingest process. Several share the raw topic as a consumer group.
type Stage struct {
	env     stage.Env
	cfg     Config
	clock   clock.Clock
	metrics metrics

	// writer is the client for all but the raw topic's transactions. It is set once started is closed.
	writer  *kgo.Client
	started chan struct{}
	// polling is set in the one group member that is assigned partition 0 of the raw topic. Only it polls the nodes.
	polling atomic.Bool
	// tapProducer sends the events of all taps. It is nil until the first tap starts.
	tapProducer *events.Producer
	tapDropped  atomic.Uint64
	tapMetrics  tapMetrics
	// bodyBytes bounds the bytes of the HTTP requests in progress.
	bodyBytes *semaphore.Weighted
	// defaultPartition takes the posted events that name no client.
	defaultPartition int32
	// warnings keeps a stream of bad records from flooding the log.
	warnings rate.Sometimes
}

var errJoining = errors.New("joining its consumer group")

// New checks the settings and registers the stage's metrics.
func New(env stage.Env, cfg Config) (*Stage, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	env.Log = env.Log.With("stage", name)
	env.Readiness.Set(name, errJoining)
	return &Stage{
		env: env, cfg: cfg, clock: clock.Real{}, metrics: newMetrics(env.Metrics), tapMetrics: newTapMetrics(env.Metrics),
		bodyBytes: semaphore.NewWeighted(maxInFlightBytes), defaultPartition: rand.Int32N(kafka.MaxPartitions),
		started: make(chan struct{}), warnings: rate.Sometimes{Interval: time.Minute},
	}, nil
}

// Run works until ctx ends, and then returns nil. It waits for a broker that goes away. Call it once.
func (s *Stage) Run(ctx context.Context) (err error) {
	s.writer, err = s.env.Kafka.Client(kafka.ByPartition())
	if err != nil {
		return err
	}
	defer s.writer.Close()
	close(s.started)

	var group sync.WaitGroup
	defer group.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group.Go(func() { s.watchBroker(ctx) })
	group.Go(func() { s.pollNodes(ctx) })
	return s.env.Supervise(name, s.convertRaw)(ctx)
}

// watchBroker marks the process not ready while Kafka is unreachable, so that it gets no requests it could not store.
func (s *Stage) watchBroker(ctx context.Context) {
	for s.clock.Sleep(ctx, pingEvery); ctx.Err() == nil; s.clock.Sleep(ctx, pingEvery) {
		s.env.Readiness.Set(name+"'s broker", s.env.Kafka.Ping(ctx, s.writer))
	}
}
