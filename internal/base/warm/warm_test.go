package warm_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/base/warm"
)

// The table is read through an unsafe slice, so its ends matter: sizes that are no multiple of a line, and none at all.
func TestATableOfAnySizeIsLeftAsItWas(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	warm.Table[[3]byte](nil, 0)
	for size := range 200 {
		table := make([][3]byte, size)
		for i := range table {
			table[i][i%3] = byte(random.Uint32())
		}
		before := slices.Clone(table)
		warm.Table(table, size)
		if !slices.Equal(table, before) {
			t.Fatalf("a table of %d entries changed", size)
		}
	}
}
