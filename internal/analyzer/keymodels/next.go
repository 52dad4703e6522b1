package keymodels

import (
	"cmp"
	"slices"

	"github.com/foreshard/foreshard/internal/cache/sequence"
)

const minProbability = 0.001

// A NextKey is a key that may be used next.
type NextKey struct {
	Key         string
	Probability float64
}

// Next returns the keys that may follow a sequence, likeliest first, for clients of the given kinds. Each model
// is weighted by how often it has seen the sequence's last key, or, if none has, its last stride.
func Next(all []*Models, keys []string, kinds []sequence.ClientKind) []NextKey {
	var history sequence.ClientHistory
	for _, key := range keys {
		history.Add(key, false)
	}
	type weightedModel struct {
		graph  *sequence.Model
		kind   sequence.ClientKind
		weight int
	}
	var byKey, byStride []weightedModel
	for _, m := range all {
		for _, kind := range kinds {
			if key, stride := m.graph.Support(&history, kind); key > 0 {
				byKey = append(byKey, weightedModel{m.graph, kind, key})
			} else if stride > 0 {
				byStride = append(byStride, weightedModel{m.graph, kind, stride})
			}
		}
	}
	models := byKey
	if len(models) == 0 {
		models = byStride
	}

	sums, totalWeight := map[string]float64{}, 0
	for _, m := range models {
		totalWeight += m.weight
		for _, prediction := range m.graph.Next(nil, &history, m.kind, minProbability) {
			sums[prediction.Key] += float64(prediction.Probability) * float64(m.weight)
		}
	}
	next := make([]NextKey, 0, len(sums))
	for key, sum := range sums {
		next = append(next, NextKey{key, sum / float64(totalWeight)})
	}
	slices.SortFunc(next, func(a, b NextKey) int {
		return cmp.Or(cmp.Compare(b.Probability, a.Probability), cmp.Compare(a.Key, b.Key))
	})
	return next
}
