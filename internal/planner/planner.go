// Package planner is the stage that feeds summaries and samples from Kafka to package decide, and proposes or
// approves its plans. The planner that the consumer group assigns the summaries topic to is active, and the
// others stand by.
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

	"github.com/foreshard/foreshard/internal/admin/webhook"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/internal/stage"
)

const (
	stageName = "planner"
	// brokerTimeout bounds each wait for the brokers, so that an outage holds nothing up for long.
	brokerTimeout = 5 * time.Second
	retryAfter    = time.Second
)

// A Planner is one planner stage. All its methods are safe for concurrent use.
type Planner struct {
	env            stage.Env
	cfg            Config
	metrics        *metrics
	webhook        *webhook.Notifier
	savedThreshold []byte // from --load-threshold

	term      atomic.Pointer[term] // nil while standing by
	shown     atomic.Pointer[shownState]
	shownHeat atomic.Pointer[shownHeat]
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
		p.savedThreshold, err = threshold.ReadFile(cfg.LoadThreshold, cfg.Threshold)
		if err != nil {
			return nil, fmt.Errorf("--load-threshold: %w", err)
		}
	}
	p.standBy()
	p.metrics = newMetrics(env.Metrics, p)
	p.webhook = webhook.New(env, cfg.Webhook, p.webhookView)
	return p, nil
}

// Run plans, or stands by, until ctx ends. It keeps retrying while the brokers are unreachable.
func (p *Planner) Run(ctx context.Context) error {
	if !p.env.Control.State().Created() {
		p.env.Readiness.Set(stageName, errors.New("the fleet has not been created yet"))
	}
	if !control.AwaitFleet(ctx, p.env.Control).Created() {
		return nil
	}
	p.env.Readiness.Set(stageName, nil)

	graceful, cancel := kafka.WithGrace(ctx)
	defer cancel()
	leader := newLeadership()
	group, err := p.env.Kafka.Client(append(p.env.Kafka.GroupOptions(stageName, kafka.Summaries, p.env.SessionTimeout), kgo.WithContext(graceful),
		kgo.OnPartitionsAssigned(leader.assigned), kgo.OnPartitionsRevoked(leader.revoked), kgo.OnPartitionsLost(leader.revoked))...)
	if err != nil {
		return err
	}
	defer group.Close()
	// The group only chooses who is active. Where to read from is in the checkpoint.
	group.PauseFetchTopics(p.env.Kafka.Topic(kafka.Summaries))

	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return p.metrics.fleet.Follow(ctx, func() bool { return p.shown.Load().active }) })
	tasks.Go(func() error { return p.webhook.Run(ctx) })
	tasks.Go(func() error { return watchGroup(ctx, group) })
	tasks.Go(func() error { return p.runTerms(ctx, leader, group) })
	return tasks.Wait()
}

// watchGroup polls the consumer group. It returns early only if the brokers reject this member permanently.
func watchGroup(ctx context.Context, group *kgo.Client) error {
	for ctx.Err() == nil {
		for _, failed := range group.PollFetches(ctx).Errors() {
			if err := kafka.SettingsError(failed.Err); err != nil {
				return err
			}
		}
	}
	return nil
}

// runTerms runs a term each time this planner becomes the active one, and restarts it after an error.
func (p *Planner) runTerms(ctx context.Context, leader *leadership, group *kgo.Client) error {
	for active := leader.wait(ctx); active != nil; active = leader.wait(ctx) {
		err := p.serve(ctx, active, group)
		p.standBy()
		switch {
		case ctx.Err() != nil:
		case active.Err() != nil:
			p.env.Log.Info("standing by: this planner is no longer the active one")
			p.env.Readiness.Set(stageName, nil)
		case errors.As(err, &fatalError{}):
			return err
		case kafka.SettingsError(err) != nil:
			return kafka.SettingsError(err)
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

// fatalError marks an error that a retry cannot fix.
type fatalError struct{ error }

func (f fatalError) Unwrap() error { return f.error }
