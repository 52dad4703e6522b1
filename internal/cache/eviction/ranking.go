package eviction

import (
	"math"

	"github.com/foreshard/foreshard/internal/cache/reuse"
)

// examined is how many entries are compared for one eviction.
const examined = 64

// A model is what rankings share: the learner, and the clock that it goes by.
type model struct {
	*reuse.Learner
	scale *reuse.Scale
	now   int64
	// youth is the age below which an entry is not considered, so that hot ones cost no predictions.
	youth int64
}

// A ranking evicts, of the next entries under its hand, the one that is worth least for the room that it takes.
type ranking struct {
	*model
	entries []rankedEntry
	hand    int
}

type rankedEntry struct {
	hash uint64
	last int64
	// worth has logarithms, for each bin of age. They are predicted when first needed after a use.
	worth              [reuse.Bins]int16
	cost               float32
	logCost            int16
	present, predicted bool
}

func (r *ranking) Add(place int32, hash uint64, cost float32) {
	r.entries[place] = rankedEntry{hash: hash, last: r.now, cost: cost, logCost: int16(reuse.Log2(cost)), present: true}
}

func (r *ranking) Touch(place int32) {
	r.entries[place].last, r.entries[place].predicted = r.now, false
}

func (r *ranking) Remove(place int32) { r.entries[place].present = false }

// Victim returns -1 if the model is untrained, or all that it looks at are young.
func (r *ranking) Victim() int32 {
	victim, least := int32(-1), int32(math.MaxInt32)
	if r.Forest() == nil {
		return victim
	}
	for range min(examined, len(r.entries)) {
		r.hand++
		if r.hand == len(r.entries) {
			r.hand = 0
		}
		if e := &r.entries[r.hand]; e.present && r.now-e.last >= r.youth {
			if worth := r.worth(e); worth < least {
				victim, least = int32(r.hand), worth
			}
		}
	}
	return victim
}

func (r *ranking) worth(e *rankedEntry) int32 {
	if !e.predicted {
		r.predict(e)
	}
	const one, last = 1 << reuse.LogBits, reuse.Bins - 1
	position := max(0, r.scale.Position(r.now-e.last))
	bin := position / one
	if bin >= last {
		return int32(e.worth[last]) + int32(e.logCost) - (position - last*one)
	}
	from, to := int32(e.worth[bin]), int32(e.worth[bin+1])
	return from + (to-from)*(position%one)/one + int32(e.logCost)
}

func (r *ranking) predict(e *rankedEntry) {
	history := r.History(e.hash)
	if history == nil {
		history = &reuse.History{}
		history.Add(r.scale, reuse.Access{})
	}
	hazard := r.Forest().Predict(history)
	for i, worth := range r.scale.Worth(&hazard) {
		e.worth[i] = int16(reuse.Log2(worth))
	}
	e.predicted = true
}
