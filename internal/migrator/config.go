package migrator

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/migrator/claims"
)

// Config holds the stage's settings. Start from [Defaults], or from Flags.
type Config struct {
	claims.Config
	// UntilIdle ends the stage once no move is pending.
	UntilIdle bool
}

// Defaults returns the settings of a migrator that is given no flags.
func Defaults() Config { return Config{Config: claims.Defaults()} }

// Flags binds all the settings but UntilIdle to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	d := Defaults()
	flags.DurationVar(&c.Shadow, "shadow", d.Shadow, "the least time for which a complete copy is mirrored and checked before the switch")
	flags.DurationVar(&c.Grace, "grace", d.Grace, "how long after its switch a move can be rolled back")
	flags.DurationVar(&c.FreezeTimeout, "freeze-timeout", d.FreezeTimeout, "how long a freeze may last before the move is aborted; keep it below the clients' timeouts")
	flags.DurationVar(&c.FenceWait, "fence-wait", d.FenceWait, "how long a router has to notice a freeze before its connection is killed")
	flags.IntVar(&c.FreezeBytes, "freeze-bytes", d.FreezeBytes, "the most `bytes` to copy during one freeze; each key counts 1024 more")
	flags.IntVar(&c.MaxKeyBytes, "max-key-bytes", d.MaxKeyBytes, "the largest key to move, in `bytes`; the slot of a larger one stays")
	flags.IntVar(&c.MovesPerNode, "moves-per-node", d.MovesPerNode, "how many moves may send data to or from one node at once; in a cluster it is one")
	flags.IntVar(&c.KeysPerSecond, "keys-per-second", 0, "the most keys that this migrator copies or verifies in a second (default no limit)")
	flags.IntVar(&c.BytesPerSecond, "bytes-per-second", 0, "the most bytes that this migrator copies or verifies in a second (default no limit)")
	flags.DurationVar(&c.LatencyRise, "latency-rise", d.LatencyRise, "how much slower than at its best a source may answer before the copy backs off")
	flags.DurationVar(&c.MigrateTimeout, "migrate-timeout", d.MigrateTimeout, "how long a cluster's source may block on a silent target; keep it well below cluster-node-timeout")
	flags.DurationVar(&c.ClusterPatience, "cluster-patience", d.ClusterPatience, "how long a move waits for a cluster to be healthy, before it is aborted")
}

// Validate reports every setting that cannot work.
func (c Config) Validate() error {
	const smallest, largestKey = 4096, 256 << 20
	var problems []error
	check := func(ok bool, format string, args ...any) {
		if !ok {
			problems = append(problems, fmt.Errorf(format, args...))
		}
	}
	check(c.Shadow >= 0, "--shadow %s must not be negative", c.Shadow)
	check(c.Grace >= 0, "--grace %s must not be negative", c.Grace)
	check(c.FenceWait > 0 && c.FenceWait < c.FreezeTimeout, "--fence-wait %s must be positive, and below --freeze-timeout %s", c.FenceWait, c.FreezeTimeout)
	check(c.FreezeBytes >= smallest, "--freeze-bytes %d must be at least %d", c.FreezeBytes, smallest)
	check(c.MaxKeyBytes >= smallest && c.MaxKeyBytes <= largestKey, "--max-key-bytes %d must be from %d to %d", c.MaxKeyBytes, smallest, largestKey)
	check(c.MovesPerNode >= 1, "--moves-per-node %d must be at least 1", c.MovesPerNode)
	check(c.KeysPerSecond >= 0, "--keys-per-second %d must not be negative", c.KeysPerSecond)
	check(c.BytesPerSecond >= 0, "--bytes-per-second %d must not be negative", c.BytesPerSecond)
	check(c.LatencyRise > 0, "--latency-rise %s must be positive", c.LatencyRise)
	check(c.MigrateTimeout >= time.Millisecond, "--migrate-timeout %s must be 1ms or more", c.MigrateTimeout)
	check(c.ClusterPatience >= 0, "--cluster-patience %s must not be negative", c.ClusterPatience)
	return errors.Join(problems...)
}
