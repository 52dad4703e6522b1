package keymodels

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/cache/reuse"
)

// maxForests bounds the work of one query. Partitions see similar traffic, so a few forests are enough.
const maxForests = 8

// A KeyHistory is what is known of a key's accesses.
type KeyHistory struct {
	Key string
	// Times are those of the last accesses, oldest first. Without any, the key is taken to have been used once, a day ago.
	Times []time.Time
	// The counts include earlier accesses than Times. They are zero if unknown.
	Total, LastHour, LastDay float64
}

// Reuse is the result of [WillReuse].
type Reuse struct {
	Trained bool
	// Probabilities has, for each key, the chance that it is used again in time.
	Probabilities []float64
	// Evict is the index of the least likely key. Among equals, and while untrained, it is the one unused longest.
	Evict int
	// Confidence is the share of the trees that would on their own evict the same key. It is 0 while untrained.
	Confidence float64
}

// WillReuse returns the probability that each key is used within the given time after now. keys must not be empty.
func WillReuse(all []*Models, keys []KeyHistory, now time.Time, within time.Duration) Reuse {
	forests := bestForests(all)
	answer := Reuse{Trained: len(forests) > 0, Probabilities: make([]float64, len(keys))}
	ages, byTree := make([]int64, len(keys)), make([][]float64, len(keys))
	for i, key := range keys {
		if len(key.Times) == 0 {
			key.Times = []time.Time{now.Add(-24 * time.Hour)}
		}
		history := key.history()
		ages[i] = max(0, now.UnixMilli()-history.Last())
		for _, forest := range forests {
			for _, hazard := range forest.TreeHazards(&history) {
				byTree[i] = append(byTree[i], scale.Probability(hazard, ages[i], within.Milliseconds()))
			}
		}
		for _, probability := range byTree[i] {
			answer.Probabilities[i] += probability / float64(len(byTree[i]))
		}
		if !answer.Trained {
			// Assume a Poisson process with the key's observed rate.
			span := max(now.Sub(key.Times[0]), time.Second)
			answer.Probabilities[i] = -math.Expm1(-float64(len(key.Times)) * within.Seconds() / span.Seconds())
		}
	}

	leastLikely := func(probability func(key int) float64) (least int) {
		for i := range keys {
			if cmp.Or(cmp.Compare(probability(i), probability(least)), cmp.Compare(ages[least], ages[i])) < 0 {
				least = i
			}
		}
		return least
	}
	if !answer.Trained {
		answer.Evict = leastLikely(func(int) float64 { return 0 })
		return answer
	}
	answer.Evict = leastLikely(func(key int) float64 { return answer.Probabilities[key] })
	agreed := 0
	for tree := range byTree[0] {
		if leastLikely(func(key int) float64 { return byTree[key][tree] }) == answer.Evict {
			agreed++
		}
	}
	answer.Confidence = float64(agreed) / float64(len(byTree[0]))
	return answer
}

// bestForests returns up to maxForests trained forests, without those that have under a quarter of the best one's samples.
func bestForests(all []*Models) (forests []*reuse.Forest) {
	for _, m := range all {
		if m.forest != nil {
			forests = append(forests, m.forest)
		}
	}
	slices.SortStableFunc(forests, func(a, b *reuse.Forest) int { return b.Samples() - a.Samples() })
	for i, forest := range forests {
		if i == maxForests || 4*forest.Samples() < forests[0].Samples() {
			return forests[:i]
		}
	}
	return forests
}

func (p *KeyHistory) history() (h reuse.History) {
	for _, at := range p.Times {
		h.Add(scale, reuse.Access{Tick: at.UnixMilli(), Group: reuse.PrefixGroup(p.Key), HourOfWeek: reuse.HourOfWeekAt(at)})
	}
	// On this scale the short-term count decays in about six minutes, and the long-term count in six hours.
	h.RaiseCounts(p.Total, p.LastHour/10, min(p.LastDay, 6*p.LastHour))
	return h
}
