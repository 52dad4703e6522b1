// Package nearcache answers a proxy's reads from memory, with bounded staleness.
//
// A miss is routed like any command, and its reply is cached. A hit bypasses the fence, so it needs an entry made
// at the current epoch, under the current lease on the key's node. An entry is inserted before the commands that
// fill it are sent, so invalidating it also discards the fills in flight.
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
	// reportLoad reports the cache's own commands, as load on a slot with no key or client.
	reportLoad func(slot ring.Slot, commands int)
	// Times are durations since startedAt, on the monotonic clock.
	startedAt time.Time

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
	c = &Cache{cfg: cfg, startedAt: time.Now()}
	c.entries, err = cache.New(cache.Config[*entry]{
		Size: cfg.Size, Policy: cfg.Policy, MaxAge: maxAge, Prefetch: !cfg.NoPrefetch, Tiers: []cache.Tier[*entry]{{Load: c.prefetch}},
	})
	if err != nil {
		return nil, err
	}
	recorder, now := world.Events, world.Now
	c.reportLoad = func(slot ring.Slot, commands int) {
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

func (c *Cache) now() time.Duration { return time.Since(c.startedAt) }

func (c *Cache) covers(key string) bool {
	return len(key) <= maxKeyBytes &&
		(len(c.cfg.Prefixes) == 0 || slices.ContainsFunc(c.cfg.Prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) }))
}

// A validity is the epoch, flush count and lease under which an entry was made. The entry is valid while all are unchanged.
type validity struct {
	epoch   int64
	flushes uint64
	lease   *lease
}

// validityOf returns a slot's current validity, or false if its keys may be neither cached nor served now. Look
// the entry up after this call, so that every invalidation that the lease covers has been applied.
func (c *Cache) validityOf(slot ring.Slot, now time.Duration) (validity, bool) {
	state := c.router.Control.State()
	held, ok := c.leases.Load(state.Placement.Owner(slot))
	if !ok || !held.(*lease).covers(now) {
		return validity{}, false
	}
	// The lease may have been renewed by a heartbeat of a later epoch.
	return validity{state.Epoch, c.flushes.Load(), held.(*lease)}, c.router.Control.State().Epoch == state.Epoch
}

func (c *Cache) stripe(key string) *atomic.Int32 {
	return &c.writing[xxhash.Sum64String(key)%writeStripes]
}

// beingWritten must be called after the key's entry is in the cache: a write that begins later drops that entry.
func (c *Cache) beingWritten(key string) bool {
	return c.stripe(key).Load() > 0 || c.writingAll.Load() > 0
}

// Read implements [server.NearCache].
func (c *Cache) Read(client uint64, protocol store.Protocol, slot ring.Slot, args [][]byte) (reply []byte, fill store.Receiver) {
	var buffer [128]byte
	q, cacheable := parseQuery(buffer[:0], protocol, args)
	if !cacheable {
		return nil, nil
	}
	key, now := string(args[1]), c.now()
	if !c.covers(key) {
		return nil, nil
	}
	if at, ok := c.validityOf(slot, now); ok {
		e, found := c.entries.For(client).Lookup(key)
		found = found && e.validity == at && !e.expired(now)
		if !found {
			e = &entry{validity: at, bytesLeft: c.cfg.EntryBytes}
			c.entries.Set(key, cache.Item[*entry]{Value: e})
		}
		if !c.beingWritten(key) {
			// Asking for the expiry of keys that are read only once would double their cost.
			if found && e.claimProbe() {
				c.probeTTL(e, protocol, slot, key)
			}
			reply, fill = e.lookup(q, now)
		}
	}
	if reply == nil {
		c.misses.Add(1)
	} else {
		c.hits.Add(1)
	}
	return reply, fill
}

// Writing implements [server.NearCache].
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
