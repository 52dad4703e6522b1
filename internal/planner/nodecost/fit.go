package nodecost

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"
)

type vector [4]float64

func (v vector) dot(o vector) (sum float64) {
	for i := range v {
		sum += v[i] * o[i]
	}
	return sum
}

func (v vector) times(factor float64) vector {
	for i := range v {
		v[i] *= factor
	}
	return v
}

// terms say, for each input, how strongly its coefficient is held to zero and what sign it may have.
type terms []struct{ penalty, sign float64 }

const (
	positive = 1
	negative = -1
	either   = 0
)

// A fit holds the decaying sums of a weighted linear regression whose first input is always 1.
type fit struct {
	XX [len(vector{})]vector `json:"xx"`
	XY vector                `json:"xy"`
}

func (f *fit) add(x vector, y, weight, keep float64) {
	for i := range x {
		for j := range x {
			f.XX[i][j] = keep*f.XX[i][j] + weight*x[i]*x[j]
		}
		f.XY[i] = keep*f.XY[i] + weight*x[i]*y
	}
}

func (f *fit) weight() float64 { return f.XX[0][0] }

// solve is ridge regression on inputs scaled to one size. It drops the input whose coefficient is
// furthest on the wrong side of zero, until none is.
func (f *fit) solve(t terms) vector {
	var used []int
	for i := range t {
		if f.XX[i][i] > 1e-12 {
			used = append(used, i)
		}
	}
	for len(used) > 0 {
		scale := func(i int) float64 { return math.Sqrt(f.XX[i][i]) }
		xx, xy := mat.NewDense(len(used), len(used), nil), mat.NewVecDense(len(used), nil)
		for a, i := range used {
			for b, j := range used {
				xx.Set(a, b, f.XX[i][j]/scale(i)/scale(j))
			}
			xx.Set(a, a, 1+t[i].penalty)
			xy.SetVec(a, f.XY[i]/scale(i))
		}
		var scaled mat.VecDense
		if scaled.SolveVec(xx, xy) != nil {
			break
		}
		var coefficients vector
		worst, by := -1, 0.0
		for a, i := range used {
			coefficients[i] = scaled.AtVec(a) / scale(i)
			if wrong := -t[i].sign * scaled.AtVec(a); wrong > by {
				worst, by = a, wrong
			}
		}
		if worst < 0 {
			return coefficients
		}
		used = slices.Delete(used, worst, worst+1)
	}
	return vector{}
}
