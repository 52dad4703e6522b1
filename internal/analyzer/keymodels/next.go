package keymodels

import (
	"cmp"
	"slices"

	"github.com/foreshard/foreshard/internal/cache/sequence"
)

const leastProbability = 0.001

// A Follower is a key that may be used next.
type Follower struct {
	Key         string
	Probability float64
}

// Next returns the keys that may follow a sequence, likeliest first, for clients of the given kinds. Each model
// has a say by how often it has seen the sequence's last key, or, if none has, its last stride.
func Next(all []*Models, keys []string, kinds []sequence.Kind) []Follower {
	var trail sequence.Trail
	for _, key := range keys {
		trail.Add(key, false)
	}
	type voter struct {
		graph *sequence.Model
		kind  sequence.Kind
		say   int
	}
	var byKey, byStride []voter
	for _, m := range all {
		for _, kind := range kinds {
			if key, stride := m.graph.Support(&trail, kind); key > 0 {
				byKey = append(byKey, voter{m.graph, kind, key})
			} else if stride > 0 {
				byStride = append(byStride, voter{m.graph, kind, stride})
			}
		}
	}
	voters := byKey
	if len(voters) == 0 {
		voters = byStride
	}

	chances, says := map[string]float64{}, 0
	for _, v := range voters {
		says += v.say
		for _, guess := range v.graph.Next(nil, &trail, v.kind, leastProbability) {
			chances[guess.Key] += float64(guess.Probability) * float64(v.say)
		}
	}
	followers := make([]Follower, 0, len(chances))
	for key, chance := range chances {
		followers = append(followers, Follower{key, chance / float64(says)})
	}
	slices.SortFunc(followers, func(a, b Follower) int {
		return cmp.Or(cmp.Compare(b.Probability, a.Probability), cmp.Compare(a.Key, b.Key))
	})
	return followers
}
