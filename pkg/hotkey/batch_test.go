package hotkey

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestObserveAllIsObserveForEach(t *testing.T) {
	next, random := testenv.Zipf(1, 0.9, 20_000), rand.New(rand.NewPCG(1, 1))
	one, all, beside := New(Config{Memory: 1}), New(Config{Memory: 1}), New(Config{})
	for round := range 100 {
		accesses := make([]Access, random.IntN(1000))
		for i := range accesses {
			accesses[i] = Access{Key: fmt.Append(nil, next()), Count: float64(random.IntN(20)) / 7, Kind: Kind(random.IntN(3))}
			one.Observe(accesses[i])
		}
		ObserveAll(accesses, beside, all)
		if !reflect.DeepEqual(one, all) {
			t.Fatalf("they differ after round %d", round)
		}
	}
}
