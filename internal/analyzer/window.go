package analyzer

import (
	"cmp"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/summary"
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
	// totals has each slot's Load until the window closes. It is all that most reads touch, and fits in a processor's cache.
	totals []float64
	keys   *hotkey.Detector
}

func newTally(space ring.Space) *tally {
	return &tally{places: make([]int32, space.Len()), totals: make([]float64, space.Len()), keys: newDetector(144 << 10)}
}

func (w *window) add(e *events.Event, slot ring.Slot) {
	if e.Op == events.Cached {
		return
	}
	weight := e.Weight()
	if e.Op == events.Read && e.Size == 0 && w.totals[slot] > 0 {
		w.totals[slot] += weight
	} else {
		w.addLoad(e, slot, weight)
	}
	observeKey(w.keys, e, slot)
	if e.Request|e.Client != 0 && weight > 0 {
		if w.tracker == nil {
			w.graph = affinity.New[uint32](0)
			w.tracker = affinity.NewTracker(w.graph)
		}
		w.tracker.Observe(affinity.Access[uint32]{
			Member: uint32(slot), Request: e.Request, Client: e.Client, UnixNano: e.Time.UnixMicro() * 1000, Count: weight,
		})
	}
}

func (w *window) addLoad(e *events.Event, slot ring.Slot, weight float64) {
	if w.places[slot] == 0 {
		w.loads = append(w.loads, summary.SlotLoad{Slot: slot})
		w.places[slot] = int32(len(w.loads))
	}
	load := &w.loads[w.places[slot]-1]
	w.totals[slot] += weight
	load.Bytes += weight * float64(e.Size)
	if e.Op != events.Read {
		load.Writes += weight
	}
	switch e.Op {
	case events.Create:
		load.Creates += weight
	case events.Delete:
		load.Deletes += weight
	}
}

// observeKey counts the event's key, unless the event has a slot in place of one.
func observeKey(keys *hotkey.Detector, e *events.Event, slot ring.Slot) {
	if !e.HasSlot || len(e.Key) > 0 {
		kind := hotkey.Write
		switch e.Op {
		case events.Read:
			kind = hotkey.Read
		case events.Cached:
			kind = hotkey.Cached
		}
		keys.Observe(hotkey.Access{Key: e.Key, Count: e.Weight(), Slot: uint32(slot), Kind: kind})
	}
}

// summarize returns the window's summary, and leaves its tally empty.
func (w *window) summarize(start time.Time, interval time.Duration) *summary.Window {
	for i := range w.loads {
		w.loads[i].Load = w.totals[w.loads[i].Slot]
	}
	closed := &summary.Window{Start: start, Interval: interval, Slots: slices.Clone(w.loads), Keys: w.keys.Candidates(summary.TopKeys)}
	slices.SortFunc(closed.Slots, func(a, b summary.SlotLoad) int { return cmp.Compare(a.Slot, b.Slot) })
	if w.tracker != nil {
		if w.tracker.Flush(); w.graph.Len() > 0 {
			closed.Affinity = w.graph
		}
	}

	for _, load := range w.loads {
		w.places[load.Slot], w.totals[load.Slot] = 0, 0
	}
	w.loads = w.loads[:0]
	w.keys.Reset()
	return closed
}
