package aggregate

import (
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/hotkey"
)

const (
	// ticksValid is how many of its own periods a tick stays current for, should no other follow.
	ticksValid = 3
	// A key's rate is taken over steadyTicks, or over three of its pauses if it comes in bursts, within keptTicks.
	steadyTicks, keptTicks = 3, 24
)

// Ticker finds the keys that are hot now, and their rates, whatever their windows.
type Ticker struct {
	name string
	keys *hotkey.Detector

	since time.Time
	// total is the accesses in this period that were load. The times are those of all its events.
	total                      float64
	oldest, newest, lastNewest int64

	// periods has the lengths of the last ones in seconds, and ticks is the number of the latest.
	periods    [keptTicks]float64
	ticks      int
	all        series
	byKey      map[hotkey.Key]series
	partitions []int32
}

// A series is the counts of the periods that had any, oldest first.
type series []point

type point struct {
	tick int
	hotkey.Key
}

// NewTicker returns a ticker whose first period starts at now. name tells its ticks from other analyzers'.
func NewTicker(name string, now time.Time) *Ticker {
	return &Ticker{
		name: name, keys: newDetector(288 << 10), since: now,
		oldest: math.MaxInt64, newest: never, lastNewest: never, byKey: map[hotkey.Key]series{},
	}
}

func newDetector(memory int) *hotkey.Detector {
	return hotkey.New(hotkey.Config{Memory: memory, NameBytes: summary.MaxName})
}

// add takes a run, whose accesses the caller counts in t.keys.
func (t *Ticker) add(r run) {
	t.total, t.oldest, t.newest = t.total+r.load, min(t.oldest, r.oldest), max(t.newest, r.newest)
}

// Tick ends the period, in which the analyzer had the given partitions, and returns the rates as of now.
// It is false if there have been no accesses lately, or no time has passed.
func (t *Ticker) Tick(now time.Time, partitions []int32) (summary.Tick, bool) {
	period := now.Sub(t.since)
	t.since = now
	if period <= 0 {
		return summary.Tick{}, false
	}
	// The past of a partition that has gone is its new owner's to tell, and one that has come has none here.
	if !slices.Equal(partitions, t.partitions) {
		t.partitions, t.all = partitions, nil
		clear(t.byKey)
	}
	t.endPeriod(period.Seconds())
	t.keys.Advance(now)

	tick := summary.Tick{Analyzer: t.name, Partitions: partitions, Time: now, Expires: now.Add(ticksValid * period)}
	t.all = t.recent(t.all)
	tick.Rate = t.rate(t.all).Reads
	for key, counts := range t.byKey {
		t.byKey[key] = t.recent(counts)
		if len(t.byKey[key]) == 0 {
			delete(t.byKey, key)
		} else if rate := t.rate(t.byKey[key]); rate.Total() > 0 {
			tick.Keys = append(tick.Keys, rate)
		}
	}
	tick.Keys = hotkey.Merge(summary.TopKeys, tick.Keys)
	return tick, tick.Rate > 0 || len(tick.Keys) > 0
}

func (t *Ticker) endPeriod(seconds float64) {
	// A backlog is read faster than it happened, so its rates go by the events' own times. Producers whose
	// clocks differ also span a long time, but do not get further than a period's length in each.
	if t.newest != never {
		if span := float64(t.newest-max(t.oldest, t.lastNewest)) / 1e6; span > 2*seconds {
			seconds = span
		}
		t.lastNewest = t.newest
	}
	t.ticks++
	t.periods[t.ticks%keptTicks] = seconds
	if t.total > 0 {
		t.all = append(t.all, point{t.ticks, hotkey.Key{Reads: t.total}})
	}
	for _, key := range t.keys.Candidates(2 * summary.TopKeys) {
		if identity := (hotkey.Key{Name: key.Name, Cut: key.Cut, Slot: key.Slot}); key.Total() > 0 {
			t.byKey[identity] = append(t.byKey[identity], point{t.ticks, key})
		}
	}
	t.keys.ClearCounts()
	t.total, t.oldest, t.newest = 0, math.MaxInt64, never
}

func (t *Ticker) recent(s series) series {
	return slices.DeleteFunc(s, func(p point) bool { return p.tick <= t.ticks-keptTicks })
}

// rate returns the counts per second, with the latest index. It counts from one period with accesses to another,
// so that bursts give a steady figure, and lets a silence lower it only once that is longer than their pauses.
func (t *Ticker) rate(s series) (rate hotkey.Key) {
	if len(s) == 0 {
		return rate
	}
	last, pause := s[len(s)-1], 1
	// A pause of more than half of what is kept is a key that has come back, not one that comes in bursts.
	for i := max(1, len(s)-steadyTicks); i < len(s); i++ {
		if gap := s[i].tick - s[i-1].tick; gap <= keptTicks/2 {
			pause = max(pause, gap)
		}
	}
	if t.ticks-last.tick >= pause+steadyTicks {
		return rate
	}
	first := slices.IndexFunc(s, func(p point) bool { return p.tick >= last.tick-steadyTicks*pause })
	from := last.tick - 1
	if first < len(s)-1 {
		from, first = s[first].tick, first+1
	}
	var seconds float64
	for tick := from + 1; tick <= max(last.tick, t.ticks+1-pause); tick++ {
		seconds += t.periods[tick%keptTicks]
	}
	rate = hotkey.Key{Name: last.Name, Cut: last.Cut, Slot: last.Slot, Index: last.Index}
	for _, p := range s[first:] {
		rate.Reads += p.Reads / seconds
		rate.Writes += p.Writes / seconds
		rate.Cached += p.Cached / seconds
	}
	return rate
}
