package decide

import (
	"math"

	"github.com/foreshard/foreshard/pkg/affinity"
)

// trust decides whether the learned groups say anything about future requests. A solver can
// always cut the fanout of the requests it was shown, even of random ones, so affinity counts
// only while a placement made from it does well on requests that came afterwards.
type trust struct {
	Trusted bool `json:"trusted"`
	// Wait is the number of windows until affinity is next worth a search of its own.
	Wait  int `json:"wait"`
	Idles int `json:"idles"`

	trial    []int // the placement on test, if any
	nodes    int
	evidence struct{ weight, atRandom, saved, squares float64 }
}

const (
	// A verdict needs this many requests, and the saving over a random placement must be this
	// large, both as a part of the fanout and in standard errors.
	verdictRequests, leastSaving, leastErrors = 100, 0.03, 3
	maxIdles                                  = 6
)

func (t *trust) due() bool { return t.Wait == 0 && (t.Trusted || t.trial == nil) }

// try puts a placement on test, unless one is.
func (t *trust) try(placement []int, nodes int) {
	if t.trial == nil {
		t.trial, t.nodes = placement, nodes
	}
}

// idle makes the next search wait, twice as long each time that one was in vain.
func (t *trust) idle() { t.Wait, t.Idles = 1<<t.Idles, min(t.Idles+1, maxIdles) }

// observe weighs a new window's groups.
func (t *trust) observe(groups []affinity.Group[uint32]) {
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
	if e.weight >= verdictRequests {
		t.judge()
	}
}

func (t *trust) judge() {
	e := t.evidence
	spread := math.Sqrt(max(e.squares-e.saved*e.saved/e.weight, 0))
	// Trust is easier to keep than to win, or chance would switch it off and on.
	passed := e.saved > leastSaving*e.atRandom && e.saved > leastErrors*spread ||
		t.Trusted && e.saved > leastSaving/2*e.atRandom
	switch {
	case !passed:
		t.idle()
	case !t.Trusted:
		t.Wait, t.Idles = 0, 0
	}
	*t = trust{Trusted: passed, Wait: t.Wait, Idles: t.Idles}
}
