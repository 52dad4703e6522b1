package decide

import (
	"math"

	"github.com/foreshard/foreshard/pkg/affinity"
)

// affinityTrust decides whether the learned groups predict future requests. A solver can always cut the fanout of the
// requests it was shown, even of random ones, so affinity counts only while a placement made from it does well
// on requests that came afterwards.
type affinityTrust struct {
	Trusted bool `json:"trusted"`
	// Wait is the number of windows until the next search for a placement with less fanout. FruitlessSearches
	// counts those in a row that gained nothing.
	Wait              int `json:"wait"`
	FruitlessSearches int `json:"idles"`

	trial    []int // the placement on trial, if any
	nodes    int
	evidence struct{ weight, atRandom, saved, squares float64 }
}

const (
	// A trial needs this many requests. To pass, its saving over a random placement must be this large, both
	// as a fraction of the fanout and in standard errors.
	trialRequests, minSaving, minStandardErrors = 100, 0.03, 3
	maxFruitlessSearches                        = 6
)

func (t *affinityTrust) searchDue() bool { return t.Wait == 0 && (t.Trusted || t.trial == nil) }

// startTrial starts a trial of a placement, unless one is running.
func (t *affinityTrust) startTrial(placement []int, nodes int) {
	if t.trial == nil {
		t.trial, t.nodes = placement, nodes
	}
}

// backOff delays the next search, twice as long after each one that gained nothing.
func (t *affinityTrust) backOff() {
	t.Wait, t.FruitlessSearches = 1<<t.FruitlessSearches, min(t.FruitlessSearches+1, maxFruitlessSearches)
}

// observe scores the trial placement on a new window's groups.
func (t *affinityTrust) observe(groups []affinity.Group[uint32]) {
	t.Wait = max(t.Wait-1, 0)
	if t.trial == nil {
		return
	}
	shares, total := make([]float64, t.nodes), 0.0
	for _, group := range groups {
		for _, slot := range group.Members {
			shares[t.trial[slot]] += group.Weight
			total += group.Weight
		}
	}
	e, atRandom, lastGroup := &t.evidence, map[int]float64{}, make([]int, t.nodes)
	for g, group := range groups {
		size := len(group.Members)
		if _, known := atRandom[size]; !known {
			for _, share := range shares {
				atRandom[size] += 1 - math.Pow(1-share/total, float64(size))
			}
		}
		saved := atRandom[size]
		for _, slot := range group.Members {
			if n := t.trial[slot]; lastGroup[n] != g+1 {
				lastGroup[n] = g + 1
				saved--
			}
		}
		e.weight += group.Weight
		e.atRandom += group.Weight * atRandom[size]
		e.saved += group.Weight * saved
		e.squares += group.Weight * saved * saved
	}
	if e.weight >= trialRequests {
		t.endTrial()
	}
}

func (t *affinityTrust) endTrial() {
	e := t.evidence
	spread := math.Sqrt(max(e.squares-e.saved*e.saved/e.weight, 0))
	// Staying trusted takes a smaller saving than becoming trusted, so that noise does not switch it off and
	// on.
	passed := e.saved > minSaving*e.atRandom && e.saved > minStandardErrors*spread ||
		t.Trusted && e.saved > minSaving/2*e.atRandom
	switch {
	case !passed:
		t.backOff()
	case !t.Trusted:
		t.Wait, t.FruitlessSearches = 0, 0
	}
	*t = affinityTrust{Trusted: passed, Wait: t.Wait, FruitlessSearches: t.FruitlessSearches}
}
