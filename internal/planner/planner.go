// Package planner is the Kafka shell around the planner's core. Of all the planners of a fleet, the
// one that their consumer group gives the summaries topic to is active, and the others stand by.
package planner

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/internal/stage"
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
	picture atomic.Pointer[picture]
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
		p.agent, err = threshold.ReadFile(cfg.LoadThreshold, cfg.Threshold)
		if err != nil {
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
			return nil
		}
	}
	p.env.Readiness.Set(stageName, nil)

	graceful, cancel := kafka.WithGrace(ctx)
	defer cancel()
	seat := newSeat()
	group, err := p.env.Kafka.Client(append(p.env.Kafka.GroupOptions(stageName, kafka.Summaries, p.env.SessionTimeout), kgo.WithContext(graceful),
		kgo.OnPartitionsAssigned(seat.assigned), kgo.OnPartitionsRevoked(seat.revoked), kgo.OnPartitionsLost(seat.revoked))...)
	if err != nil {
		return err
	}
	defer group.Close()
	// The group only chooses who is active. Where to read from is in the checkpoint.
	group.PauseFetchTopics(p.env.Kafka.Topic(kafka.Summaries))

	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return p.metrics.fleet.Follow(ctx, func() bool { return p.showing.Load().active }) })
	tasks.Go(func() error { return watchGroup(ctx, group) })
	tasks.Go(func() error { return p.takeTurns(ctx, seat, group) })
	return tasks.Wait()
}

// watchGroup returns early only if the brokers refuse this member for good.
func watchGroup(ctx context.Context, group *kgo.Client) error {
	for ctx.Err() == nil {
		for _, failed := range group.PollFetches(ctx).Errors() {
			if err := kafka.Misconfigured(failed.Err); err != nil {
				return err
			}
		}
	}
	return nil
}

// takeTurns serves a term whenever the seat is held.
func (p *Planner) takeTurns(ctx context.Context, seat *seat, group *kgo.Client) error {
	for held := seat.wait(ctx); held != nil; held = seat.wait(ctx) {
		err := p.serve(ctx, held, group)
		p.standBy()
		switch {
		case ctx.Err() != nil:
		case held.Err() != nil:
			p.env.Log.Info("standing by: this planner is no longer the active one")
			p.env.Readiness.Set(stageName, nil)
		case errors.As(err, &fatal{}):
			return err
		case kafka.Misconfigured(err) != nil:
			return kafka.Misconfigured(err)
		default:
			p.env.Log.Warn("the planner starts again", "error", err)
			p.env.Readiness.Set(stageName, err)
			select {
			case <-ctx.Done():
			case <-time.After(retryAfter):
			}
		}
	}
	return nil
}

// fatal marks an error that trying again cannot mend.
type fatal struct{ error }

func (f fatal) Unwrap() error { return f.error }
