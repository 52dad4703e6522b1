// Package summary defines the records that analyzers publish: summaries of windows, hot-key ticks, and key
// statistics and models. It encodes and decodes them, and merges those of several partitions.
package summary

import (
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// TopKeys is the most keys that a window or a tick names.
	TopKeys = 128
	// MaxName is the number of bytes that they keep of a key's name.
	MaxName = 192
)

// Window is the summary of the events in one window: those of one partition, or of several merged.
type Window struct {
	Start    time.Time
	Interval time.Duration
	// Slots has the slots that had events, in rising order.
	Slots []SlotLoad
	// Keys are the most used keys, hottest first.
	Keys []hotkey.Key
	// Affinity has the groups of slots that were used together. It is nil if there were none.
	Affinity *affinity.Graph[uint32]
	// Breakdown names the load, by the nodes that owned its slots when an analyzer read it. A replay has none.
	Breakdown breakdown.Summary
	// Partial says that events may be missing: an Assembler stopped waiting for a partition, or a report said so.
	Partial bool
}

// SlotLoad is what happened in one slot. Each figure is weighted by the events' counts.
type SlotLoad struct {
	Slot ring.Slot
	// Load is every access. Writes is those that are not reads, among them Creates and Deletes.
	Load, Writes, Creates, Deletes float64
	// Bytes is the sum of the sizes.
	Bytes float64
	Costs
}

// Costs are sums of what events say about their cost. Each is zero if no event said anything.
type Costs struct {
	// CPU is in seconds.
	CPU float64
	// BytesIn and BytesOut went to the node and came from it. Written is the part of BytesIn that writes sent.
	BytesIn, BytesOut, Written float64
	// KeyMemory is the sum, over accesses, of their keys' memory in bytes.
	KeyMemory float64
}

// Plus returns the sum of two costs.
func (c Costs) Plus(o Costs) Costs {
	return Costs{c.CPU + o.CPU, c.BytesIn + o.BytesIn, c.BytesOut + o.BytesOut, c.Written + o.Written, c.KeyMemory + o.KeyMemory}
}

// WindowStart returns the start of the window that holds t: a multiple of interval since 1970, in UTC.
func WindowStart(t time.Time, interval time.Duration) time.Time {
	at, width := t.UnixMicro(), interval.Microseconds()
	return time.UnixMicro(at - (at%width+width)%width).UTC()
}

// End returns the first instant after the window.
func (w *Window) End() time.Time { return w.Start.Add(w.Interval) }

// Load returns the number of accesses in the window.
func (w *Window) Load() float64 {
	var total float64
	for _, slot := range w.Slots {
		total += slot.Load
	}
	return total
}

// Loads returns the load of every slot of the space, indexed by slot.
func (w *Window) Loads(space ring.Space) []float64 {
	loads := make([]float64, space.Len())
	for _, slot := range w.Slots {
		loads[slot.Slot] = slot.Load
	}
	return loads
}

// Merge adds the summary of other events of the same window. It leaves other unchanged.
func (w *Window) Merge(other *Window) {
	w.Slots = mergeSlots(w.Slots, other.Slots)
	w.Keys = hotkey.Merge(TopKeys, w.Keys, other.Keys)
	w.Breakdown = breakdown.Merge(w.Breakdown, other.Breakdown)
	if other.Affinity != nil {
		if w.Affinity == nil {
			w.Affinity = affinity.New[uint32](0)
		}
		w.Affinity.Merge(other.Affinity)
	}
}

func mergeSlots(a, b []SlotLoad) []SlotLoad {
	merged := make([]SlotLoad, 0, max(len(a), len(b)))
	for len(a) > 0 && len(b) > 0 {
		switch x, y := a[0], b[0]; {
		case x.Slot < y.Slot:
			merged, a = append(merged, x), a[1:]
		case x.Slot > y.Slot:
			merged, b = append(merged, y), b[1:]
		default:
			sum := SlotLoad{x.Slot, x.Load + y.Load, x.Writes + y.Writes, x.Creates + y.Creates, x.Deletes + y.Deletes, x.Bytes + y.Bytes, x.Plus(y.Costs)}
			merged, a, b = append(merged, sum), a[1:], b[1:]
		}
	}
	return append(append(merged, a...), b...)
}
