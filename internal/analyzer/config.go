package analyzer

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	defaultInterval = time.Minute
	// minLateness covers a producer's linger and the network delay to the broker.
	minLateness = 400 * time.Millisecond
)

// Config is the analyzer's settings.
type Config struct {
	// Interval is the length of a window. The planner's must be the same.
	Interval time.Duration
	// Lateness is how long after its end a window still takes events. Zero means a quarter of Interval.
	Lateness time.Duration
}

// Flags binds the settings to flags. If the set has --interval already, the caller fills in Interval.
func (c *Config) Flags(flags *pflag.FlagSet) {
	if flags.Lookup("interval") == nil {
		flags.DurationVar(&c.Interval, "interval", defaultInterval, "length of a window, the same for analyzers and planner")
	}
	flags.DurationVar(&c.Lateness, "lateness", 0, "how long after its end a window still takes events (default a quarter of --interval)")
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error { return c.windowConfig(ring.Space{}).Validate() }

func (c Config) windowConfig(space ring.Space) aggregate.Config {
	if c.Lateness == 0 {
		c.Lateness = max(c.Interval/4, min(minLateness, 10*c.Interval))
	}
	return aggregate.Config{Space: space, Interval: c.Interval, Lateness: c.Lateness}
}
