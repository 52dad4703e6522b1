// Package planner is the Kafka shell around the planner's core. Of all the planners of a fleet, the
// one that their consumer group gives the summaries topic to is active, and the others stand by.
package planner

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/summary"
	"github.com/foreshard/foreshard/internal/threshold"
)

const (
	stageName = "planner"
	// patience bounds each wait for the brokers, so that an outage holds nothing up for long.
	patience   = 5 * time.Second
	retryAfter = time.Second
)

// A Planner is one planner stage. All its methods are safe for concurrent use.
type Planner struct {
	env     stage.Env
	cfg     Config
	metrics *metrics
	agent   []byte // from --load-threshold

	term    atomic.Pointer[term] // nil while standing by
	showing atomic.Pointer[snapshot]

	hotMutex sync.Mutex
	hot      summary.HotKeys
}

// New checks the settings and the files that they name, and registers the stage's metrics.
func New(env stage.Env, cfg Config) (*Planner, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	p := &Planner{env: env, cfg: cfg}
	if cfg.Prime != "" {
		if _, err := os.Stat(cfg.Prime); err != nil {
			return nil, fmt.Errorf("--prime: %w", err)
		}
	}
	if cfg.LoadThreshold != "" {
		var err error
		if p.agent, err = threshold.ReadFile(cfg.LoadThreshold, cfg.Threshold); err != nil {
			return nil, fmt.Errorf("--load-threshold: %w", err)
		}
	}
	p.standBy()
	p.metrics = newMetrics(env.Metrics, p)
	return p, nil
}

// Run plans, or stands by, until ctx ends. It rides out the loss of the brokers.
func (p *Planner) Run(ctx context.Context) error {
	for state := p.env.Control.State(); !state.Created(); state = p.env.Control.Wait(ctx, state, time.Minute) {
		p.env.Readiness.Set(stageName, errors.New("the fleet has not been created yet"))
		if ctx.Err() != nil {
			return nil //nolint:nilerr // being stopped is no failure
		}
	}
	p.env.Readiness.Set(stageName, nil)

	seat := newSeat()
	group, err := p.env.Kafka.Client(append(p.env.Kafka.GroupOptions(stageName, kafka.Summaries, p.env.SessionTimeout),
		kgo.OnPartitionsAssigned(seat.assigned), kgo.OnPartitionsRevoked(seat.revoked), kgo.OnPartitionsLost(seat.revoked))...)
	if err != nil {
		return err
	}
	defer leave(ctx, group)
	// The group only chooses who is active. Where to read from is in the checkpoint.
	group.PauseFetchTopics(p.env.Kafka.Topic(kafka.Summaries))

	for {
		held := seat.wait(ctx)
		if held == nil {
			return nil
		}
		err := p.serve(ctx, held, group)
		p.standBy()
		switch {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // being stopped is no failure
		case errors.As(err, &fatal{}):
			return err
		case held.Err() != nil:
			p.env.Log.Info("standing by: this planner is no longer the active one")
			p.env.Readiness.Set(stageName, nil)
			continue
		}
		p.env.Log.Warn("the planner starts again", "error", err)
		p.env.Readiness.Set(stageName, err)
		select {
		case <-ctx.Done():
		case <-time.After(retryAfter):
		}
	}
}

// fatal marks an error that trying again cannot mend.
type fatal struct{ error }

func (f fatal) Unwrap() error { return f.error }

// leave lets a planner that stands by take over at once, but does not wait long for dead brokers.
func leave(ctx context.Context, group *kgo.Client) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	if group.LeaveGroupContext(ctx) == nil {
		group.Close()
	} else {
		go group.Close()
	}
}

// A seat follows whether the consumer group has made this planner the active one.
type seat struct {
	mutex   sync.Mutex
	held    context.Context // ends when the seat is lost
	release context.CancelFunc
	changed chan struct{}
}

func newSeat() *seat { return &seat{changed: make(chan struct{}, 1)} }

func (s *seat) assigned(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.held == nil && anyOf(partitions) {
		s.held, s.release = context.WithCancel(context.Background())
		select {
		case s.changed <- struct{}{}:
		default:
		}
	}
}

func (s *seat) revoked(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.held != nil && anyOf(partitions) {
		s.release()
		s.held = nil
	}
}

func anyOf(partitions map[string][]int32) bool {
	for _, some := range partitions {
		if len(some) > 0 {
			return true
		}
	}
	return false
}

// wait returns a context that lasts while the seat is held, or nil once ctx has ended.
func (s *seat) wait(ctx context.Context) context.Context {
	for ctx.Err() == nil {
		s.mutex.Lock()
		held := s.held
		s.mutex.Unlock()
		if held != nil {
			return held
		}
		select {
		case <-ctx.Done():
		case <-s.changed:
		}
	}
	return nil
}
