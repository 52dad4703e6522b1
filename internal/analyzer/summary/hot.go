package summary

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// minHotShare keeps a key that is hot only among one analyzer's few accesses from being called hot in the fleet.
const minHotShare = 1e-4

// Tick is a record on the hot topic: the keys that one analyzer sees most of now.
type Tick struct {
	// Analyzer identifies the analyzer that made the tick.
	Analyzer string
	// Partitions are the partitions of the access topic that the tick covers.
	Partitions []int32
	Time       time.Time
	// Expires is when the tick is out of date.
	Expires time.Time
	// Rate is the accesses per second that reach the nodes. The counts of Keys are per second too.
	Rate float64
	Keys []hotkey.Key
	// Breakdown names the load of the last BreakdownSeconds. One tick in [BreakdownTicks] has it.
	Breakdown        breakdown.Summary
	BreakdownSeconds float64
}

type storedTick struct {
	packed.Versioned
	Analyzer   string      `json:"analyzer"`
	Partitions []int32     `json:"partitions"`
	Time       time.Time   `json:"time"`
	Expires    time.Time   `json:"expires"`
	Rate       float64     `json:"rate"`
	Keys       []storedKey `json:"keys"`

	Breakdown        []byte  `json:"breakdown,omitempty"`
	BreakdownSeconds float64 `json:"breakdown_seconds,omitempty"`
}

// Encode returns the stored form of the tick.
func (t Tick) Encode() ([]byte, error) {
	return json.Marshal(storedTick{
		currentVersion, t.Analyzer, t.Partitions, t.Time.UTC(), t.Expires.UTC(), t.Rate, storeKeys(t.Keys), t.Breakdown.Encode(), t.BreakdownSeconds,
	})
}

// DecodeTick reads the stored form of a tick.
func DecodeTick(data []byte) (Tick, error) {
	var stored storedTick
	if err := packed.DecodeJSON(data, &stored, currentVersion); err != nil {
		return Tick{}, fmt.Errorf("hot-key tick: %w", err)
	}
	keys, err := restoreKeys(stored.Keys, ring.MaxSlots)
	if err == nil && (!packed.ValidSum(stored.Rate) || len(stored.Partitions) > maxPartitions) {
		err = errors.New("the rate or the partitions are out of range")
	}
	named, damaged := decodeBreakdown(stored.Breakdown, ring.MaxSlots)
	if len(named) > 0 && stored.BreakdownSeconds < minBreakdownSeconds {
		damaged = errors.New("the breakdown covers no time")
	}
	if err := cmp.Or(err, damaged); err != nil {
		return Tick{}, fmt.Errorf("hot-key tick: %w", err)
	}
	return Tick{stored.Analyzer, stored.Partitions, stored.Time, stored.Expires, stored.Rate, keys, named, stored.BreakdownSeconds}, nil
}

// HotKeys merges the latest tick of each analyzer. The zero value is ready to use.
type HotKeys struct {
	latest map[string]Tick
}

// Add takes the next tick of the topic, which has come at now. The analyzer's own clock may differ from that.
func (h *HotKeys) Add(tick Tick, now time.Time) {
	if h.latest == nil {
		h.latest = map[string]Tick{}
	}
	// The last tick of a partition's former owner would count its accesses a second time.
	maps.DeleteFunc(h.latest, func(_ string, old Tick) bool {
		return old.Expires.Before(now) || slices.ContainsFunc(old.Partitions, func(p int32) bool { return slices.Contains(tick.Partitions, p) })
	})
	tick.Time, tick.Expires = now, now.Add(tick.Expires.Sub(tick.Time))
	tick.Breakdown = nil
	h.latest[tick.Analyzer] = tick
}

// Top returns up to n of the most used keys at now, and the rate of all accesses that reach the nodes.
// Every figure is per second. A key that is not hot has the index 0.
func (h *HotKeys) Top(now time.Time, n int) (keys []hotkey.Key, rate float64) {
	var lists [][]hotkey.Key
	for _, analyzer := range slices.Sorted(maps.Keys(h.latest)) {
		if tick := h.latest[analyzer]; now.Before(tick.Expires) {
			lists = append(lists, tick.Keys)
			rate += tick.Rate
		}
	}
	keys = hotkey.Merge(n, lists...)
	for i := range keys {
		if keys[i].Total() < minHotShare*rate {
			keys[i].Index = 0
		}
	}
	return keys, rate
}
