package router

import (
	"time"

	"github.com/foreshard/foreshard/pkg/cache"
)

// NearCache has the router answer reads of single keys from its own memory. The zero NearCache is off.
//
// The router reads its own writes at once. The nodes tell it of others' writes, which show within Staleness at
// the latest; if it cannot be sure of that, it reads from the node. A move or a lost connection flushes it.
type NearCache struct {
	// Size is the most keys that are cached.
	Size int
	// Policy chooses what to evict. The default is [cache.Learned].
	Policy cache.Policy
	// Prefixes, if set, are those of the only keys that are cached. Each node sends the router the name of every
	// key that changes and has one of them, so they keep that traffic down. None may begin with another.
	Prefixes []string
	// Staleness is the longest that a read can lag another process's write: from 100 ms to a minute, and by default
	// a second. Each node gets five heartbeats in that time.
	Staleness time.Duration
	// EntryBytes is the most that is cached of one key, so the values take at most Size times as much. The default is 64 KiB.
	EntryBytes int
	// NoPrefetch loads no key before it is asked for.
	NoPrefetch bool
	// ModelFile, if set, keeps what has been learned: Open reads it if it exists, and Close writes it. It names keys.
	ModelFile string
}

// NearCacheStats returns the near cache's figures, which are zero if it is off.
func (r *Router) NearCacheStats() cache.Stats { return r.near.Stats() }
