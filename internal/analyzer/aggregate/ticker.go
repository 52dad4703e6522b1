package aggregate

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// tickValidPeriods is for how many of its own periods a tick stays valid if no other follows.
	tickValidPeriods = 3
	// A key's rate is averaged over rateTicks ticks, or over that many gaps if it comes in bursts, within keptTicks.
	rateTicks, keptTicks = 3, 24
	// Sampled or summed events say less than the accesses would, so below enoughEvents a second the detector's
	// clock runs slower, by up to maxSlowdown. Otherwise it would forget a key before it had evidence enough.
	enoughEvents, maxSlowdown = 8192, 4
)

// HotKeyTicker finds the keys that are hot now, their rates, and the breakdown of the recent load, independently of windows.
type HotKeyTicker struct {
	name string
	keys *hotkey.Detector

	// keysTime is the detector's clock.
	periodStart, keysTime time.Time
	// events counts this period's events.
	events int
	// total is this period's accesses that reached a node. oldest and newest span all its events.
	total                      float64
	oldest, newest, lastNewest int64

	// periods is a ring of the recent periods' lengths in seconds, and ticks is the number of the latest.
	periods    [keptTicks]float64
	ticks      int
	all        countSeries
	byKey      map[hotkey.Key]countSeries
	partitions []int32

	// placement is nil if no breakdown is kept. The patterns serve the partitions' windows too.
	placement *ring.Placement
	patterns  breakdown.Patterns
	// names is the breakdown of the last namesTicks ticks, which lasted namesSeconds.
	names        *breakdownSampler
	namesTicks   int
	namesSeconds float64
}

// A countSeries is the counts of the periods that had any, oldest first.
type countSeries []periodCount

type periodCount struct {
	tick int
	hotkey.Key
}

// NewHotKeyTicker returns a ticker whose first period starts at now. name identifies the analyzer in its ticks.
func NewHotKeyTicker(name string, now time.Time) *HotKeyTicker {
	t := &HotKeyTicker{
		name: name, keys: newDetector(288 << 10), periodStart: now, keysTime: now,
		oldest: math.MaxInt64, newest: noTime, lastNewest: noTime, byKey: map[hotkey.Key]countSeries{},
	}
	t.restartNames()
	return t
}

// SetPlacement says which nodes own the slots from now on. Until it is called, ticks and windows have no breakdown.
func (t *HotKeyTicker) SetPlacement(placement *ring.Placement) { t.placement = placement }

func (t *HotKeyTicker) restartNames() {
	t.names, t.namesTicks, t.namesSeconds = newBreakdownSampler(&t.patterns, samplesPerPeriod, t.names), 0, 0
}

// addNames counts a run, which starts at index first of the batch, in the breakdown. It also shows the detector the
// rare keys: without them its average key would be the average of those that were sampled most.
func (t *HotKeyTicker) addNames(b *Batch, first int, r eventRun) {
	if t.placement != nil {
		t.names.addRun(b, first, r, t.placement)
	}
	if len(b.RareKeys.Bytes) == 0 {
		return
	}
	for i := first; i < first+len(r.accesses); i++ {
		if key := b.RareKeys.At(i); len(key) > 0 {
			t.keys.ObserveRare(key, cmp.Or(b.SampleWeights[i], b.Counts[i]))
		}
	}
}

func newDetector(memory int) *hotkey.Detector {
	return hotkey.New(hotkey.Config{Memory: memory, NameBytes: summary.MaxName})
}

// add counts a run's load and times. The caller counts its accesses in t.keys.
func (t *HotKeyTicker) add(r eventRun) {
	t.events += len(r.accesses)
	t.total, t.oldest, t.newest = t.total+r.load, min(t.oldest, r.oldest), max(t.newest, r.newest)
}

// Tick ends the period, in which the analyzer had the given partitions, and returns the rates as of now.
// It is false if there have been no accesses lately, or no time has passed.
func (t *HotKeyTicker) Tick(now time.Time, partitions []int32) (summary.Tick, bool) {
	period := now.Sub(t.periodStart)
	t.periodStart = now
	if period <= 0 {
		return summary.Tick{}, false
	}
	// Start the rates again after a rebalance: the history includes partitions that have gone, or lacks new ones.
	rebalanced := !slices.Equal(partitions, t.partitions)
	if rebalanced {
		t.partitions, t.all = partitions, nil
		clear(t.byKey)
	}
	t.keysTime = t.keysTime.Add(time.Duration(float64(period) / t.slowdown(period)))
	t.endPeriod(period.Seconds())
	t.keys.Advance(t.keysTime)

	tick := summary.Tick{Analyzer: t.name, Partitions: partitions, Time: now, Expires: now.Add(tickValidPeriods * period)}
	t.all = t.dropOld(t.all)
	tick.Rate = t.rate(t.all).Reads
	for key, counts := range t.byKey {
		t.byKey[key] = t.dropOld(counts)
		if len(t.byKey[key]) == 0 {
			delete(t.byKey, key)
		} else if rate := t.rate(t.byKey[key]); rate.Total() > 0 {
			tick.Keys = append(tick.Keys, rate)
		}
	}
	tick.Keys = hotkey.Merge(summary.TopKeys, tick.Keys)
	if rebalanced && t.ticks > 1 {
		t.restartNames()
	} else if t.namesTicks == summary.BreakdownTicks {
		tick.Breakdown, tick.BreakdownSeconds = t.names.table.Summary(), t.namesSeconds
		t.restartNames()
	}
	return tick, tick.Rate > 0 || len(tick.Keys) > 0 || len(tick.Breakdown) > 0
}

// slowdown returns by how much the detector's clock is slowed in the present period.
func (t *HotKeyTicker) slowdown(period time.Duration) float64 {
	if t.events == 0 {
		return 1
	}
	events := float64(t.events)
	return max(1, min(t.total/events, enoughEvents*period.Seconds()/events, maxSlowdown))
}

func (t *HotKeyTicker) endPeriod(seconds float64) {
	// A backlog is read faster than it happened, so its rates use event time. Producers with skewed clocks also
	// span a long time, but their newest time advances by only one period per period, so lastNewest excludes them.
	if t.newest != noTime {
		if span := float64(t.newest-max(t.oldest, t.lastNewest)) / 1e6; span > 2*seconds {
			seconds = span
		}
		t.lastNewest = t.newest
	}
	t.ticks++
	t.periods[t.ticks%keptTicks] = seconds
	t.namesTicks, t.namesSeconds = t.namesTicks+1, t.namesSeconds+seconds
	if t.total > 0 {
		t.all = append(t.all, periodCount{t.ticks, hotkey.Key{Reads: t.total}})
	}
	for _, key := range t.keys.Candidates(2 * summary.TopKeys) {
		if identity := (hotkey.Key{Name: key.Name, Cut: key.Cut, Slot: key.Slot}); key.Total() > 0 {
			t.byKey[identity] = append(t.byKey[identity], periodCount{t.ticks, key})
		}
	}
	t.keys.ClearCounts()
	t.events, t.total, t.oldest, t.newest = 0, 0, math.MaxInt64, noTime
}

func (t *HotKeyTicker) dropOld(s countSeries) countSeries {
	return slices.DeleteFunc(s, func(p periodCount) bool { return p.tick <= t.ticks-keptTicks })
}

// rate returns the counts per second, with the latest hot index. It measures from one period with accesses to
// another, so bursts give a steady rate. A silence lowers the rate only once it is longer than the gaps between bursts.
func (t *HotKeyTicker) rate(s countSeries) (rate hotkey.Key) {
	if len(s) == 0 {
		return rate
	}
	last, pause := s[len(s)-1], 1
	// A gap of more than half of keptTicks means that the key has come back, not that it comes in bursts.
	for i := max(1, len(s)-rateTicks); i < len(s); i++ {
		if gap := s[i].tick - s[i-1].tick; gap <= keptTicks/2 {
			pause = max(pause, gap)
		}
	}
	if t.ticks-last.tick >= pause+rateTicks {
		return rate
	}
	first := slices.IndexFunc(s, func(p periodCount) bool { return p.tick >= last.tick-rateTicks*pause })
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
