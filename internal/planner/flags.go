package planner

import (
	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/schedule"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Flags binds the settings to flags. It leaves out --interval if another stage has added it.
func (c *Config) Flags(flags *pflag.FlagSet) {
	d := Defaults()
	DecisionFlags(flags, &c.Config)
	c.Interval = d.Interval
	if flags.Lookup("interval") == nil {
		flags.DurationVar(&c.Interval, "interval", d.Interval, "the length of a window; analyzers and planners must agree on it")
	}
	flags.StringVar((*string)(&c.Mode), "mode", string(d.Mode), "what becomes of a plan: advise only publishes it, approve waits for an operator, auto carries it out")
	flags.StringVar(&c.Prime, "prime", "", "a trace `file` to learn from, if the planner has no checkpoint")
	c.PrimeReading.Flags(flags)
	flags.StringVar(&c.PrimeTopic, "prime-topic", "", "a `topic` of past events to learn from, if the planner has no checkpoint")
	flags.StringVar(&c.LoadThreshold, "load-threshold", "", "a `file` from backtest --save-threshold to start the threshold from, if the planner has no checkpoint")
	flags.DurationVar(&c.CheckpointEvery, "checkpoint-every", d.CheckpointEvery, "how often to store what the planner has learned; a large state is stored less often")
	flags.StringVar(&c.Webhook, "webhook", "", "post each plan's proposal, start, outcome and failure to this `URL`, as Slack takes them; prefer FORESHARD_WEBHOOK, which ps does not show")
}

// DecisionFlags binds the settings of the deciding core, except its Interval, to flags, and sets them
// to their defaults. The backtest shares them.
func DecisionFlags(flags *pflag.FlagSet, c *decide.Config) {
	d := decide.Defaults()
	flags.TextVar(&c.Balance, "balance", d.Balance, "the `resources` to even out: all, or some of requests, cpu, network, memory and writes (bytes written)")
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
	flags.TextVar(&c.MoveWindow, "move-window", schedule.Weekly{}, "the `times` at which automatic moves may run, in --time-zone, such as \"Mon-Fri 01:00-05:00, Sat,Sun 00:00-24:00\" (default: always)")
	flags.BoolVar(&c.ColdestFirst, "coldest-first", false, "shed a busy node's slots strictly coldest first")
	flags.Float64Var(&c.Headroom, "headroom", d.Headroom, "the part of each node's capacity to keep free")
	flags.StringVar((*string)(&c.Survive), "survive", string(d.Survive), "on a ring, keep within capacity after the loss of any one node or zone: none, node or zone")
	flags.Float64Var(&c.FanoutWeight, "fanout-weight", d.FanoutWeight, "how much keeping related keys together counts beside balance; 0 ignores it")
	flags.Float64Var(&c.RackCost, "rack-cost", d.RackCost, "what a request pays for each further rack, where a further node costs 1")
	flags.Float64Var(&c.ZoneCost, "zone-cost", d.ZoneCost, "what a request pays for each further zone, where a further node costs 1")
	flags.DurationVar(&c.AffinityHalfLife, "affinity-half-life", 0, "how fast it is forgotten which keys go together (default: 24h, or 20 intervals if longer)")
}
