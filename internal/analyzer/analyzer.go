// Package analyzer is the stage that reads the access topic and publishes summaries and hot keys.
// Several share the topic's partitions as a consumer group.
//
// It publishes a window's summary, and only then commits a checkpoint that lies past the window. A partition's
// next owner rebuilds its open windows from the checkpoint, and at worst repeats a summary,
// which readers ignore. So no event is lost or counted twice, and no transaction is needed.
package analyzer

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage"
)

const name = "analyzer"

// Stage is one analyzer.
type Stage struct {
	env     stage.Env
	cfg     Config
	metrics metrics
}

// New checks the settings and registers the stage's metrics.
func New(env stage.Env, cfg Config) (*Stage, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	env.Log = env.Log.With("stage", name)
	env.Readiness.Set(name, errJoining)
	return &Stage{env: env, cfg: cfg, metrics: newMetrics(env.Metrics)}, nil
}

var (
	errJoining  = errors.New("joining its consumer group")
	errNewSpace = errors.New("the fleet has other slots than were assumed")
)

// Run works until ctx ends, and then returns nil. It waits for a broker that goes away or fails to write.
func (s *Stage) Run(ctx context.Context) error {
	for {
		// Until the fleet is created the default slots are assumed, so an analyzer can run without a planner.
		err := s.runMember(ctx, s.env.Control.State().Space())
		if ctx.Err() != nil {
			return nil //nolint:nilerr // stopping may cut a step short, and the next run repeats that step
		}
		switch {
		case errors.Is(err, errNewSpace):
		case errors.As(err, new(*kafka.WriteError)) && kafka.SettingsError(err) == nil:
			// A new member rebuilds from the checkpoints whatever was not published.
			s.env.Log.Warn("cannot publish: trying again", "error", err)
			s.env.Readiness.Set(name, err)
			clock.Real{}.Sleep(ctx, time.Second)
		default:
			return cmp.Or(kafka.SettingsError(err), err)
		}
	}
}
