// Package backtest replays a trace through the analyzer, the planner and control.Apply,
// and scores what each policy would have done. It decides nothing itself: it only stands in for
// the clock, and for migrators whose moves take a fixed time.
package backtest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate/replay"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Config describes the fleet to simulate.
type Config struct {
	Nodes, Slots int
	// Hashing is the fleet's. Members, if set, are its nodes, and else it has so many Nodes of equal weight.
	Hashing ring.Hashing
	Members []control.Node
	// Capacity is each node's, in accesses per second. Zero means not stated.
	Capacity float64
	// Limits has each node's capacity in the other resources.
	Limits control.Capacity
	// ScoreFrom is the part of the windows that are learned from but not scored.
	ScoreFrom float64
	Planner   decide.Config
	// FixedThresholds each add a policy: predictive, with that threshold and no learning.
	FixedThresholds []float64
	// Agent, if set, is the stored state that the predictive policy's threshold agent starts from.
	Agent []byte
	// Progress, if set, is told the end of each window as it is done.
	Progress func(time.Time)
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	switch {
	case c.Nodes < 2 || c.Nodes > ring.MaxNodes:
		return fmt.Errorf("--nodes %d must be from 2 to %d", c.Nodes, ring.MaxNodes)
	case !(c.ScoreFrom >= 0 && c.ScoreFrom < 1):
		return fmt.Errorf("--score-from %v must be at least 0 and below 1: 0.5 scores the second half", c.ScoreFrom)
	case !(c.Capacity >= 0 && c.Capacity < 1e18):
		return fmt.Errorf("--capacity %v must be a positive number of accesses per second", c.Capacity)
	case (c.Planner.Survive == solver.NodeLoss || c.Planner.Survive == solver.ZoneLoss) && c.Capacity == 0:
		return fmt.Errorf("--survive %s needs --capacity", c.Planner.Survive)
	case slices.ContainsFunc(c.FixedThresholds, func(t float64) bool { return !(t >= 1 && t < 1e18) }):
		return fmt.Errorf("--compare-thresholds %v must each be 1 or more", c.FixedThresholds)
	}
	if _, err := ring.NewSpace(c.Slots); err != nil {
		return fmt.Errorf("--slot-count: %w", err)
	}
	return c.Planner.Validate()
}

func (c Config) limits() control.Capacity {
	c.Limits.Requests = c.Capacity
	return c.Limits
}

func (c Config) fleet() (*control.State, error) {
	fleet := control.Fleet{ID: "backtest", Slots: c.Slots, Hashing: c.Hashing}
	for n := range c.Nodes {
		name := fmt.Sprint("node", n+1)
		node := control.Node{Name: name, Addr: name + ":6379"}
		if c.Members != nil {
			node = c.Members[n]
		}
		node.Capacity = c.limits()
		if node.Capacity != (control.Capacity{}) { // all bear the same, whatever their weights
			node.Weight = 1
		}
		fleet.Nodes = append(fleet.Nodes, node)
	}
	return control.Apply(&control.State{}, 0, control.Create(fleet))
}

// ErrNoEvents is the error for a trace that has nothing to score.
var ErrNoEvents = errors.New("there are no accesses to score")

// Run replays a trace. One in time order is streamed. Otherwise it is read again, to be sorted.
func Run(ctx context.Context, cfg Config, recorded replay.Events) (*Result, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	result, err := replayInOrder(ctx, cfg, recorded)
	if errors.Is(err, replay.ErrOutOfOrder) {
		return replayInOrder(ctx, cfg, trace.Sorted(recorded))
	}
	return result, err
}
