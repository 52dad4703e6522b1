package decide

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/schedule"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Config is how a planner plans. Start from [Defaults]; the help of the planner's flags says what each setting means.
type Config struct {
	// Interval is the length of a window.
	Interval time.Duration
	// Reactive plans against smoothed recent load and not the forecast. It is the backtest's baseline.
	Reactive bool
	// Balance is the resources to even out.
	Balance resource.Set

	Lead, Horizon time.Duration
	TimeZone      string
	Threshold     threshold.Config

	Churn, ChurnBurst float64
	MoveCost          float64
	Cooldown, Backoff time.Duration
	Pinned            ring.Ranges
	ColdestFirst      bool
	MoveWindow        schedule.Weekly

	Headroom float64
	Survive  solver.Loss

	FanoutWeight, RackCost, ZoneCost float64
	AffinityHalfLife                 time.Duration

	// unchangeable is the part of the horizon in which no further plan can begin.
	unchangeable time.Duration
}

// Defaults returns the one set of settings that every figure in docs/planning.md was measured with.
func Defaults() Config {
	return Config{
		Balance:   resource.All(),
		TimeZone:  "UTC",
		Threshold: threshold.Config{Start: 1.04, Min: 1.02, Max: 1.10},
		Churn:     0.25, ChurnBurst: 0.75, MoveCost: 0.18,
		Headroom: 0.1, Survive: solver.NoLoss,
		FanoutWeight: 2.8, RackCost: 0.5, ZoneCost: 2,
	}
}

const (
	day  = 24 * time.Hour
	week = 7 * day
)

// Validate reports every setting that cannot work.
func (c Config) Validate() error {
	var problems []error
	check := func(ok bool, format string, args ...any) {
		if !ok {
			problems = append(problems, fmt.Errorf(format, args...))
		}
	}
	check(c.Interval >= 250*time.Millisecond && c.Interval <= day, "--interval %s must be from 250ms to 24h", c.Interval)
	check(len(c.Balance) > 0, "--balance must name a resource")
	check(c.Lead >= 0 && c.Lead <= week, "--lead %s must be from 0 to 168h", c.Lead)
	check(c.Horizon == 0 || c.Horizon >= c.Interval && c.Horizon <= week, "--horizon %s must be from one --interval to 168h", c.Horizon)
	check(c.Headroom >= 0 && c.Headroom < 1, "--headroom %v must be at least 0 and below 1", c.Headroom)
	check(slices.Contains([]solver.Loss{solver.NoLoss, solver.NodeLoss, solver.ZoneLoss}, c.Survive), "--survive %q must be none, node or zone", c.Survive)
	_, err := time.LoadLocation(c.TimeZone)
	check(err == nil, "--time-zone %q is not known here: use a name such as UTC or Europe/Berlin", c.TimeZone)
	for _, s := range []struct {
		flag  string
		value float64
	}{
		{"churn", c.Churn}, {"churn-burst", c.ChurnBurst}, {"move-cost", c.MoveCost},
		{"fanout-weight", c.FanoutWeight}, {"rack-cost", c.RackCost}, {"zone-cost", c.ZoneCost},
		{"cooldown", float64(c.Cooldown)}, {"backoff", float64(c.Backoff)}, {"affinity-half-life", float64(c.AffinityHalfLife)},
	} {
		check(s.value >= 0 && !math.IsInf(s.value, 0), "--%s must be zero or a positive number", s.flag)
	}
	return errors.Join(append(problems, c.Threshold.Validate())...)
}

// LossToSurvive returns Survive for a ring, and no loss for any other kind of fleet. Only on a ring
// do a lost node's slots go to the other nodes: in a cluster a replica takes over, and a watched
// fleet fails over in a way that Foreshard does not know.
func (c Config) LossToSurvive(kind control.FleetKind) solver.Loss {
	if kind != control.Ring {
		return solver.NoLoss
	}
	return c.Survive
}

// Resolved returns c with the durations that default to some number of intervals filled in.
func (c Config) Resolved() Config {
	c.Lead = cmp.Or(c.Lead, c.Interval)
	c.Horizon = cmp.Or(c.Horizon, max(day, 7*c.Interval))
	c.Cooldown = cmp.Or(c.Cooldown, min(5*c.Interval, time.Hour))
	c.Backoff = cmp.Or(c.Backoff, 10*c.Interval)
	c.AffinityHalfLife = cmp.Or(c.AffinityHalfLife, max(day, 20*c.Interval))
	return c
}
