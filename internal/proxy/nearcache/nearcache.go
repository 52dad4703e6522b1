// Package nearcache answers a proxy's reads from memory, with bounded staleness.
//
// Misses travel as any command does, and their replies are kept. A hit bypasses the fence, so it needs an entry
// that was made at this epoch, under the lease that the key's node still has. An entry is put in the cache before
// the commands that fill it are sent, so whatever drops it also cancels the fills in flight.
package nearcache

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/cache"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	maxKeyBytes  = 1024
	writeStripes = 1 << 14
)

// A Cache is a proxy's near cache. The nil Cache is one that is off.
type Cache struct {
	cfg     Config
	entries *cache.Cache[*entry]
	router  *routing.Router
	// load reports commands of the cache's own, which are load on a slot and no client's access to a key.
	load func(slot ring.Slot, commands int)
	// Times are durations since born, on the monotonic clock.
	born time.Time

	leases sync.Map // by node, its current *lease
	// flushes counts the times that any key may have changed.
	flushes atomic.Uint64
	// writing counts this process's unanswered writes by their keys' hashes, and writingAll those that name no key.
	writing    [writeStripes]atomic.Int32
	writingAll atomic.Int32

	hits, misses, invalidations atomic.Uint64

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Install gives a proxy that is yet to be started a near cache, unless the size is zero.
// Close the cache before the proxy.
func Install(cfg Config, world *server.World) (c *Cache, err error) {
	if err := cfg.Validate(); err != nil || cfg.Size == 0 {
		return nil, err
	}
	cfg.Staleness, cfg.EntryBytes = cmp.Or(cfg.Staleness, defaultStaleness), cmp.Or(cfg.EntryBytes, defaultEntryBytes)
	cfg.Prefixes = slices.Clone(cfg.Prefixes)
	c = &Cache{cfg: cfg, born: time.Now()}
	c.entries, err = cache.New(cache.Config[*entry]{
		Size: cfg.Size, Policy: cfg.Policy, MaxAge: maxAge, Prefetch: !cfg.NoPrefetch, Tiers: []cache.Tier[*entry]{{Load: c.prefetch}},
	})
	if err != nil {
		return nil, err
	}
	recorder, now := world.Events, world.Now
	c.load = func(slot ring.Slot, commands int) {
		recorder.Record(events.Event{Time: now(), Slot: uint32(slot), HasSlot: true, Count: float64(commands)})
	}
	c.register(world.Metrics)
	world.NearCache = c.start
	return c, nil
}

func (c *Cache) start(router *routing.Router) server.NearCache {
	c.router = router
	c.loadModel()
	ctx, stop := context.WithCancel(context.Background())
	c.stop = stop
	c.running.Go(func() { c.followNodes(ctx) })
	return c
}

// Close ends the cache's connections, after which it passes every read on, and saves its model.
func (c *Cache) Close() {
	if c == nil || c.router == nil {
		return
	}
	c.stop()
	c.entries.Close()
	c.running.Wait()
	c.saveModel()
}

func (c *Cache) now() time.Duration { return time.Since(c.born) }

func (c *Cache) covers(key string) bool {
	return len(key) <= maxKeyBytes &&
		(len(c.cfg.Prefixes) == 0 || slices.ContainsFunc(c.cfg.Prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) }))
}

// A stamp is the conditions under which an entry was made. It is good while they are the same.
type stamp struct {
	epoch   int64
	flushes uint64
	lease   *lease
}

// stampOf returns the conditions of a slot, and false if nothing of it may be cached or served now.
// The caller must look for its entry after this, so that it finds every invalidation applied that the lease vouches for.
func (c *Cache) stampOf(slot ring.Slot, now time.Duration) (stamp, bool) {
	state := c.router.Control.State()
	held, ok := c.leases.Load(state.Placement.Owner(slot))
	if !ok || !held.(*lease).covers(now) {
		return stamp{}, false
	}
	// The lease may have been renewed by a heartbeat of a later epoch.
	return stamp{state.Epoch, c.flushes.Load(), held.(*lease)}, c.router.Control.State().Epoch == state.Epoch
}

func (c *Cache) stripe(key string) *atomic.Int32 {
	return &c.writing[xxhash.Sum64String(key)%writeStripes]
}

// beingWritten must be asked after the key's entry is in the cache: a write that begins later drops that entry.
func (c *Cache) beingWritten(key string) bool {
	return c.stripe(key).Load() > 0 || c.writingAll.Load() > 0
}

// Read implements [proxy.NearCache].
func (c *Cache) Read(client uint64, protocol store.Protocol, slot ring.Slot, args [][]byte) (reply []byte, fill store.Receiver) {
	var buffer [128]byte
	q, cacheable := questionOf(buffer[:0], protocol, args)
	if !cacheable {
		return nil, nil
	}
	key, now := string(args[1]), c.now()
	if !c.covers(key) {
		return nil, nil
	}
	if at, ok := c.stampOf(slot, now); ok {
		e, found := c.entries.For(client).Lookup(key)
		found = found && e.stamp == at && !e.expired(now)
		if !found {
			e = &entry{stamp: at, room: c.cfg.EntryBytes}
			c.entries.Set(key, cache.Item[*entry]{Value: e})
		}
		if !c.beingWritten(key) {
			// Asking for the expiry of keys that are read only once would double their cost.
			if found && e.claimProbe() {
				c.probe(e, protocol, slot, key)
			}
			reply, fill = e.answer(q, now)
		}
	}
	if reply == nil {
		c.misses.Add(1)
	} else {
		c.hits.Add(1)
	}
	return reply, fill
}

// Writing implements [proxy.NearCache].
func (c *Cache) Writing(client uint64, keys [][]byte) (done func()) {
	if len(keys) == 0 {
		c.writingAll.Add(1)
		c.flushes.Add(1)
		return func() { c.writingAll.Add(-1) }
	}
	stripes := make([]*atomic.Int32, 0, len(keys))
	for _, bytes := range keys {
		if key := string(bytes); c.covers(key) {
			stripes = append(stripes, c.stripe(key))
			stripes[len(stripes)-1].Add(1)
			c.entries.For(client).Wrote(key)
		}
	}
	return func() {
		for _, stripe := range stripes {
			stripe.Add(-1)
		}
	}
}
