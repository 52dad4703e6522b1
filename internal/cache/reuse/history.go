// Package reuse learns when keys are used again. A [Learner] watches accesses and grows a [Forest] of
// survival trees, which tells from a key's [History] the chance of its next use at each age.
//
// Time is in ticks of the caller's choice. Nothing here reads a clock, and the same input gives the same forest.
package reuse

import (
	"math"
	"time"
)

// The features of an access. Each has a value below levels.
const (
	lastGap = iota
	secondGap
	thirdGap
	uses
	shortTermUses
	longTermUses
	prefix
	hour
	weekday
	featureCount

	levels = 32
	noGap  = levels - 1
)

type features [featureCount]uint8

// A History is what is remembered of a key's accesses. The zero value is that of a key never seen.
type History struct {
	last int64
	// shortTerm and longTerm count the uses, and decay with time at two rates.
	shortTerm, longTerm float32
	count               uint16
	// sampleNumber is the index of the last access in the learner's samples plus one, or zero if it is not sampled.
	sampleNumber uint16
	features     features
}

// An Access is one use of a key.
type Access struct {
	// Tick is when it happened. One that is before the key's last counts as just after it.
	Tick int64
	// Group is from [PrefixGroup], and HourOfWeek from [HourOfWeekAt].
	Group      uint8
	HourOfWeek HourOfWeek
}

// HourOfWeek is an hour of the week.
type HourOfWeek struct{ hour, weekday uint8 }

// HourOfWeekAt returns the hour of the week of t, in UTC.
func HourOfWeekAt(t time.Time) HourOfWeek {
	t = t.UTC()
	return HourOfWeek{uint8(t.Hour()), uint8(t.Weekday())}
}

// PrefixGroup returns a number shared by keys with the same prefix: the text before the first digit,
// up to its last separator if it has one.
func PrefixGroup[K string | []byte](key K) uint8 {
	const offset, prime, longest = 2166136261, 16777619, 48
	var hash, atSeparator uint32 = offset, 0
	for i := range min(len(key), longest) {
		c := key[i]
		if c-'0' <= 9 {
			break
		}
		hash = (hash ^ uint32(c)) * prime
		if c == ':' || c == '/' || c == '.' || c == '-' || c == '_' {
			atSeparator = hash
		}
	}
	if atSeparator != 0 {
		hash = atSeparator
	}
	return uint8(hash * 0x9e3779b1 >> 27)
}

// Last returns the tick of the latest access.
func (h *History) Last() int64 { return h.last }

// Add notes an access.
func (h *History) Add(scale *Scale, a Access) {
	f := &h.features
	if h.count == 0 {
		h.last, f[lastGap], f[secondGap], f[thirdGap] = a.Tick, noGap, noGap, noGap
	} else {
		gap := max(0, a.Tick-h.last)
		h.last += gap
		f[thirdGap], f[secondGap], f[lastGap] = f[secondGap], f[lastGap], scale.gapLevel(gap)
		h.shortTerm *= decayFactor(float32(gap) * scale.shortTermRate)
		h.longTerm *= decayFactor(float32(gap) * scale.longTermRate)
	}
	h.count = min(h.count, math.MaxUint16-1) + 1
	h.shortTerm++
	h.longTerm++
	h.setCountFeatures()
	f[prefix], f[hour], f[weekday] = a.Group, a.HourOfWeek.hour, a.HourOfWeek.weekday
}

// RaiseCounts sets the counts to at least the given ones, for a history of which only the last accesses were added.
func (h *History) RaiseCounts(count, shortTerm, longTerm float64) {
	h.count = max(h.count, uint16(min(count, math.MaxUint16)))
	h.shortTerm, h.longTerm = max(h.shortTerm, float32(shortTerm)), max(h.longTerm, float32(longTerm))
	h.setCountFeatures()
}

func (h *History) setCountFeatures() {
	f := &h.features
	f[uses], f[shortTermUses], f[longTermUses] = countLevel(float32(h.count)), countLevel(h.shortTerm), countLevel(h.longTerm)
}

// decayFactor approximates exp(-x), and is much faster.
func decayFactor(x float32) float32 { return 1 / (1 + x + x*x/2) }

// countLevel returns the feature value of a count: four levels for each doubling, from 1.
func countLevel(n float32) uint8 { return uint8(min(levels-1, Log2(n)>>(LogBits-2))) }

// LogBits is the number of fraction bits in the result of [Log2].
const LogBits = 8

// Log2 returns a fixed-point logarithm that is exact at powers of two, and linear between them.
func Log2(x float32) int32 { return int32(math.Float32bits(x)>>(23-LogBits)) - 127<<LogBits }
