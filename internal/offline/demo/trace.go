package demo

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// A trace is read up to so many rows, or so many bytes of distinct keys.
	maxRows, maxKeyBytes = 4_000_000, 128 << 20
	traceHistoryDays     = 14
)

// A loadedTrace is a trace in memory, in time order.
type loadedTrace struct {
	name string
	keys []string
	rows []traceRow
	// truncated is set if the trace goes on beyond the rows.
	truncated bool
}

type traceRow struct {
	micros int64
	keyCount
}

func (r traceRow) time() time.Time { return time.UnixMicro(r.micros).UTC() }

// fromTrace makes a workload of a typical day late in the trace, or of all of a trace that is shorter.
func fromTrace(ctx context.Context, reading trace.Options, path string, stdin io.Reader) (*workload, error) {
	r, err := loadTrace(ctx, reading, path, stdin)
	if err != nil {
		return nil, err
	}
	w := &workload{keys: r.keys, today: make([]hourCounts, hoursPerDay)}
	name := filepath.Base(r.name)
	if r.truncated {
		name = fmt.Sprintf("the first %s of %s", plural(len(r.rows), "row"), name)
	}
	if span := r.rows[len(r.rows)-1].time().Sub(r.rows[0].time()); span < day-time.Hour {
		w.description = fmt.Sprintf("All of %s, which covers only %s, %s.", name, span.Round(time.Millisecond), r.stretch(w))
	} else {
		r.takeDay(w)
		w.description = fmt.Sprintf("%s (UTC) of %s, its last day with typical traffic or more.", w.start.Format(time.DateOnly), name)
	}
	w.description += fmt.Sprintf(" Only the times, keys and counts are the trace's; its %.0f accesses are scaled to the demo's volume.", w.total())
	return w, nil
}

func loadTrace(ctx context.Context, reading trace.Options, path string, stdin io.Reader) (*loadedTrace, error) {
	r, places, keyBytes := &loadedTrace{name: path}, map[string]int{}, 0
	if path == "-" {
		r.name = "standard input"
	}
	for e, err := range reading.Read(path, stdin) {
		if err := cmp.Or(ctx.Err(), err); err != nil {
			return nil, err
		}
		r.truncated = len(r.rows) == maxRows || keyBytes > maxKeyBytes
		if r.truncated {
			break
		}
		if e.HasSlot && len(e.Key) == 0 {
			return nil, fmt.Errorf("%s: an event has a slot and no key, and the demo needs keys to send: try `foreshard backtest`", r.name)
		}
		if e.Weight() == 0 {
			continue
		}
		place, known := places[string(e.Key)]
		if !known {
			key := string(e.Key)
			if strings.HasPrefix(key, store.OwnPrefix) {
				return nil, fmt.Errorf("%s: the key %.60q is one of Foreshard's own, which clients cannot use: take those out", r.name, key)
			}
			place, keyBytes = len(r.keys), keyBytes+len(key)
			places[key], r.keys = place, append(r.keys, key)
		}
		r.rows = append(r.rows, traceRow{e.Time.UnixMicro(), keyCount{place, e.Weight()}})
	}
	if len(r.rows) == 0 {
		return nil, fmt.Errorf("%s: every count is zero, so there is nothing to play", r.name)
	}
	slices.SortStableFunc(r.rows, func(a, b traceRow) int { return cmp.Compare(a.micros, b.micros) })
	return r, nil
}

// stretch spreads all the rows over the day, and says how.
func (r *loadedTrace) stretch(w *workload) string {
	first, last := r.rows[0], r.rows[len(r.rows)-1]
	w.start = summary.WindowStart(first.time(), day)
	times := 1
	for at := range r.rows[1:] {
		if r.rows[at].micros != r.rows[at+1].micros {
			times++
		}
	}
	if times < hoursPerDay {
		for at, row := range r.rows {
			h := at * hoursPerDay / len(r.rows)
			w.today[h] = append(w.today[h], row.keyCount)
		}
		return "with its rows spread evenly over a day"
	}
	for _, row := range r.rows {
		h := (row.micros - first.micros) * hoursPerDay / (last.micros - first.micros + 1)
		w.today[h] = append(w.today[h], row.keyCount)
	}
	return "stretched to a day"
}

// takeDay fills in the last day that has at least the median day's traffic, and the days before it.
// That passes over a last day that is cut short, and over stray timestamps.
func (r *loadedTrace) takeDay(w *workload) {
	totals := map[time.Time]float64{}
	for _, row := range r.rows {
		totals[summary.WindowStart(row.time(), day)] += row.count
	}
	median := slices.Sorted(maps.Values(totals))[len(totals)/2]
	for _, start := range slices.SortedFunc(maps.Keys(totals), time.Time.Compare) {
		if totals[start] >= median {
			w.start = start
		}
	}
	var from time.Time
	var hours []hourCounts
	for _, row := range r.rows {
		at := row.time()
		if at.Before(w.start.Add(-traceHistoryDays*day)) || !at.Before(w.start.Add(day)) {
			continue
		}
		if hours == nil {
			from = summary.WindowStart(at, day)
			hours = make([]hourCounts, w.start.Sub(from)/time.Hour+hoursPerDay)
		}
		h := at.Sub(from) / time.Hour
		hours[h] = append(hours[h], row.keyCount)
	}
	w.history, w.today = hours[:len(hours)-hoursPerDay], hours[len(hours)-hoursPerDay:]
}
