package analyzer

import (
	"math"
	"time"

	"github.com/foreshard/foreshard/internal/summary"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// ticksValid is how many of its own periods a tick stays current for, should no other follow.
const ticksValid = 3

// Ticker counts keys between one tick and the next, whatever their windows.
type Ticker struct {
	name           string
	keys           *hotkey.Detector
	total          float64
	since          time.Time
	oldest, newest int64
}

// NewTicker returns a ticker whose first period starts at now. name tells its ticks from other analyzers'.
func NewTicker(name string, now time.Time) *Ticker {
	return &Ticker{name: name, keys: hotkey.New(0), since: now, oldest: math.MaxInt64, newest: never}
}

func (t *Ticker) observe(e *events.Event, slot ring.Slot, at int64) {
	observeKey(t.keys, e, slot)
	t.total += e.Weight()
	t.oldest, t.newest = min(t.oldest, at), max(t.newest, at)
}

// Tick ends the period and returns its hot keys. It is false if there were no accesses, or no time has passed.
func (t *Ticker) Tick(now time.Time) (summary.Tick, bool) {
	period := now.Sub(t.since)
	if t.since = now; period <= 0 || t.total == 0 {
		return summary.Tick{}, false
	}
	// A backlog is read faster than it happened, so its rates go by the events' own times.
	seconds := period.Seconds()
	if span := float64(t.newest-t.oldest) / 1e6; span > 2*seconds {
		seconds = span
	}
	tick := summary.Tick{
		Analyzer: t.name, Time: now, Expires: now.Add(ticksValid * period),
		Rate: t.total / seconds, Keys: t.keys.Top(summary.TopKeys),
	}
	for i := range tick.Keys {
		tick.Keys[i].Reads /= seconds
		tick.Keys[i].Writes /= seconds
	}
	t.keys.Reset()
	t.total, t.oldest, t.newest = 0, math.MaxInt64, never
	return tick, true
}
