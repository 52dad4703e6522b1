package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// prefetchTimeout bounds how long a read can wait for a prefetch before it loads the key itself.
const prefetchTimeout = time.Second

var errPanicked = errors.New("the cache's loader panicked")

// A pendingLoad is a load in progress. Its result is cached only if it is still in the map of loads when it
// finishes: a write to the key removes it.
type pendingLoad[V any] struct {
	key string
	// prefetch is set if the load is a prefetch, and joined once a read waits for the load.
	prefetch *prefetchInfo
	joined   bool
	// done is made by the first read that waits, and closed when the load finishes.
	done chan struct{}

	item Item[V]
	err  error
	// shared says that waiting reads may use the result. They retry after a cancellation, a panic or a failed prefetch.
	shared bool
	tier   uint8
	// tierFailed is whether any tier failed, even if a later one had the key.
	tierFailed bool
}

func (s *sharedState[V]) get(ctx context.Context, client uint64, key string) (Item[V], error) {
	s.mu.Lock()
	item, hit, work := s.read(client, key)
	for !hit {
		load := s.loads[key]
		if load == nil {
			load = &pendingLoad[V]{key: key}
			s.loads[key] = load
			s.mu.Unlock()
			s.runLoad(ctx, load, work)
			return load.item, load.err
		}
		load.joined = true
		if load.done == nil {
			load.done = make(chan struct{})
		}
		s.mu.Unlock()
		s.start(work)
		work = deferredWork[V]{}
		select {
		case <-ctx.Done():
			return item, context.Cause(ctx)
		case <-load.done:
		}
		if load.shared {
			return load.item, load.err
		}
		s.mu.Lock()
	}
	s.mu.Unlock()
	s.start(work)
	return item, nil
}

// runLoad asks the tiers for a load's key. It finishes the load even if a loader panics.
func (s *sharedState[V]) runLoad(ctx context.Context, load *pendingLoad[V], work deferredWork[V]) {
	load.err, load.tierFailed = errPanicked, true
	defer s.finishLoad(load)
	s.start(work)

	var failure error
	for i, tier := range s.cfg.Tiers {
		item, err := tier.Load(ctx, load.key)
		if err == nil {
			load.item, load.err, load.tier, load.shared, load.tierFailed = item, nil, uint8(i), true, failure != nil
			return
		}
		if !errors.Is(err, ErrNotFound) {
			failure = cmp.Or(failure, fmt.Errorf("loading from tier %d: %w", i, err))
		}
		if ctx.Err() != nil {
			failure = cmp.Or(failure, context.Cause(ctx))
			break
		}
	}
	// A tier that failed may have had the key.
	load.err, load.tierFailed = cmp.Or(failure, ErrNotFound), failure != nil
	load.shared = failure == nil || load.prefetch == nil && ctx.Err() == nil
}

func (s *sharedState[V]) prefetch(load *pendingLoad[V]) {
	// A loader that panics on a predicted key must not end the process. runLoad has recorded the failure.
	defer func() { _ = recover() }()
	ctx, cancel := context.WithTimeout(s.background, prefetchTimeout)
	defer cancel()
	s.runLoad(ctx, load, deferredWork[V]{})
}

func (s *sharedState[V]) finishLoad(load *pendingLoad[V]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if load.done != nil {
		close(load.done)
	}
	if load.tierFailed {
		s.stats.Failures++
	}
	current := s.loads[load.key] == load
	if current {
		delete(s.loads, load.key)
	}
	if s.prefetcher != nil {
		s.recordLoad(load, current)
	}
	switch _, cached := s.indexes[load.key]; {
	case !current || load.err != nil:
	case load.prefetch == nil || load.joined:
		s.put(load.key, load.item, load.tier)
	case !cached:
		s.putWaiting(load)
	}
}
