package decide

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Config is how a planner plans. Start from [Defaults]; the flags' help says what each setting means.
type Config struct {
	// Interval is the length of a window. It has no flag here, because other stages share it.
	Interval time.Duration
	// Reactive plans against smoothed recent load and not the forecast. It is the backtest's baseline.
	Reactive bool

	Lead, Horizon time.Duration
	TimeZone      string
	Threshold     threshold.Config

	Churn, ChurnBurst float64
	MoveCost          float64
	Cooldown, Backoff time.Duration
	Pinned            ring.Ranges
	ColdestFirst      bool

	Headroom float64
	Survive  solver.Loss

	FanoutWeight, RackCost, ZoneCost float64
	AffinityHalfLife                 time.Duration
}

// Defaults returns the one set of settings that every figure in docs/planning.md was measured with.
func Defaults() Config {
	return Config{
		TimeZone:  "UTC",
		Threshold: threshold.Config{Start: 1.04, Min: 1.02, Max: 1.10},
		Churn:     0.25, ChurnBurst: 0.75, MoveCost: 0.18,
		Headroom: 0.1, Survive: solver.NoLoss,
		FanoutWeight: 2.8, RackCost: 0.5, ZoneCost: 2,
	}
}

// Flags sets c to the defaults, but for its Interval, and binds the settings to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	d := Defaults()
	flags.DurationVar(&c.Lead, "lead", 0, "how long after its last window a plan takes effect (default: one interval)")
	flags.DurationVar(&c.Horizon, "horizon", 0, "how far ahead to balance, up to 168h (default: 24h, or 7 intervals if longer)")
	flags.StringVar(&c.TimeZone, "time-zone", d.TimeZone, "the time zone whose clock the load follows, such as Europe/Berlin")
	flags.Float64Var(&c.Threshold.Start, "threshold", d.Threshold.Start, "act when a node is forecast to carry this many times its share; learning starts here")
	flags.Float64Var(&c.Threshold.Min, "threshold-min", d.Threshold.Min, "the lowest threshold that may be learned")
	flags.Float64Var(&c.Threshold.Max, "threshold-max", d.Threshold.Max, "the highest threshold that may be learned")
	flags.BoolVar(&c.Threshold.Fixed, "threshold-fixed", false, "keep --threshold as given, and learn nothing")
	flags.Float64Var(&c.Churn, "churn", d.Churn, "the part of all keys that plans may move per day")
	flags.Float64Var(&c.ChurnBurst, "churn-burst", d.ChurnBurst, "how much unused churn is saved up, to be spent at once")
	flags.Float64Var(&c.MoveCost, "move-cost", d.MoveCost, "the imbalance that moving all keys would have to remove; higher moves less")
	flags.DurationVar(&c.Cooldown, "cooldown", 0, "how long a slot stays put after a move (default: 5 intervals, or 1h if shorter)")
	flags.DurationVar(&c.Backoff, "backoff", 0, "how long a slot is left alone after an aborted move, doubling each time (default: 10 intervals)")
	flags.TextVar(&c.Pinned, "pin", ring.Ranges(nil), "`slots` that no plan may move, such as 0-99,512")
	flags.BoolVar(&c.ColdestFirst, "coldest-first", false, "shed a busy node's slots strictly coldest first")
	flags.Float64Var(&c.Headroom, "headroom", d.Headroom, "the part of each node's capacity to keep free")
	flags.StringVar((*string)(&c.Survive), "survive", string(d.Survive), "keep within capacity after the loss of any one node or zone: none, node or zone")
	flags.Float64Var(&c.FanoutWeight, "fanout-weight", d.FanoutWeight, "how much keeping related keys together counts beside balance; 0 ignores it")
	flags.Float64Var(&c.RackCost, "rack-cost", d.RackCost, "what a request pays for each further rack, where a further node costs 1")
	flags.Float64Var(&c.ZoneCost, "zone-cost", d.ZoneCost, "what a request pays for each further zone, where a further node costs 1")
	flags.DurationVar(&c.AffinityHalfLife, "affinity-half-life", 0, "how fast it is forgotten which keys go together (default: 24h, or 20 intervals if longer)")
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

// Resolved returns c with the durations that default to some number of intervals filled in.
func (c Config) Resolved() Config {
	c.Lead = cmp.Or(c.Lead, c.Interval)
	c.Horizon = cmp.Or(c.Horizon, max(day, 7*c.Interval))
	c.Cooldown = cmp.Or(c.Cooldown, min(5*c.Interval, time.Hour))
	c.Backoff = cmp.Or(c.Backoff, 10*c.Interval)
	c.AffinityHalfLife = cmp.Or(c.AffinityHalfLife, max(day, 20*c.Interval))
	return c
}
