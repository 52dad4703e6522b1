package fleetview

import (
	"math"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A HotKey is a key that is heavily used now. Its rates are per second.
type HotKey struct {
	planner.KeyName
	Slot ring.Slot `json:"slot"`
	Node string    `json:"node"`
	// Index is from 1 to 255, or 0 if the key is not hot.
	Index uint8 `json:"index"`
	// Reads and Writes reach the node. Cached is the reads that near caches answer.
	Reads  float64 `json:"reads"`
	Writes float64 `json:"writes"`
	Cached float64 `json:"cached"`
}

// HotKeys returns the hot keys, or with all the most used ones, hot or not, and the rate of all accesses that reach the nodes.
func (v *View) HotKeys(all bool) (hot []HotKey, rate float64) {
	v.keys.mu.Lock()
	keys, rate := v.keys.hot.Top(v.env.Now(), math.MaxInt)
	v.keys.mu.Unlock()
	hot, state := []HotKey{}, v.env.Control.State()
	for _, key := range keys {
		if slot := ring.Slot(key.Slot); (all || key.Index > 0) && state.Created() && int(slot) < state.Space().Len() && len(hot) < summary.TopKeys {
			hot = append(hot, HotKey{planner.NameOf(key.Name, key.Cut), slot, state.Placement.Owner(slot), key.Index, key.Reads, key.Writes, key.Cached})
		}
	}
	return hot, rate
}
