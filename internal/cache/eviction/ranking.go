package eviction

import (
	"math"

	"github.com/foreshard/foreshard/internal/cache/reuse"
)

// victimCandidates is how many entries are compared for one eviction.
const victimCandidates = 64

// A reuseModel is what rankings share: the learner and its logical clock.
type reuseModel struct {
	*reuse.Learner
	scale *reuse.Scale
	now   int64
	// minAge is the age below which an entry is not evicted, so that hot entries cost no predictions.
	minAge int64
}

// A ranking evicts, of the next entries after its cursor, the one with the lowest hit density times cost.
type ranking struct {
	*reuseModel
	entries []rankedEntry
	cursor  int
}

type rankedEntry struct {
	hash uint64
	last int64
	// logHitDensity has a value for each bin of age. It is predicted when first needed after a use.
	logHitDensity      [reuse.Bins]int16
	cost               float32
	logCost            int16
	present, predicted bool
}

func (r *ranking) Add(index int32, hash uint64, cost float32) {
	r.entries[index] = rankedEntry{hash: hash, last: r.now, cost: cost, logCost: int16(reuse.Log2(cost)), present: true}
}

func (r *ranking) Touch(index int32) {
	r.entries[index].last, r.entries[index].predicted = r.now, false
}

func (r *ranking) Remove(index int32) { r.entries[index].present = false }

// Victim returns -1 if the model is untrained, or if all the candidates are younger than minAge.
func (r *ranking) Victim() int32 {
	victim, least := int32(-1), int32(math.MaxInt32)
	if r.Forest() == nil {
		return victim
	}
	for range min(victimCandidates, len(r.entries)) {
		r.cursor++
		if r.cursor == len(r.entries) {
			r.cursor = 0
		}
		if e := &r.entries[r.cursor]; e.present && r.now-e.last >= r.minAge {
			if score := r.score(e); score < least {
				victim, least = int32(r.cursor), score
			}
		}
	}
	return victim
}

// score returns the logarithm of an entry's hit density at its present age times its cost.
func (r *ranking) score(e *rankedEntry) int32 {
	if !e.predicted {
		r.predict(e)
	}
	const one, last = 1 << reuse.LogBits, reuse.Bins - 1
	position := max(0, r.scale.Position(r.now-e.last))
	bin := position / one
	if bin >= last {
		return int32(e.logHitDensity[last]) + int32(e.logCost) - (position - last*one)
	}
	from, to := int32(e.logHitDensity[bin]), int32(e.logHitDensity[bin+1])
	return from + (to-from)*(position%one)/one + int32(e.logCost)
}

func (r *ranking) predict(e *rankedEntry) {
	history := r.History(e.hash)
	if history == nil {
		history = &reuse.History{}
		history.Add(r.scale, reuse.Access{})
	}
	hazard := r.Forest().Predict(history)
	for i, density := range r.scale.HitDensity(&hazard) {
		e.logHitDensity[i] = int16(reuse.Log2(density))
	}
	e.predicted = true
}
