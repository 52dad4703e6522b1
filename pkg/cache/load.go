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

// A flight is a load under way. Its result is cached only if it is still in the map of flights when it lands.
type flight[V any] struct {
	key string
	// guess is set for a prefetch, and wanted once a read has joined it.
	guess  *guess
	wanted bool
	// landed is made by the first read that waits.
	landed chan struct{}

	item Item[V]
	err  error
	// shared is whether the result is good for those who wait: a failure of the caller's own is not.
	shared bool
	tier   uint8
	// troubled is whether any tier failed, even if a later one had the key.
	troubled bool
}

func (s *state[V]) get(ctx context.Context, client uint64, key string) (Item[V], error) {
	s.mu.Lock()
	item, hit, work := s.read(client, key)
	for !hit {
		f := s.flights[key]
		if f == nil {
			f = &flight[V]{key: key}
			s.flights[key] = f
			s.mu.Unlock()
			s.lead(ctx, f, work)
			return f.item, f.err
		}
		f.wanted = true
		if f.landed == nil {
			f.landed = make(chan struct{})
		}
		s.mu.Unlock()
		s.start(work)
		work = chores[V]{}
		select {
		case <-ctx.Done():
			return item, context.Cause(ctx)
		case <-f.landed:
		}
		if f.shared {
			return f.item, f.err
		}
		s.mu.Lock()
	}
	s.mu.Unlock()
	s.start(work)
	return item, nil
}

// lead asks the tiers for a flight's key. The flight lands even if a loader panics.
func (s *state[V]) lead(ctx context.Context, f *flight[V], work chores[V]) {
	f.err, f.troubled = errPanicked, true
	defer s.land(f)
	s.start(work)

	var failure error
	for i, tier := range s.cfg.Tiers {
		item, err := tier.Load(ctx, f.key)
		if err == nil {
			f.item, f.err, f.tier, f.shared, f.troubled = item, nil, uint8(i), true, failure != nil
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
	f.err, f.troubled = cmp.Or(failure, ErrNotFound), failure != nil
	f.shared = failure == nil || f.guess == nil && ctx.Err() == nil
}

func (s *state[V]) prefetch(f *flight[V]) {
	// A loader that cannot take a guessed key must not end the process. The flight has landed as a failure.
	defer func() { _ = recover() }()
	ctx, cancel := context.WithTimeout(s.background, prefetchTimeout)
	defer cancel()
	s.lead(ctx, f, chores[V]{})
}

func (s *state[V]) land(f *flight[V]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.landed != nil {
		close(f.landed)
	}
	if f.troubled {
		s.stats.Failures++
	}
	current := s.flights[f.key] == f
	if current {
		delete(s.flights, f.key)
	}
	if s.prefetcher != nil {
		s.noteLanding(f, current)
	}
	switch _, cached := s.places[f.key]; {
	case !current || f.err != nil:
	case f.guess == nil || f.wanted:
		s.put(f.key, f.item, f.tier)
	case !cached:
		s.putWaiting(f)
	}
}
