package demo

import (
	"math/rand/v2"
	"testing"
)

// A flakyStore refuses some commands, before or after it has run them, and can forget one write.
type flakyStore struct {
	random       *rand.Rand
	values       map[int]string
	refuseChance float64
	// writes counts those that changed something, and forget is the one among them that is acknowledged and not kept.
	writes, forget int
	acknowledged   int
}

func (s *flakyStore) run(w *writeChecker, c clientCommand) {
	refuse := s.random.Float64() < s.refuseChance
	value := s.values[c.key]
	switch c.verb {
	case get:
	case incr:
		value = addToCounter(value, 1)
	default:
		value = c.value
	}
	if value != s.values[c.key] && (!refuse || s.random.IntN(2) == 0) {
		s.writes++
		if s.writes != s.forget {
			s.values[c.key] = value
		}
	}
	if refuse {
		w.recordError(c)
		return
	}
	w.recordReply(c, value)
	if c.verb != get {
		s.acknowledged++
	}
}

func exercise(seed uint64, refuseChance float64, forget int) (*writeChecker, *flakyStore) {
	random := rand.New(rand.NewPCG(seed, 0))
	w := newWriteChecker(make([]string, 8), random)
	s := &flakyStore{random: random, values: map[int]string{}, refuseChance: refuseChance, forget: forget}
	for range 1000 {
		s.run(w, w.choose(random.IntN(len(w.keys))))
	}
	s.refuseChance = 0
	for _, read := range w.reads() {
		s.run(w, read)
	}
	return w, s
}

func TestEveryWriteIsChecked(t *testing.T) {
	w, s := exercise(1, 0, 0)
	if w.checked != s.acknowledged || w.lost != 0 || s.writes < 100 {
		t.Fatalf("of %d writes, %d were checked and %d lost", s.acknowledged, w.checked, w.lost)
	}
	for forget := 1; forget <= s.writes; forget++ {
		if w, _ := exercise(1, 0, forget); w.lost != 1 {
			t.Errorf("write %d was forgotten, and %d were found lost", forget, w.lost)
		}
	}
}

func TestARefusedWriteIsNoLoss(t *testing.T) {
	for seed := range uint64(50) {
		if w, s := exercise(seed, 0.3, 0); w.lost != 0 || w.failed == 0 || w.checked == 0 || w.checked > s.acknowledged {
			t.Errorf("seed %d: of %d writes, %d were checked and %d lost: %q", seed, s.acknowledged, w.checked, w.lost, w.losses)
		}
	}
}
