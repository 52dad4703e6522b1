package cache

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// MaxSize is the most entries that a cache can have.
const MaxSize = 1 << 24

// ErrNotFound is what a [Loader] returns for a key that its store does not have.
var ErrNotFound = errors.New("the key does not exist")

// An Item is a value and the time from which it is no longer served.
type Item[V any] struct {
	Value V
	// Expires is zero for never.
	Expires time.Time
}

// A Loader reads a key from a store. With prefetching it is also asked for keys that nobody has asked
// the cache for, and that may not exist.
type Loader[V any] func(ctx context.Context, key string) (Item[V], error)

// A Tier is a store that the cache loads from.
type Tier[V any] struct {
	Load Loader[V]
	// Cost is what a load takes, in any unit that the tiers share, such as milliseconds. Zero means 1.
	// The [Learned] policy keeps the keys of a costlier tier longer, and they are prefetched on less confidence.
	Cost float64
}

// Config says how a cache works. Only Size is required.
type Config[V any] struct {
	// Size is the most entries held, those that are prefetched included.
	Size int
	// Policy chooses what to evict. The default is [Learned].
	Policy Policy
	// Tiers are asked in order for a key that is not cached, until one has it.
	Tiers []Tier[V]
	// Prefetch loads the keys that each client is likely to read next. It needs a tier.
	Prefetch bool
	// MaxAge is how long after its load or Set an entry is served at most. Zero means until its item expires.
	MaxAge time.Duration
	// Now is the clock. The default is [time.Now].
	Now func() time.Time
	// Synchronous makes the calls that set off training and prefetching do that work themselves, in place of
	// goroutines. They take longer, and the same calls give the same results: it is for tests and simulations.
	Synchronous bool
}

func (c *Config[V]) validate() error {
	switch {
	case c.Size < 1 || c.Size > MaxSize:
		return fmt.Errorf("the cache's size must be from 1 to %d, not %d", MaxSize, c.Size)
	case int(c.Policy) >= len(policyNames):
		return fmt.Errorf("there is no eviction policy %d", c.Policy)
	case c.MaxAge < 0:
		return fmt.Errorf("the cache's MaxAge %s is negative", c.MaxAge)
	case c.Prefetch && len(c.Tiers) == 0:
		return errors.New("the cache cannot prefetch without a tier to load from")
	case len(c.Tiers) >= math.MaxUint8:
		return fmt.Errorf("the cache has %d tiers, and can have %d", len(c.Tiers), math.MaxUint8-1)
	}
	for i, tier := range c.Tiers {
		if tier.Load == nil || tier.Cost != 0 && !(tier.Cost >= 1e-9 && tier.Cost <= 1e12) {
			return fmt.Errorf("the cache's tier %d needs a loader, and a cost from 1e-9 to 1e12 or none", i)
		}
	}
	return nil
}

// A Policy chooses the entry that makes room for a new one.
type Policy uint8

// The policies.
const (
	// Learned evicts what a model, trained on this cache's own reads, expects the fewest hits of.
	// It is LRU while the model is untrained or does worse than LRU would.
	Learned Policy = iota
	// LRU evicts the entry that has been unused longest.
	LRU
	// LFU evicts the entry with the fewest reads since it came in.
	LFU
	// S3FIFO evicts new entries quickly unless they are read again.
	S3FIFO
)

var policyNames = [...]string{"learned", "lru", "lfu", "s3fifo"}

// ParsePolicy returns the policy with the given name, as [Policy.String] writes it.
func ParsePolicy(name string) (Policy, error) {
	if at := slices.Index(policyNames[:], name); at >= 0 {
		return Policy(at), nil
	}
	return 0, fmt.Errorf("the eviction policy %.40q is not one of %s", name, strings.Join(policyNames[:], ", "))
}

func (p Policy) String() string {
	if int(p) >= len(policyNames) {
		return fmt.Sprintf("policy(%d)", uint8(p))
	}
	return policyNames[p]
}
