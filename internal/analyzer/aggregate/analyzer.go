// Package aggregate is the deterministic core that turns events into summaries. An [Analyzer] sums events
// into windows, a [Partition] decides when the windows of a stream close, and a ticker finds the keys
// that are hot now. None of them reads a clock or is safe for concurrent use.
package aggregate

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxOpen bounds memory. When one more window would be open, the oldest is closed.
const maxOpen = 64

// Analyzer sums events into windows by their time.
type Analyzer struct {
	space    ring.Space
	interval time.Duration
	// Times are Unix microseconds, the precision of events.
	width         int64
	closedThrough int64     // windows that end by then take no more events
	open          []*window // oldest first
	current       *window   // the window of the last event
	freeCounts    []*windowCounts
	finished      []*summary.Window
	dropped       summary.Dropped
}

// CheckInterval reports whether windows can be of this length.
func CheckInterval(interval time.Duration) error {
	if interval < 10*time.Millisecond || interval > 366*24*time.Hour || interval%time.Millisecond != 0 {
		return fmt.Errorf("--interval %s: must be whole milliseconds, from 10ms to a year", interval)
	}
	return nil
}

// New returns an analyzer whose windows are multiples of interval since 1970.
func New(space ring.Space, interval time.Duration) (*Analyzer, error) {
	if err := CheckInterval(interval); err != nil {
		return nil, err
	}
	return &Analyzer{space: space, interval: interval, width: interval.Microseconds(), closedThrough: noTime}, nil
}

// SlotOf returns the slot that an event counts in. It is false if the event names one outside the space.
func SlotOf(space ring.Space, e *events.Event) (ring.Slot, bool) {
	if e.HasSlot {
		return ring.Slot(e.Slot), int64(e.Slot) < int64(space.Len())
	}
	return space.Slot(e.Key), true
}

// Observe adds an event to its window, and keeps no reference to it. An event that is late or has no
// slot is counted in Dropped instead. It returns what [SlotOf] does.
func (a *Analyzer) Observe(e *events.Event) (ring.Slot, bool) {
	at := e.Time.UnixMicro()
	slot, ok := SlotOf(a.space, e)
	if w := a.windowFor(slot, at, e.Weight()); w != nil && e.Op != events.Cached {
		w.add(slot, e.Op, e.Size, e.Weight())
		w.addCost(slot, e.Op, e.Size, costOf(e), e.Weight())
		w.addAffinity(slot, e.Request, e.Client, at, e.Weight())
		w.keys.Observe(accessOf(e, slot))
	}
	return slot, ok
}

// windowFor returns the window that takes an event, or nil if that is dropped.
func (a *Analyzer) windowFor(slot ring.Slot, at int64, weight float64) *window {
	if int64(slot) >= int64(a.space.Len()) {
		a.dropped.BadSlot += weight
		return nil
	}
	if w := a.current; w != nil && at >= w.start && at < w.start+a.width {
		return w
	}
	w := a.windowAt(at)
	if w == nil {
		a.dropped.Late += weight
	}
	return w
}

// windowAt returns the window that holds a time, opening it if need be, or nil if it is closed.
func (a *Analyzer) windowAt(at int64) *window {
	start := a.windowStart(at)
	if start+a.width <= a.closedThrough {
		return nil
	}
	i, found := slices.BinarySearchFunc(a.open, start, func(w *window, start int64) int { return cmp.Compare(w.start, start) })
	if !found {
		if len(a.open) == maxOpen {
			if i == 0 {
				return nil
			}
			a.closeOldest()
			i--
		}
		a.open = slices.Insert(a.open, i, &window{start: start, windowCounts: a.takeCounts(), offset: math.MaxInt64})
	}
	a.current = a.open[i]
	return a.current
}

// windowStart rounds a time down to the start of its window.
func (a *Analyzer) windowStart(at int64) int64 { return at - (at%a.width+a.width)%a.width }

// takeCounts returns empty counts, reusing those of a closed window if there are any.
func (a *Analyzer) takeCounts() *windowCounts {
	if last := len(a.freeCounts) - 1; last >= 0 {
		t := a.freeCounts[last]
		a.freeCounts = a.freeCounts[:last]
		return t
	}
	return newWindowCounts(a.space)
}

func (a *Analyzer) closeOldest() {
	w := a.open[0]
	a.open, a.current, a.closedThrough = slices.Delete(a.open, 0, 1), nil, w.start+a.width
	a.finished = append(a.finished, w.summarize(time.UnixMicro(w.start).UTC(), a.interval))
	// A stream in order never has more than two windows open.
	if len(a.freeCounts) < 2 {
		a.freeCounts = append(a.freeCounts, w.windowCounts)
	}
}

// Close closes the windows that end by the given time, and returns those that had events, in order.
// An event for one of these, or for an earlier window, is late from now on.
func (a *Analyzer) Close(through time.Time) []*summary.Window {
	a.closeThrough(through.UnixMicro())
	return a.takeFinished()
}

// Flush closes every window.
func (a *Analyzer) Flush() []*summary.Window {
	a.closeThrough(math.MaxInt64)
	return a.takeFinished()
}

func (a *Analyzer) closeThrough(through int64) {
	for len(a.open) > 0 && a.open[0].start+a.width <= through {
		a.closeOldest()
	}
}

func (a *Analyzer) takeFinished() []*summary.Window {
	finished := a.finished
	a.finished = nil
	return finished
}

// Dropped returns the accesses that were observed and are in no window.
func (a *Analyzer) Dropped() summary.Dropped { return a.dropped }
