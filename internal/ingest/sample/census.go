package sample

import "github.com/foreshard/foreshard/pkg/ring"

const (
	// maxCensusSlots and maxNameBytes keep a sample with a census under 500 KB.
	maxCensusSlots = ring.DefaultSlots
	maxNameBytes   = 512
)

// A Census has the number of keys in each of some slots, in their order, and an estimate of their bytes.
type Census struct {
	Slots ring.Ranges `json:"slots"`
	Keys  []int64     `json:"keys"`
	Bytes []int64     `json:"bytes"`
	// Largest has the node's largest keys among those that were looked at, largest first.
	Largest []LargeKey `json:"largest,omitempty"`
}

// A LargeKey is a key and its memory. Its name is redacted if events' are, and a very long one is cut short.
type LargeKey struct {
	Key   []byte    `json:"key"`
	Slot  ring.Slot `json:"slot"`
	Bytes int64     `json:"bytes"`
}

// Parts returns the census of those of its slots that are wanted, in parts that each fit a sample. Each has the largest keys.
func (c *Census) Parts(wanted ring.Ranges) (parts []*Census) {
	var largest []LargeKey
	for _, large := range c.Largest {
		large.Key = large.Key[:min(len(large.Key), maxNameBytes)]
		largest = append(largest, large)
	}
	var slots [][]ring.Slot
	i := 0
	for slot := range c.Slots.All() {
		if wanted.Contains(slot) {
			if len(parts) == 0 || len(slots[len(slots)-1]) == maxCensusSlots {
				parts, slots = append(parts, &Census{Largest: largest}), append(slots, nil)
			}
			last := len(parts) - 1
			slots[last] = append(slots[last], slot)
			parts[last].Keys, parts[last].Bytes = append(parts[last].Keys, c.Keys[i]), append(parts[last].Bytes, c.Bytes[i])
		}
		i++
	}
	for i, part := range parts {
		part.Slots = ring.RangesOf(slots[i])
	}
	return parts
}
