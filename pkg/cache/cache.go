// Package cache is an in-process cache that learns what to keep and what to fetch next.
//
// A [Cache] loads what it lacks from a chain of tiers, one load at a time for each key. Its default policy
// trains a small forest on which keys really were read again. With prefetching it also learns the order in
// which each client reads keys, and loads ahead as far as it is confident.
package cache

import (
	"context"
	"errors"
	"time"
)

// A Cache holds values by their keys. It is safe for concurrent use.
type Cache[V any] struct {
	state  *sharedState[V]
	client uint64
}

// New returns an empty cache.
func New[V any](cfg Config[V]) (*Cache[V], error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	return &Cache[V]{state: newState(cfg)}, nil
}

// For returns the same cache, as one client uses it. The order of keys is learned within each client's
// accesses, so give each session, connection or worker a number of its own. It costs nothing, and needs no closing.
func (c *Cache[V]) For(client uint64) *Cache[V] { return &Cache[V]{c.state, client} }

// Get returns a key's value, and loads it if it is not cached. The error is [ErrNotFound] if no tier has the key.
// Errors are not cached.
func (c *Cache[V]) Get(ctx context.Context, key string) (V, error) {
	item, err := c.state.get(ctx, c.client, key)
	return item.Value, err
}

// Exists reports whether a key exists. Like [Cache.Get] it is a read of the key, and loads it.
func (c *Cache[V]) Exists(ctx context.Context, key string) (bool, error) {
	_, err := c.state.get(ctx, c.client, key)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// Expires returns when a key's item expires, or zero for never. Like [Cache.Get] it is a read of the key, and loads it.
func (c *Cache[V]) Expires(ctx context.Context, key string) (time.Time, error) {
	item, err := c.state.get(ctx, c.client, key)
	return item.Expires, err
}

// Lookup is a read that never waits for a load: it returns a key's value if that is cached.
// A caller that goes to the store itself passes what it finds to [Cache.Set].
func (c *Cache[V]) Lookup(key string) (V, bool) {
	s := c.state
	s.mu.Lock()
	item, hit, work := s.read(c.client, key)
	s.mu.Unlock()
	s.start(work)
	return item.Value, hit
}

// Set caches an item. A load of the key that is under way will not replace it.
func (c *Cache[V]) Set(key string, item Item[V]) {
	s := c.state
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.loads, key)
	s.put(key, item, 0)
}

// Invalidate drops a key that has changed in the store. A load of it that is under way is not cached,
// and no later read waits for that load.
func (c *Cache[V]) Invalidate(key string) {
	s := c.state
	s.mu.Lock()
	defer s.mu.Unlock()
	s.invalidate(key)
}

// Wrote is [Cache.Invalidate] for a key that this client has itself changed. The write becomes
// part of the client's order of keys.
func (c *Cache[V]) Wrote(key string) {
	s := c.state
	s.mu.Lock()
	s.invalidate(key)
	work := deferredWork[V]{prefetches: s.prefetchAfter(c.client, key, true)}
	s.mu.Unlock()
	s.start(work)
}

// Clear invalidates every key. What has been learned stays.
func (c *Cache[V]) Clear() {
	s := c.state
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.loads)
	for _, index := range s.indexes {
		s.remove(index)
	}
}

// Close cancels the prefetches under way, and waits for them and for training to end.
// The cache still works afterwards, and does neither.
func (c *Cache[V]) Close() {
	s := c.state
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.cancel()
	s.tasks.Wait()
}
