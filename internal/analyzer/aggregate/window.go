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
	*tally
	// These are nil until an event has a request or a client.
	graph   *affinity.Graph[uint32]
	tracker *affinity.Tracker[uint32]

	// A Partition notes here the record that opened the window.
	offset int64
}

// tally is the part of a window whose memory is used again.
type tally struct {
	places []int32 // for each slot, its place in loads plus one
	loads  []summary.SlotLoad
	// These have, by slot, what most events add to, until the window closes. They fit in a processor's cache.
	totals  []float64
	details []detail
	keys    *hotkey.Detector
}

type detail struct{ bytes, writes float64 }

func newTally(space ring.Space) *tally {
	return &tally{
		places: make([]int32, space.Len()), totals: make([]float64, space.Len()), details: make([]detail, space.Len()),
		keys: newDetector(144 << 10),
	}
}

// add counts an event that is load in its slot.
func (w *window) add(slot ring.Slot, op events.Op, size uint32, weight float64) {
	if w.totals[slot] == 0 || op > events.Write {
		w.addRare(slot, op, weight)
	}
	w.totals[slot] += weight
	if uint32(op)|size != 0 {
		d := &w.details[slot]
		d.bytes += weight * float64(size)
		d.writes += weight * float64(min(op, events.Write))
	}
}

// relate counts it in the affinity.
func (w *window) relate(slot ring.Slot, request, client uint64, at int64, weight float64) {
	if request|client != 0 && weight > 0 {
		if w.tracker == nil {
			w.graph = affinity.New[uint32](0)
			w.tracker = affinity.NewTracker(w.graph)
		}
		w.tracker.Observe(affinity.Access[uint32]{Member: uint32(slot), Request: request, Client: client, UnixNano: at * 1000, Count: weight})
	}
}

// addRare takes a slot's first event, and those that change its number of keys.
func (w *window) addRare(slot ring.Slot, op events.Op, weight float64) {
	if w.places[slot] == 0 {
		w.loads = append(w.loads, summary.SlotLoad{Slot: slot})
		w.places[slot] = int32(len(w.loads))
	}
	switch load := &w.loads[w.places[slot]-1]; op {
	case events.Create:
		load.Creates += weight
	case events.Delete:
		load.Deletes += weight
	}
}

// summarize returns the window's summary, and leaves its tally empty.
func (w *window) summarize(start time.Time, interval time.Duration) *summary.Window {
	for i := range w.loads {
		load := &w.loads[i]
		load.Load, load.Bytes, load.Writes = w.totals[load.Slot], w.details[load.Slot].bytes, w.details[load.Slot].writes
	}
	closed := &summary.Window{Start: start, Interval: interval, Slots: slices.Clone(w.loads), Keys: w.keys.Candidates(summary.TopKeys)}
	slices.SortFunc(closed.Slots, func(a, b summary.SlotLoad) int { return cmp.Compare(a.Slot, b.Slot) })
	if w.tracker != nil {
		w.tracker.Flush()
		if w.graph.Len() > 0 {
			closed.Affinity = w.graph
		}
	}

	for _, load := range w.loads {
		w.places[load.Slot], w.totals[load.Slot], w.details[load.Slot] = 0, 0, detail{}
	}
	w.loads = w.loads[:0]
	w.keys.Reset()
	return closed
}
