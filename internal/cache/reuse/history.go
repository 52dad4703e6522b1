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
	recentUses
	lastingUses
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
	// recent and lasting count the uses, and fade with time at two speeds.
	recent, lasting float32
	count           uint16
	// sample is where the learner keeps the last access, plus one, if it does.
	sample   uint16
	features features
}

// An Access is one use of a key.
type Access struct {
	// Tick is when it happened. One that is before the key's last counts as just after it.
	Tick int64
	// Group is from [GroupOf], and When from [WhenOf].
	Group uint8
	When  When
}

// When is an hour of the week.
type When struct{ hour, weekday uint8 }

// WhenOf returns the hour of the week of t, in UTC.
func WhenOf(t time.Time) When {
	t = t.UTC()
	return When{uint8(t.Hour()), uint8(t.Weekday())}
}

// GroupOf returns a number shared by keys with the same prefix: the text before the first digit,
// up to its last separator if it has one.
func GroupOf[K string | []byte](key K) uint8 {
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
		h.recent *= fade(float32(gap) * scale.recentRate)
		h.lasting *= fade(float32(gap) * scale.lastingRate)
	}
	h.count = min(h.count, math.MaxUint16-1) + 1
	h.recent++
	h.lasting++
	h.levelCounts()
	f[prefix], f[hour], f[weekday] = a.Group, a.When.hour, a.When.weekday
}

// Raise sets the counts to at least the given ones, for a history of which only the last accesses were added.
func (h *History) Raise(count, recent, lasting float64) {
	h.count = max(h.count, uint16(min(count, math.MaxUint16)))
	h.recent, h.lasting = max(h.recent, float32(recent)), max(h.lasting, float32(lasting))
	h.levelCounts()
}

func (h *History) levelCounts() {
	f := &h.features
	f[uses], f[recentUses], f[lastingUses] = countLevel(float32(h.count)), countLevel(h.recent), countLevel(h.lasting)
}

// fade is close enough to exp(-x), and much faster.
func fade(x float32) float32 { return 1 / (1 + x + x*x/2) }

// countLevel has four levels for each doubling, from 1.
func countLevel(n float32) uint8 { return uint8(min(levels-1, Log2(n)>>(LogBits-2))) }

// LogBits is the number of fraction bits in the result of [Log2].
const LogBits = 8

// Log2 returns a fixed-point logarithm that is exact at powers of two, and straight between them.
func Log2(x float32) int32 { return int32(math.Float32bits(x)>>(23-LogBits)) - 127<<LogBits }
