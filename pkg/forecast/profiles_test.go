package forecast

import (
	"slices"
	"testing"
)

// A network that sorts every input of zeros and ones sorts everything.
func TestSortEightSorts(t *testing.T) {
	for pattern := range int32(256) {
		var v [8]int32
		for i := range v {
			v[i] = pattern >> i & 1
		}
		sortEight(&v)
		if !slices.IsSorted(v[:]) {
			t.Fatalf("%08b gave %v", pattern, v)
		}
	}
}
