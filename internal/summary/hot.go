package summary

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Tick is a record on the hot topic: the hottest keys that one analyzer has seen since its last tick.
type Tick struct {
	// Analyzer tells the analyzer's ticks from the others'.
	Analyzer string
	Time     time.Time
	// Expires is when the tick no longer says anything of the present.
	Expires time.Time
	// Rate is all accesses per second. The Reads and Writes of Keys are per second too.
	Rate float64
	Keys []hotkey.Key
}

type storedTick struct {
	versioned
	Analyzer string      `json:"analyzer"`
	Time     time.Time   `json:"time"`
	Expires  time.Time   `json:"expires"`
	Rate     float64     `json:"rate"`
	Keys     []storedKey `json:"keys"`
}

// Encode returns the stored form of the tick.
func (t Tick) Encode() ([]byte, error) {
	return json.Marshal(storedTick{current, t.Analyzer, t.Time.UTC(), t.Expires.UTC(), t.Rate, storeKeys(t.Keys)})
}

// DecodeTick reads the stored form of a tick.
func DecodeTick(data []byte) (Tick, error) {
	var stored storedTick
	if err := decode(data, &stored); err != nil {
		return Tick{}, fmt.Errorf("hot-key tick: %w", err)
	}
	keys, err := restoreKeys(stored.Keys, ring.MaxSlots)
	if err != nil {
		return Tick{}, fmt.Errorf("hot-key tick: %w", err)
	}
	return Tick{stored.Analyzer, stored.Time, stored.Expires, stored.Rate, keys}, nil
}

// HotKeys merges the latest tick of each analyzer. The zero value is ready to use.
type HotKeys struct {
	latest map[string]Tick
}

// Add takes the next tick of the topic.
func (h *HotKeys) Add(tick Tick) {
	if h.latest == nil {
		h.latest = map[string]Tick{}
	}
	maps.DeleteFunc(h.latest, func(_ string, old Tick) bool { return old.Expires.Before(tick.Time) })
	h.latest[tick.Analyzer] = tick
}

// Top returns up to n keys that are hot at now, hottest first, and the rate of all accesses.
// Every figure is per second.
func (h *HotKeys) Top(now time.Time, n int) (keys []hotkey.Key, rate float64) {
	var lists [][]hotkey.Key
	for _, analyzer := range slices.Sorted(maps.Keys(h.latest)) {
		if tick := h.latest[analyzer]; now.Before(tick.Expires) {
			lists = append(lists, tick.Keys)
			rate += tick.Rate
		}
	}
	return hotkey.Merge(n, lists...), rate
}
