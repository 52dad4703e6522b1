package testenv

import (
	"math"
	"math/rand/v2"
	"slices"
)

// Zipf returns a source of numbers below keys, in which n comes in proportion to 1/(n+1)^exponent.
// Unlike the standard library's, it takes exponents of 1 and less, which real traffic has.
func Zipf(seed uint64, exponent float64, keys int) (next func() int) {
	sums, sum := make([]float64, keys), 0.0
	for n := range sums {
		sum += math.Pow(float64(n+1), -exponent)
		sums[n] = sum
	}
	random := rand.New(rand.NewPCG(seed, 0))
	return func() int {
		n, _ := slices.BinarySearch(sums, random.Float64()*sum)
		return n
	}
}
