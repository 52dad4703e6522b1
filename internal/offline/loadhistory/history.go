// Package loadhistory sums a trace by window and key, and replays those sums for `foreshard forecast`.
// It tells quiet windows from gaps in the trace.
package loadhistory

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// maxCells bounds the pairs of key and window held in memory, to about 1 GiB.
	maxCells = 30_000_000
	// maxQuiet is the longest silence that is taken for no traffic, and not for a gap.
	maxQuiet = 48 * time.Hour
)

// A History is a trace summed by window and key, for the windows that are late enough to affect the
// forecast. Its rows may come in any order.
type History struct {
	// Series says that the rows are measurements, so that a window without any is a gap and not a time without traffic.
	Series bool

	interval time.Duration
	index    map[string]int32
	totals   []float64 // by index
	windows  map[time.Time]*window
	cells    int
	// kept is the number of windows after the old ones were last forgotten.
	kept int

	first, last time.Time
	// tick is the greatest common divisor of the differences between times: how long one row of summed events covers.
	tick time.Duration
}

type window struct {
	rows  int
	loads map[int32]float64
}

// Read sums the events of a trace. The path only names the trace in errors.
func Read(path string, recorded trace.Events, interval time.Duration) (*History, error) {
	h := &History{interval: interval, index: map[string]int32{}, windows: map[time.Time]*window{}}
	for e, err := range recorded {
		if err != nil {
			return nil, err
		}
		if e.Op == events.Cached {
			continue
		}
		h.add(e)
		if h.cells > maxCells {
			return nil, fmt.Errorf("%s has over %d pairs of key and window: use a longer --interval or a shorter trace", path, maxCells)
		}
	}
	h.forgetOld()
	if len(h.windows) == 0 {
		return nil, fmt.Errorf("%s has only cached reads, which are no load", path)
	}
	return h, nil
}

func (h *History) add(e *events.Event) {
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
		w = &window{loads: map[int32]float64{}}
		h.windows[start] = w
	}
	before := len(w.loads)
	w.loads[i] += e.Weight()
	w.rows++
	h.totals[i] += e.Weight()
	h.cells += len(w.loads) - before
}

// Busiest returns the n keys with the most load, or all if n is zero, sorted by name.
func (h *History) Busiest(n int) []string {
	keys := slices.Sorted(maps.Keys(h.index))
	if n > 0 && n < len(keys) {
		slices.SortStableFunc(keys, func(a, b string) int { return cmp.Compare(h.totals[h.index[b]], h.totals[h.index[a]]) })
		keys = keys[:n]
		slices.Sort(keys)
	}
	return keys
}

// End returns the start of the first window after the trace.
func (h *History) End() time.Time { return summary.WindowStart(h.last, h.interval).Add(h.interval) }

func (h *History) isSeries() bool {
	_, ok := h.index[trace.SeriesKey]
	return h.Series || ok && len(h.index) == 1
}

func (h *History) forgetOld() {
	oldest := h.End().Add(-max(8*7*24*time.Hour, 366*h.interval))
	for start, w := range h.windows {
		if start.Before(oldest) {
			h.cells -= len(w.loads)
			delete(h.windows, start)
		}
	}
	h.kept = len(h.windows)
}

func (h *History) starts() []time.Time {
	return slices.SortedFunc(maps.Keys(h.windows), time.Time.Compare)
}
