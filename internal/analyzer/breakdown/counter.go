package breakdown

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A counter holds up to counterSize entries. When it is full it keeps the top counterKeeps in each resource, so an
// entry misses at most one part in counterKeeps of the total.
const counterSize, counterKeeps = 640, 100

// A counter sums use by name, for one dimension of one node. It is the Space-Saving algorithm with evictions in bulk.
type counter struct {
	positions map[uint64]int
	entries   []counted
	// floor is the most that a name which is not held can have used.
	floor Use
}

type counted struct {
	Entry
	hash uint64
	// missed is the floor when the name was added. It counts in the name's rank, so that a late one can stay.
	missed Use
}

// entry returns the entry of a name, which it adds if need be. The pointer is valid until the next call.
func (c *counter) entry(name []byte, slot ring.Slot) *Entry {
	hash := xxhash.Sum64(name)
	position, held := c.positions[hash]
	if !held {
		if c.positions == nil {
			c.positions = map[uint64]int{}
		}
		if len(c.entries) == counterSize {
			c.evict()
		}
		position = len(c.entries)
		c.positions[hash] = position
		c.entries = append(c.entries, counted{Entry{Name: string(name[:min(len(name), MaxName)]), Cut: len(name) > MaxName, Slot: slot}, hash, c.floor})
	}
	return &c.entries[position].Entry
}

func (c *counter) evict() {
	keep := make([]bool, len(c.entries))
	floors := c.floor.figures()
	for i, kind := range Resources() {
		cut := markTop(keep, counterKeeps, func(at int) float64 { return c.entries[at].Of(kind) + c.entries[at].missed.Of(kind) })
		*floors[i] = max(*floors[i], cut)
	}
	c.floor.Memory = 0 // a key's memory is stated whole each time, so none is missed
	clear(c.positions)
	kept := c.entries[:0]
	for i, entry := range c.entries {
		if keep[i] {
			c.positions[entry.hash] = len(kept)
			kept = append(kept, entry)
		}
	}
	c.entries = kept
}

// markTop marks the n positions with the greatest values above zero, and returns the greatest value of the others.
func markTop(marks []bool, n int, valueAt func(int) float64) (cut float64) {
	values := make([]float64, 0, len(marks))
	for i := range marks {
		if value := valueAt(i); value > 0 {
			values = append(values, value)
		}
	}
	ties := 0
	if len(values) > n {
		slices.Sort(values)
		cut = values[len(values)-n-1]
		for ties < n && values[len(values)-n+ties] == cut {
			ties++
		}
	}
	for i := range marks {
		switch value := valueAt(i); {
		case value > cut:
			marks[i] = true
		case value == cut && ties > 0:
			marks[i], ties = true, ties-1
		}
	}
	return cut
}
