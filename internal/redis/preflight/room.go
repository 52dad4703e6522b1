package preflight

import (
	"math"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// Free returns how many bytes a node takes without evicting, and stays clear of its limit. It is negative for a full one.
func Free(stats store.Stats) int {
	if stats.MaxMemory == 0 {
		return math.MaxInt
	}
	return int(stats.MaxMemory - stats.Reserve() - stats.UsedMemory)
}

// EvictableKeys returns how many of its keys a node's policy may evict.
func EvictableKeys(stats store.Stats) int64 {
	switch stats.Policy.Evictable() {
	case store.EvictsAny:
		return stats.Keys
	case store.EvictsExpiring:
		return stats.Expiring
	}
	return 0
}

// Room returns about how many bytes a node can be given to keep: what is free, and what it can evict if its keys are
// all of one size. Unless that is positive, no slot with keys can move to it.
func Room(stats store.Stats) int {
	return Free(stats) + int(float64(stats.UsedMemory)*float64(EvictableKeys(stats))/float64(max(stats.Keys, 1)))
}
