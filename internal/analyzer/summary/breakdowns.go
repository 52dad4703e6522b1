package summary

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/base/packed"
)

const (
	// BreakdownTicks is how many ticks one breakdown covers. Only the last of them carries it.
	BreakdownTicks = 5
	// breakdownsKept is how many of an analyzer's breakdowns are merged.
	breakdownsKept = 6
	// minBreakdownSeconds keeps rates finite.
	minBreakdownSeconds = 1e-9
)

// decodeBreakdown leaves out a breakdown of a later version, since the rest of its record is of use without it.
func decodeBreakdown(data []byte, slots int) (breakdown.Summary, error) {
	s, err := breakdown.Decode(data, slots)
	if errors.Is(err, packed.ErrVersion) {
		err = nil
	}
	return s, err
}

// Breakdowns merges the breakdowns in the analyzers' recent ticks. The zero value is ready to use.
type Breakdowns struct {
	recent map[string][]Tick // by analyzer, oldest first
}

// Add takes the next tick of the topic, which has come at now.
func (b *Breakdowns) Add(tick Tick, now time.Time) {
	// What a partition's former owner saw would be counted beside the new owner's rates.
	maps.DeleteFunc(b.recent, func(analyzer string, ticks []Tick) bool {
		last := ticks[len(ticks)-1]
		if analyzer == tick.Analyzer {
			return !slices.Equal(last.Partitions, tick.Partitions)
		}
		return last.Expires.Before(now) || slices.ContainsFunc(last.Partitions, func(p int32) bool { return slices.Contains(tick.Partitions, p) })
	})
	if len(tick.Breakdown) == 0 {
		return
	}
	if b.recent == nil {
		b.recent = map[string][]Tick{}
	}
	// A tick is valid for three of its periods, and so is a breakdown.
	valid := BreakdownTicks * tick.Expires.Sub(tick.Time)
	tick.Time, tick.Expires, tick.Keys = now, now.Add(valid), nil
	ticks := b.recent[tick.Analyzer]
	if len(ticks) > 0 && ticks[len(ticks)-1].Expires.Before(now) {
		ticks = nil
	}
	b.recent[tick.Analyzer] = append(slices.Clone(ticks[max(0, len(ticks)+1-breakdownsKept):]), tick)
}

// Clone returns a copy that later ticks do not change.
func (b *Breakdowns) Clone() Breakdowns { return Breakdowns{maps.Clone(b.recent)} }

// Rates returns the fleet's breakdown at now, per second, and the most seconds that an analyzer's part of it covers.
func (b *Breakdowns) Rates(now time.Time) (_ breakdown.Summary, longest float64) {
	var rates []breakdown.Summary
	for _, analyzer := range slices.Sorted(maps.Keys(b.recent)) {
		ticks := b.recent[analyzer]
		first, last := ticks[0], ticks[len(ticks)-1]
		if last.Expires.Before(now) {
			continue
		}
		var parts []breakdown.Summary
		var seconds float64
		for _, tick := range ticks {
			parts, seconds = append(parts, tick.Breakdown), seconds+tick.BreakdownSeconds
		}
		// A period without events has no breakdown, and still counts.
		seconds = max(seconds, first.BreakdownSeconds+last.Time.Sub(first.Time).Seconds())
		rates, longest = append(rates, breakdown.Merge(parts...).Scaled(1/seconds)), max(longest, seconds)
	}
	return breakdown.Merge(rates...), longest
}
