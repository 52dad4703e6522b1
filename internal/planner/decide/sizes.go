package decide

import (
	"cmp"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/pkg/ring"
)

// slotSizes holds the keys and bytes of each slot, where the nodes can count them. It is empty otherwise.
type slotSizes struct {
	Keys  []float32 `json:"keys,omitempty"`
	Bytes []float32 `json:"bytes,omitempty"`
}

func (c *slotSizes) add(space ring.Space, counted *sample.Census) {
	if c.Keys == nil {
		c.Keys, c.Bytes = make([]float32, space.Len()), make([]float32, space.Len())
	}
	i := 0
	for slot := range counted.Slots.All() {
		if int(slot) >= space.Len() || i >= min(len(counted.Keys), len(counted.Bytes)) {
			return
		}
		c.Keys[slot], c.Bytes[slot] = float32(counted.Keys[i]), float32(counted.Bytes[i])
		i++
	}
}

// fractionsOf returns each value's fraction of their sum, or nil if that is zero.
func fractionsOf(values []float32) func(slot int) float64 {
	total := 0.0
	for _, value := range values {
		total += float64(value)
	}
	if total <= 0 {
		return nil
	}
	return func(slot int) float64 { return float64(values[slot]) / total }
}

// keyShares returns the part of all keys that each slot holds.
func (c *Core) keyShares(state *control.State) func(slot int) float64 {
	if counted := fractionsOf(c.learned.SlotSizes.Keys); counted != nil {
		return counted
	}
	used, unused := c.estimatedKeyShares(state)
	return func(slot int) float64 {
		if c.learned.KeySizes[slot] > 0 {
			return used
		}
		return unused
	}
}

// estimatedKeyShares estimates the fraction of all keys in a slot that has been used, and in one that has not.
// Hashing spreads keys evenly, so a used slot is assumed to have one key more.
func (c *Core) estimatedKeyShares(state *control.State) (used, unused float64) {
	seen := float64(c.learned.UsedSlots)
	keys := max(c.storedKeys(state), seen, 1)
	unseen := (keys - seen) / float64(c.space.Len())
	return (1 + unseen) / keys, unseen / keys
}

// byteShares returns the part of all bytes that each slot holds, given its part of the keys.
func (c *Core) byteShares(keys func(slot int) float64) func(slot int) float64 {
	if counted := fractionsOf(c.learned.SlotSizes.Bytes); counted != nil {
		return counted
	}
	sizes := c.relativeSizes()
	return func(slot int) float64 { return keys(slot) * sizes(slot) }
}

// A HotSlot is one of the busiest slots. Its load is in accesses per second.
type HotSlot struct {
	Slot ring.Slot `json:"slot"`
	Node string    `json:"node"`
	Load float64   `json:"load"`
	// Keys and Bytes are from a cluster's last census.
	Keys  int64 `json:"keys,omitempty"`
	Bytes int64 `json:"bytes,omitempty"`
}

func (c *Core) hotSlots(state *control.State) []HotSlot {
	const listed = 10
	hot := make([]HotSlot, 0, listed+1)
	for slot, load := range c.SlotLoads() {
		if load <= 0 || len(hot) == listed && load <= hot[listed-1].Load {
			continue
		}
		s := HotSlot{Slot: ring.Slot(slot), Node: state.Placement.Owner(ring.Slot(slot)), Load: load}
		if counted := c.learned.SlotSizes; counted.Keys != nil {
			s.Keys, s.Bytes = int64(counted.Keys[slot]), int64(counted.Bytes[slot])
		}
		hot = append(hot, s)
		slices.SortStableFunc(hot, func(a, b HotSlot) int { return cmp.Compare(b.Load, a.Load) })
		hot = hot[:min(len(hot), listed)]
	}
	return hot
}
