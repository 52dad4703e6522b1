// Package cachesim plays a trace through pkg/cache under each of its policies, and through Belady's.
package cachesim

import (
	"context"
	"errors"
	"iter"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/pkg/cache"
	"github.com/foreshard/foreshard/pkg/events"
)

// A Result is how each policy performed on a trace, starting from an empty cache.
type Result struct {
	// Requests is the number of reads. Writes invalidate their keys, and are not requests.
	Requests int            `json:"requests"`
	Writes   int            `json:"writes"`
	Keys     int            `json:"keys"`
	Size     int            `json:"size"`
	Policies []PolicyResult `json:"policies"`
	// Weighted is the number of events whose count is not 1. Each is played once all the same.
	Weighted int `json:"counted_events,omitempty"`
}

// A PolicyResult is how one policy performed.
type PolicyResult struct {
	Name     string  `json:"name"`
	HitRatio float64 `json:"hit_ratio"`
	// Fetches counts the misses and the prefetches.
	Fetches int `json:"fetches"`
	// Prefetches counts the keys loaded ahead, and PrefetchHits those of them that were read.
	Prefetches   int          `json:"prefetches,omitempty"`
	PrefetchHits int          `json:"prefetch_hits,omitempty"`
	Model        *ModelResult `json:"model,omitempty"`
}

// ModelResult is [cache.ModelStats] at the end of the trace.
type ModelResult struct {
	Trained   bool    `json:"trained"`
	Leading   bool    `json:"leading"`
	Forecasts int     `json:"forecasts"`
	Accuracy  float64 `json:"accuracy"`
	Precision float64 `json:"precision"`
	Recall    float64 `json:"recall"`
	Reused    float64 `json:"reused"`
}

// A Trace is a sequence of accesses, held in memory at 24 bytes each, since Belady's policy needs the future.
type Trace struct {
	keys     []string
	accesses []access
	reads    int
	weighted int
}

type access struct {
	micros int64
	client uint64
	key    int32
	write  bool
}

// Load reads a trace. Events without a key, or with a count of zero, are left out.
func Load(all iter.Seq2[*events.Event, error]) (*Trace, error) {
	t, numbers := &Trace{}, map[string]int32{}
	for e, err := range all {
		if err != nil {
			return nil, err
		}
		if e.HasSlot && len(e.Key) == 0 || e.Weight() == 0 {
			continue
		}
		number, known := numbers[string(e.Key)]
		if !known {
			number, t.keys = int32(len(t.keys)), append(t.keys, string(e.Key))
			numbers[t.keys[number]] = number
		}
		a := access{e.Time.UnixMicro(), e.Client, number, e.Op != events.Read && e.Op != events.Cached}
		t.accesses = append(t.accesses, a)
		if !a.write {
			t.reads++
		}
		if e.Weight() != 1 {
			t.weighted++
		}
	}
	if t.reads == 0 {
		return nil, errors.New("the trace has no reads of keys, so a cache has nothing to serve")
	}
	return t, nil
}

// Run plays the trace through caches of the given size.
func (t *Trace) Run(ctx context.Context, size int) (Result, error) {
	settings := []cache.Config[struct{}]{
		{Policy: cache.LRU}, {Policy: cache.LFU}, {Policy: cache.S3FIFO}, {Policy: cache.Learned}, {Policy: cache.Learned, Prefetch: true},
	}
	policies := make([]PolicyResult, len(settings))
	var group errgroup.Group
	for i, cfg := range settings {
		cfg.Size = size
		group.Go(func() (err error) {
			policies[i], err = t.Play(ctx, cfg)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return Result{}, err
	}
	return Result{
		Requests: t.reads, Writes: len(t.accesses) - t.reads, Keys: len(t.keys), Size: size,
		Policies: append(policies, t.Belady(size)), Weighted: t.weighted,
	}, nil
}

// Play plays the trace through one cache, on the trace's own clock. Its store has every key, and answers at once.
func (t *Trace) Play(ctx context.Context, cfg cache.Config[struct{}]) (PolicyResult, error) {
	var now int64
	p := PolicyResult{Name: cfg.Policy.String()}
	cfg.Synchronous, cfg.Now = true, func() time.Time { return time.UnixMicro(now) }
	cfg.Tiers = []cache.Tier[struct{}]{{Load: func(context.Context, string) (cache.Item[struct{}], error) {
		p.Fetches++
		return cache.Item[struct{}]{}, nil
	}}}
	c, err := cache.New(cfg)
	if err != nil {
		return p, err
	}
	defer c.Close()
	for _, a := range t.accesses {
		now = a.micros
		if a.write {
			c.For(a.client).Wrote(t.keys[a.key])
		} else if _, err := c.For(a.client).Get(ctx, t.keys[a.key]); err != nil {
			return p, err
		}
		if ctx.Err() != nil {
			return p, ctx.Err()
		}
	}

	stats := c.Stats()
	p.HitRatio, p.Prefetches, p.PrefetchHits = float64(stats.Hits)/float64(t.reads), int(stats.Prefetches), int(stats.PrefetchHits)
	if cfg.Policy == cache.Learned {
		p.Model = new(ModelResult(stats.Model))
	}
	if cfg.Prefetch {
		p.Name += "+prefetch"
	}
	return p, nil
}
