package keymodels

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/cache/reuse"
)

// maxForests bounds the work of a question. Partitions see traffic of much the same kind.
const maxForests = 8

// A Past is what is known of a key's accesses.
type Past struct {
	Key string
	// Times are those of the last accesses, oldest first. Without any, the key is taken to have been used once, a day ago.
	Times []time.Time
	// The counts include earlier accesses than Times. They are zero if unknown.
	Total, LastHour, LastDay float64
}

// Reuse is the answer to which keys will be used again.
type Reuse struct {
	Trained bool
	// Probabilities has, for each key, the chance that it is used again in time.
	Probabilities []float64
	// Evict is the index of the least likely key. Among equals, and while untrained, it is the one unused longest.
	Evict int
	// Confidence is the share of the trees that would on their own evict the same key. It is 0 while untrained.
	Confidence float64
}

// WillReuse returns the chance of each key, of which there must be one, to be used within the given time after now.
func WillReuse(all []*Models, keys []Past, now time.Time, within time.Duration) Reuse {
	forests := bestForests(all)
	answer := Reuse{Trained: len(forests) > 0, Probabilities: make([]float64, len(keys))}
	ages, votes := make([]int64, len(keys)), make([][]float64, len(keys))
	for i, key := range keys {
		if len(key.Times) == 0 {
			key.Times = []time.Time{now.Add(-24 * time.Hour)}
		}
		history := key.history()
		ages[i] = max(0, now.UnixMilli()-history.Last())
		for _, forest := range forests {
			for _, hazard := range forest.Votes(&history) {
				votes[i] = append(votes[i], scale.Chance(hazard, ages[i], within.Milliseconds()))
			}
		}
		for _, vote := range votes[i] {
			answer.Probabilities[i] += vote / float64(len(votes[i]))
		}
		if !answer.Trained {
			// As if accesses came at random, at the rate that they have had.
			span := max(now.Sub(key.Times[0]), time.Second)
			answer.Probabilities[i] = -math.Expm1(-float64(len(key.Times)) * within.Seconds() / span.Seconds())
		}
	}

	leastLikely := func(chance func(key int) float64) (least int) {
		for i := range keys {
			if cmp.Or(cmp.Compare(chance(i), chance(least)), cmp.Compare(ages[least], ages[i])) < 0 {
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
	for tree := range votes[0] {
		if leastLikely(func(key int) float64 { return votes[key][tree] }) == answer.Evict {
			agreed++
		}
	}
	answer.Confidence = float64(agreed) / float64(len(votes[0]))
	return answer
}

// bestForests leaves out those that have seen far less than the best.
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

func (p *Past) history() (h reuse.History) {
	for _, at := range p.Times {
		h.Add(scale, reuse.Access{Tick: at.UnixMilli(), Group: reuse.GroupOf(p.Key), When: reuse.WhenOf(at)})
	}
	// A history's recent count fades in about six minutes on this scale, and its lasting one in six hours.
	h.Raise(p.Total, p.LastHour/10, min(p.LastDay, 6*p.LastHour))
	return h
}
