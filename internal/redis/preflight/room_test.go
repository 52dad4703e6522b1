package preflight

import (
	"testing"

	"github.com/foreshard/foreshard/internal/redis/store"
)

func TestRoomIsWhatIsFreeOrEvictable(t *testing.T) {
	for policy, want := range map[store.Policy]int{"noeviction": -50, "volatile-ttl": 200, "allkeys-lfu": 950} {
		if got := Room(store.Stats{Policy: policy, MaxMemory: 1000, UsedMemory: 1000, Keys: 8, Expiring: 2}); got != want {
			t.Errorf("%s: room for %d bytes, want %d", policy, got, want)
		}
	}
}

func TestThePlannerMovesNoKeyToWhereItCouldNewlyBeEvicted(t *testing.T) {
	// In order of what they may evict. The last is as the first release reports it.
	levels := [][]store.Profile{{{}, {Policy: "noeviction"}}, {{Policy: "volatile-lru"}}, {{Policy: "allkeys-lfu", Evicts: true}, {Evicts: true}}}
	for from, sources := range levels {
		for to, targets := range levels {
			for _, source := range sources {
				for _, target := range targets {
					c := checker{source: source, target: target}
					c.checkSettings()
					if stopped := len(c.found) == 1 && c.found[0].StopsPlanner(); stopped != (to > from) || c.found.Err() != nil {
						t.Errorf("from %q to %q: %v", source.Policy, target.Policy, c.found)
					}
				}
			}
		}
	}
}
