package loadhistory

import (
	"fmt"
	"iter"
	"time"
)

// Replay yields each window to learn from, with a load per key that is valid until the next.
// A window without rows had no traffic, but in a series it is a gap.
func (h *History) Replay(keys []string) iter.Seq2[time.Time, []float64] {
	return func(yield func(time.Time, []float64) bool) {
		starts := h.starts()
		usualRows := h.usualRows()
		loads := make([]float64, len(keys))
		place := make(map[int32]int, len(keys))
		for i, key := range keys {
			place[h.index[key]] = i
		}
		for n, start := range starts {
			clear(loads)
			if n > 0 && !h.isSeries() && h.withinQuietLimit(starts[n-1], start) {
				for quiet := starts[n-1].Add(h.interval); quiet.Before(start); quiet = quiet.Add(h.interval) {
					if !yield(quiet, loads) {
						return
					}
				}
			}
			if usualRows == 0 && h.cutShort(starts, n) {
				continue
			}
			w := h.windows[start]
			for key, load := range w.loads {
				if i, ok := place[key]; ok {
					loads[i] = load * max(1, float64(usualRows)/float64(w.rows))
				}
			}
			if !yield(start, loads) {
				return
			}
		}
	}
}

// withinQuietLimit reports whether the silence between two windows counts as no traffic, and not as a gap.
func (h *History) withinQuietLimit(earlier, later time.Time) bool {
	return later.Sub(earlier) <= max(maxQuiet, 4*h.interval)
}

// usualRows is how many rows most windows of a series have, so that the load of one with
// fewer can be scaled up. It is zero for events and for a series with irregular times.
func (h *History) usualRows() int {
	if !h.isSeries() {
		return 0
	}
	windowsWith := map[int]int{}
	for _, w := range h.windows {
		windowsWith[w.rows]++
		if 2*windowsWith[w.rows] > len(h.windows) {
			return w.rows
		}
	}
	return 0
}

// cutShort reports whether the trace begins or ends well inside window n, which would then look
// like a drop in load. Such a window is kept only when there is little else to go by.
func (h *History) cutShort(starts []time.Time, n int) bool {
	slack := h.interval / 10
	switch {
	case len(starts) < 3:
		return false
	case n == 0:
		return h.first.Sub(starts[0]) > slack
	case n == len(starts)-1:
		return h.End().Sub(h.last)-h.tick > slack && h.withinQuietLimit(starts[n-1], starts[n])
	default:
		return false
	}
}

// Caveat says what about the trace makes the forecast doubtful, if anything.
func (h *History) Caveat() string {
	switch recent := h.starts(); {
	case len(recent) < 3 && h.first.Before(recent[0]):
		return fmt.Sprintf("The rows from %s on follow a long silence, and the forecast rests on them alone: check their times.", recent[0].Format(time.RFC3339))
	case h.last.Sub(h.first)+h.tick < h.interval:
		return fmt.Sprintf("The trace is shorter than one window of %s, so the forecast may be too low: try a shorter --interval.", h.interval)
	case h.tick > h.interval && len(h.windows) > 2:
		return fmt.Sprintf("The trace has rows only every %s, so windows of %s show more detail than it has: try that as --interval.", h.tick, h.interval)
	default:
		return ""
	}
}
