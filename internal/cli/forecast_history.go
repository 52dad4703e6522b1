package cli

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// mostHistoryCells bounds the pairs of key and window held in memory, to about 1 GiB.
	mostHistoryCells = 30_000_000
	// longestQuiet is the longest silence that is taken for no traffic, and not for a gap.
	longestQuiet = 48 * time.Hour
)

// keyHistory is a trace summed by window and key, for the windows that are late enough to affect the
// forecast. Its rows may come in any order.
type keyHistory struct {
	interval time.Duration
	index    map[string]int32
	totals   []float64 // by index
	windows  map[time.Time]*keyWindow
	cells    int
	// kept is the number of windows after the old ones were last forgotten.
	kept int

	first, last time.Time
	// tick divides every difference of times. A row of summed events stands for so long.
	tick time.Duration
}

type keyWindow struct {
	rows  int
	loads map[int32]float64
}

func readKeyHistory(path string, recorded trace.Events, interval time.Duration) (*keyHistory, error) {
	h := &keyHistory{interval: interval, index: map[string]int32{}, windows: map[time.Time]*keyWindow{}}
	for e, err := range recorded {
		if err != nil {
			return nil, err
		}
		if e.Op == events.Cached {
			continue
		}
		h.add(e)
		if h.cells > mostHistoryCells {
			return nil, fmt.Errorf("%s has over %d pairs of key and window: use a longer --interval or a shorter trace", path, mostHistoryCells)
		}
	}
	h.forgetOld()
	if len(h.windows) == 0 {
		return nil, fmt.Errorf("%s has only cached reads, which are no load", path)
	}
	return h, nil
}

func (h *keyHistory) add(e *events.Event) {
	if len(h.totals) == 0 {
		h.first, h.last = e.Time, e.Time
	}
	for rest := e.Time.Sub(h.first).Abs(); rest > 0; {
		h.tick, rest = rest, h.tick%rest
	}
	if e.Time.Before(h.first) {
		h.first = e.Time
	} else if e.Time.After(h.last) {
		h.last = e.Time
	}

	key := e.Key
	if len(key) == 0 {
		key = strconv.AppendUint([]byte("slot "), uint64(e.Slot), 10)
	}
	i, known := h.index[string(key)]
	if !known {
		i = int32(len(h.totals))
		h.index[string(key)], h.totals = i, append(h.totals, 0)
	}
	start := summary.WindowStart(e.Time, h.interval)
	w := h.windows[start]
	if w == nil {
		if len(h.windows) > h.kept+h.kept/8 {
			h.forgetOld()
		}
		w = &keyWindow{loads: map[int32]float64{}}
		h.windows[start] = w
	}
	before := len(w.loads)
	w.loads[i] += e.Weight()
	w.rows++
	h.totals[i] += e.Weight()
	h.cells += len(w.loads) - before
}

// busiest returns the n keys with the most load, or all if n is zero, sorted by name.
func (h *keyHistory) busiest(n int) []string {
	keys := slices.Sorted(maps.Keys(h.index))
	if n > 0 && n < len(keys) {
		slices.SortStableFunc(keys, func(a, b string) int { return cmp.Compare(h.totals[h.index[b]], h.totals[h.index[a]]) })
		keys = keys[:n]
		slices.Sort(keys)
	}
	return keys
}

// end is the start of the first window after the trace.
func (h *keyHistory) end() time.Time { return summary.WindowStart(h.last, h.interval).Add(h.interval) }

func (h *keyHistory) isSeries() bool {
	_, ok := h.index[trace.SeriesKey]
	return ok && len(h.index) == 1
}

func (h *keyHistory) forgetOld() {
	oldest := h.end().Add(-max(8*7*24*time.Hour, 366*h.interval))
	for start, w := range h.windows {
		if start.Before(oldest) {
			h.cells -= len(w.loads)
			delete(h.windows, start)
		}
	}
	h.kept = len(h.windows)
}

func (h *keyHistory) starts() []time.Time {
	return slices.SortedFunc(maps.Keys(h.windows), time.Time.Compare)
}

// replay yields each window to learn from, with a load per key that is valid until the next.
// A window without rows had no traffic, but in a single series it is a gap.
func (h *keyHistory) replay(keys []string) iter.Seq2[time.Time, []float64] {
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
			if n > 0 && !h.isSeries() && h.close(starts[n-1], start) {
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

func (h *keyHistory) close(earlier, later time.Time) bool {
	return later.Sub(earlier) <= max(longestQuiet, 4*h.interval)
}

// usualRows is how many rows most windows of a single series have, so that one with fewer can be
// made up to that. It is zero for events and for a series without a steady beat.
func (h *keyHistory) usualRows() int {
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
func (h *keyHistory) cutShort(starts []time.Time, n int) bool {
	slack := h.interval / 10
	switch {
	case len(starts) < 3:
		return false
	case n == 0:
		return h.first.Sub(starts[0]) > slack
	case n == len(starts)-1:
		return h.end().Sub(h.last)-h.tick > slack && h.close(starts[n-1], starts[n])
	default:
		return false
	}
}

// caveat says what about the trace makes the forecast doubtful, if anything.
func (h *keyHistory) caveat() string {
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
