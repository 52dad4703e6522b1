package aggregate

import (
	"cmp"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// window is an open window.
type window struct {
	start int64
	*windowCounts
	// These are nil until an event has a request or a client.
	graph   *affinity.Graph[uint32]
	tracker *affinity.Tracker[uint32]

	// names is nil unless a Partition knows the placement.
	names *breakdownSampler

	// offset is that of the first record with events in the window. A Partition sets it.
	offset int64
}

// windowCounts is the part of a window whose memory is reused for later windows.
type windowCounts struct {
	loadIndex []int32 // for each slot, its index in loads plus one
	loads     []summary.SlotLoad
	// totals and details hold the frequently updated sums by slot until the window closes. They fit in the CPU cache.
	totals  []float64
	details []slotDetail
	// costs is nil until an event has a cost.
	costs []slotCosts
	keys  *hotkey.Detector
}

type slotDetail struct{ bytes, writes, writeSizes float64 }

func newWindowCounts(space ring.Space) *windowCounts {
	return &windowCounts{
		loadIndex: make([]int32, space.Len()), totals: make([]float64, space.Len()), details: make([]slotDetail, space.Len()),
		keys: newDetector(144 << 10),
	}
}

// add counts an event as load on its slot.
func (w *window) add(slot ring.Slot, op events.Op, size uint32, weight float64) {
	if w.totals[slot] == 0 || op > events.Write {
		w.addSlowPath(slot, op, weight)
	}
	w.totals[slot] += weight
	if uint32(op)|size != 0 {
		d := &w.details[slot]
		writes := weight * float64(min(op, events.Write))
		d.bytes += weight * float64(size)
		d.writes += writes
		d.writeSizes += writes * float64(size)
	}
}

// addAffinity counts an event in the graph of slots that are used together.
func (w *window) addAffinity(slot ring.Slot, request, client uint64, at int64, weight float64) {
	if request|client != 0 && weight > 0 {
		if w.tracker == nil {
			w.graph = affinity.New[uint32](0)
			w.tracker = affinity.NewTracker(w.graph)
		}
		w.tracker.Observe(affinity.Access[uint32]{Member: uint32(slot), Request: request, Client: client, UnixNano: at * 1000, Count: weight})
	}
}

// addSlowPath handles a slot's first event, and the events that create or delete a key.
func (w *window) addSlowPath(slot ring.Slot, op events.Op, weight float64) {
	if w.loadIndex[slot] == 0 {
		w.loads = append(w.loads, summary.SlotLoad{Slot: slot})
		w.loadIndex[slot] = int32(len(w.loads))
	}
	switch load := &w.loads[w.loadIndex[slot]-1]; op {
	case events.Create:
		load.Creates += weight
	case events.Delete:
		load.Deletes += weight
	}
}

// summarize returns the window's summary, and clears its counts for reuse.
func (w *window) summarize(start time.Time, interval time.Duration) *summary.Window {
	for i := range w.loads {
		load := &w.loads[i]
		load.Load, load.Bytes, load.Writes = w.totals[load.Slot], w.details[load.Slot].bytes, w.details[load.Slot].writes
		load.Costs = w.takeCosts(load.Slot)
	}
	closed := &summary.Window{Start: start, Interval: interval, Slots: slices.Clone(w.loads), Keys: w.keys.Candidates(summary.TopKeys)}
	slices.SortFunc(closed.Slots, func(a, b summary.SlotLoad) int { return cmp.Compare(a.Slot, b.Slot) })
	if w.names != nil {
		closed.Breakdown = w.names.table.Summary()
	}
	if w.tracker != nil {
		w.tracker.Flush()
		if w.graph.Len() > 0 {
			closed.Affinity = w.graph
		}
	}

	for _, load := range w.loads {
		w.loadIndex[load.Slot], w.totals[load.Slot], w.details[load.Slot] = 0, 0, slotDetail{}
	}
	w.loads = w.loads[:0]
	w.keys.Reset()
	return closed
}
