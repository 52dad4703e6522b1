package backtest

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/pkg/ring"
)

func TestACensusCountsAsAMapWould(t *testing.T) {
	const slots = 7
	c, random, seen, want := newKeyCounter(slots), rand.New(rand.NewPCG(1, 1)), map[uint64]bool{}, make([]int, slots)
	for range 50_001 {
		key := random.Uint64N(20_000)
		c.add(key*0x9e3779b97f4a7c15, ring.Slot(key%slots))
		if !seen[key] {
			seen[key] = true
			want[key%slots]++
		}
	}
	c.flush()
	if c.total != len(seen) || !slices.Equal(c.bySlot, want) {
		t.Errorf("%d keys in %v, want %d in %v", c.total, c.bySlot, len(seen), want)
	}
}
