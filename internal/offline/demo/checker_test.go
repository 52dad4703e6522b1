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

func (s *flakyStore) run(l *writeChecker, c command) {
	refuse := s.random.Float64() < s.refuseChance
	value := s.values[c.key]
	switch c.verb {
	case get:
	case incr:
		value = add(value, 1)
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
		l.recordError(c)
		return
	}
	l.recordReply(c, value)
	if c.verb != get {
		s.acknowledged++
	}
}

func exercise(seed uint64, refuseChance float64, forget int) (*writeChecker, *flakyStore) {
	random := rand.New(rand.NewPCG(seed, 0))
	l := newWriteChecker(make([]string, 8), random)
	s := &flakyStore{random: random, values: map[int]string{}, refuseChance: refuseChance, forget: forget}
	for range 1000 {
		s.run(l, l.choose(random.IntN(len(l.keys))))
	}
	s.refuseChance = 0
	for _, read := range l.reads() {
		s.run(l, read)
	}
	return l, s
}

func TestEveryWriteIsChecked(t *testing.T) {
	l, s := exercise(1, 0, 0)
	if l.checked != s.acknowledged || l.lost != 0 || s.writes < 100 {
		t.Fatalf("of %d writes, %d were checked and %d lost", s.acknowledged, l.checked, l.lost)
	}
	for forget := 1; forget <= s.writes; forget++ {
		if l, _ := exercise(1, 0, forget); l.lost != 1 {
			t.Errorf("write %d was forgotten, and %d were found lost", forget, l.lost)
		}
	}
}

func TestARefusedWriteIsNoLoss(t *testing.T) {
	for seed := range uint64(50) {
		if l, s := exercise(seed, 0.3, 0); l.lost != 0 || l.failed == 0 || l.checked == 0 || l.checked > s.acknowledged {
			t.Errorf("seed %d: of %d writes, %d were checked and %d lost: %q", seed, s.acknowledged, l.checked, l.lost, l.losses)
		}
	}
}
