package nearcache

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/pkg/cache"
)

const (
	defaultStaleness, minStaleness = time.Second, 100 * time.Millisecond
	defaultEntryBytes              = 64 << 10
	// maxAge bounds staleness from changes that send no invalidation, such as SWAPDB. It also makes a cached key reach
	// its node now and then, so that the node's eviction sees it in use.
	maxAge = time.Minute
)

// Config holds the settings. pkg/router's NearCache has the same fields, and says what they mean.
type Config struct {
	Size       int
	Policy     cache.Policy
	Prefixes   []string
	Staleness  time.Duration
	EntryBytes int
	NoPrefetch bool
	ModelFile  string
}

// Flags binds the settings to flags.
func (c *Config) Flags(flags *pflag.FlagSet) {
	flags.IntVar(&c.Size, "near-cache", 0, "answer reads of up to so many `keys` from the proxy's memory (default off)")
	flags.Var((*policyFlag)(&c.Policy), "near-cache-policy", "what it evicts by: learned, lru, lfu or s3fifo")
	flags.StringArrayVar(&c.Prefixes, "near-cache-prefix", nil, "cache only keys that begin with this `text`; may be repeated (default all)")
	flags.DurationVar(&c.Staleness, "near-cache-staleness", defaultStaleness, "the longest that a cached read can lag another client's write")
	flags.IntVar(&c.EntryBytes, "near-cache-entry-bytes", defaultEntryBytes, "the most that is cached of one key")
	flags.BoolVar(&c.NoPrefetch, "near-cache-no-prefetch", false, "load no key before it is asked for")
	flags.StringVar(&c.ModelFile, "near-cache-model", "", "`file` that keeps what it has learned from one run to the next")
}

type policyFlag cache.Policy

func (p *policyFlag) String() string { return cache.Policy(*p).String() }
func (*policyFlag) Type() string     { return "policy" }

func (p *policyFlag) Set(name string) error {
	policy, err := cache.ParsePolicy(name)
	*p = policyFlag(policy)
	return err
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	switch {
	case c.Size < 0 || c.Size > cache.MaxSize:
		return fmt.Errorf("the near cache's size %d must be from 0, for none, to %d", c.Size, cache.MaxSize)
	case c.Size == 0 && (len(c.Prefixes) > 0 || c.ModelFile != ""):
		return errors.New("the near cache has settings but no size, so it is off: give it one, such as 10000")
	case c.Staleness != 0 && (c.Staleness < minStaleness || c.Staleness > maxAge):
		return fmt.Errorf("the near cache's staleness %s must be from %s to %s", c.Staleness, minStaleness, maxAge)
	case c.EntryBytes < 0:
		return fmt.Errorf("the near cache's bytes for an entry, %d, must be positive", c.EntryBytes)
	}
	for i, prefix := range c.Prefixes {
		for j, other := range c.Prefixes {
			if i != j && strings.HasPrefix(prefix, other) {
				return fmt.Errorf("the near cache's prefix %q is covered by %q: leave it out", prefix, other)
			}
		}
	}
	return nil
}
