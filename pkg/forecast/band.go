package forecast

import "math"

const (
	// tail is the share of windows meant to fall on each side of the interval.
	tail = 0.1
	// startReach is the 90th percentile of both normal and Laplace errors, in mean absolute errors.
	startReach = 1.6
	// outlierErrors is the most that one error counts for, so that a spike does not widen intervals
	// for days.
	outlierErrors = 8
	// probes is the number of fixed groups of series whose sums stand for the loads of nodes.
	probes = 8
)

// A band learns the size of the errors at one range of leads, and how many of those an interval
// must reach to each side. A reach grows after a miss and shrinks otherwise, which settles where
// it is missed as often as it should be, whatever the shape of the errors.
type band struct {
	keep, rate float32
	// errors ÷ sizes is a series' mean absolute error per unit of errorShape.
	errors, sizes row
	// Reaches are logarithms relative to startReach, so that zero is where they start.
	below, above       row
	sumBelow, sumAbove float32
	// The total's error, and what it would be if the series erred apart or all together.
	totalError, apart, together float32
}

// newBand paces learning by how many windows one trial scores, as their errors are much alike.
func newBand(windowsPerTrial int64) band {
	n := float64(windowsPerTrial)
	return band{keep: float32(retention(max(24, n))), rate: float32(min(0.05, 0.8/n))}
}

func (b *band) rows() []*row { return []*row{&b.errors, &b.sizes, &b.below, &b.above} }

// errorShape is how errors grow with load: faster than counting noise, slower than in proportion.
func errorShape(load, level float32) float32 {
	root := sqrt(load + 0.1*level)
	return root * sqrt(root)
}

// widening stretches an interval learned at one lead to a longer one.
func widening(lead, learned int64) float32 {
	return float32(math.Pow(max(1, float64(lead)/float64(learned)), 0.15))
}

// width is what a band has learned, fixed at the time of a forecast.
type width struct {
	spread, level      row
	below, above       row
	sumBelow, sumAbove float32
	correlation        float32
}

func (w *width) rows() []*row { return []*row{&w.spread, &w.level, &w.below, &w.above} }

func (b *band) width(level row, grain float64, stretch float32) width {
	rows := newRows(4, len(level))
	w := width{
		spread: rows[0], level: rows[1], below: rows[2], above: rows[3],
		sumBelow: b.sumBelow, sumAbove: b.sumAbove, correlation: 0.5,
	}
	copy(w.level, level)
	copy(w.below, b.below)
	copy(w.above, b.above)
	for i, load := range level {
		// One imagined window, a quarter off plus counting noise, until real ones outweigh it.
		guess := 0.25*load + sqrt(load*float32(grain))/2
		weight := 1 / (1 + b.sizes[i]/(errorShape(load, load)+1e-30))
		if size := b.sizes[i] + weight*errorShape(load, load); size > 0 {
			w.spread[i] = stretch * (b.errors[i] + weight*guess) / size
		}
	}
	if b.together > b.apart {
		total, together := b.totalError/b.apart, b.together/b.apart
		w.correlation = min(1, max(0, (total*total-1)/(together*together-1)))
	}
	return w
}

// A tally sums forecasts and their expected errors over a group of series.
type tally struct {
	mean                    float64
	errors, squares         float64
	variance, concentration float64
	below, above            float64
}

// expectedError returns a series' mean absolute error, and a square that can be summed over series.
// The second term in it is counting noise, which a sparse series' mean absolute error understates.
func (w *width) expectedError(i int, mean float32, grain float64) (e, variance float64) {
	e = float64(w.spread[i] * errorShape(mean, w.level[i]))
	return e, e * (e + grain/math.Pi)
}

func (t *tally) add(w *width, i int, mean float32, grain float64) (variance float64) {
	e, variance := w.expectedError(i, mean, grain)
	t.mean += float64(mean)
	t.errors += e
	t.squares += e * e
	t.variance += variance
	t.concentration += variance * variance
	t.below += variance * float64(w.below[i])
	t.above += variance * float64(w.above[i])
	return variance
}

// interval returns how far a group's load may fall below and rise above its mean. A group
// goes by its members' reaches as far as one of them dominates, and otherwise by the probes'.
func (t *tally) interval(w *width) (below, above float64) {
	if t.variance == 0 {
		return 0, 0
	}
	variance := t.variance + float64(w.correlation)*max(0, t.errors*t.errors-t.squares)
	own := t.concentration / (variance * variance)
	reach := func(members float64, probes float32) float64 {
		return startReach * math.Sqrt(variance) * math.Exp(own*members/t.variance+(1-own)*float64(probes))
	}
	return reach(t.below, w.sumBelow), reach(t.above, w.sumAbove)
}

// outcome is how one window's forecast did on the probes that had or expected load.
type outcome struct {
	errors          float64
	probes, covered int
}

// score learns from a forecast that was issued with the width w.
func (b *band) score(w *width, forecast, actual row, grain float64) outcome {
	var groups [probes]tally
	var loads [probes]float64
	for i, y := range actual {
		mean := forecast[i]
		loads[i%probes] += float64(y)
		if variance := groups[i%probes].add(w, i, mean, grain); variance > 0 {
			reaches := float64(y-mean) / (startReach * math.Sqrt(variance))
			b.below[i] = nudged(b.below[i], exceeds(-reaches, w.below[i]), b.rate)
			b.above[i] = nudged(b.above[i], exceeds(reaches, w.above[i]), b.rate)
		}
		size := errorShape((y+mean)/2, w.level[i])
		outlier := outlierErrors*w.spread[i]*size + float32(countingNoise*grain) + y/100
		b.errors[i] = flushed(b.keep*b.errors[i] + lesser(abs(y-mean), outlier))
		b.sizes[i] = flushed(b.keep*b.sizes[i] + size)
	}

	var result outcome
	var totalError, variance, errors float64
	for g, group := range groups {
		if group.mean == 0 && loads[g] == 0 {
			continue
		}
		e := loads[g] - group.mean
		below, above := group.interval(w)
		b.sumBelow = nudged(b.sumBelow, -e > below, b.rate/4)
		b.sumAbove = nudged(b.sumAbove, e > above, b.rate/4)
		result.errors += math.Abs(e)
		result.probes++
		if -below <= e && e <= above {
			result.covered++
		}
		totalError, variance, errors = totalError+e, variance+group.variance, errors+group.errors
	}
	b.totalError = flushed(b.keep*b.totalError + float32(math.Abs(totalError)))
	b.apart = flushed(b.keep*b.apart + float32(math.Sqrt(variance)))
	b.together = flushed(b.keep*b.together + float32(errors))
	return result
}

// exceeds reports whether x > exp(logLimit). Most cases are settled by 1+t ≤ exp(t).
func exceeds(x float64, logLimit float32) bool {
	return x > max(0, 1+float64(logLimit)) && x > math.Exp(float64(logLimit))
}

func nudged(reach float32, missed bool, rate float32) float32 {
	if missed {
		return min(reach+rate*(1-tail), 2)
	}
	return max(reach-rate*tail, -2)
}
