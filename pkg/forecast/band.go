package forecast

import "math"

const (
	// tail is the share of windows meant to fall on each side of the interval.
	tail = 0.1
	// startMultiplier is the 90th percentile of both normal and Laplace errors, in mean absolute errors.
	startMultiplier = 1.6
	// outlierErrors is the most that one error counts for, so that a spike does not widen intervals
	// for days.
	outlierErrors = 8
	// probeGroups is the number of fixed groups of series whose sums stand for the loads of nodes.
	probeGroups = 8
)

// An errorBand learns the size of the errors at one range of leads, and the multiplier of that size at which
// the interval ends on each side. A multiplier grows after a miss and shrinks otherwise, so it settles where
// it is missed as often as it should be, whatever the distribution of the errors.
type errorBand struct {
	keep, rate float32
	// errors ÷ sizes is a series' mean absolute error per unit of errorShape.
	errors, sizes row
	// The multipliers are logarithms relative to startMultiplier, so they start at zero.
	below, above       row
	sumBelow, sumAbove float32
	// The error of the total, and what it would be if the series' errors were independent or fully correlated.
	totalError, ifIndependent, ifCorrelated float32
}

// newErrorBand learns more slowly the more windows one trial scores, because their errors are correlated.
func newErrorBand(windowsPerTrial int64) errorBand {
	n := float64(windowsPerTrial)
	return errorBand{keep: float32(retention(max(24, n))), rate: float32(min(0.05, 0.8/n))}
}

func (b *errorBand) rows() []*row { return []*row{&b.errors, &b.sizes, &b.below, &b.above} }

// errorShape is how errors grow with load: faster than counting noise, slower than in proportion.
func errorShape(load, level float32) float32 {
	root := sqrt(load + 0.1*level)
	return root * sqrt(root)
}

// widening stretches an interval learned at one lead to a longer one.
func widening(lead, learned int64) float32 {
	return float32(math.Pow(max(1, float64(lead)/float64(learned)), 0.15))
}

// intervalWidth is what an errorBand has learned, frozen at the time of a forecast.
type intervalWidth struct {
	spread, level      row
	below, above       row
	sumBelow, sumAbove float32
	correlation        float32
}

func (w *intervalWidth) rows() []*row { return []*row{&w.spread, &w.level, &w.below, &w.above} }

func (b *errorBand) width(level row, eventWeight float64, stretch float32) intervalWidth {
	rows := newRows(4, len(level))
	w := intervalWidth{
		spread: rows[0], level: rows[1], below: rows[2], above: rows[3],
		sumBelow: b.sumBelow, sumAbove: b.sumAbove, correlation: 0.5,
	}
	copy(w.level, level)
	copy(w.below, b.below)
	copy(w.above, b.above)
	for i, load := range level {
		// The prior is one window with an error of 25% plus counting noise. Real windows soon outweigh it.
		guess := 0.25*load + sqrt(load*float32(eventWeight))/2
		weight := 1 / (1 + b.sizes[i]/(errorShape(load, load)+1e-30))
		if size := b.sizes[i] + weight*errorShape(load, load); size > 0 {
			w.spread[i] = stretch * (b.errors[i] + weight*guess) / size
		}
	}
	if b.ifCorrelated > b.ifIndependent {
		total, together := b.totalError/b.ifIndependent, b.ifCorrelated/b.ifIndependent
		w.correlation = min(1, max(0, (total*total-1)/(together*together-1)))
	}
	return w
}

// A groupSum sums forecasts and their expected errors over a group of series.
type groupSum struct {
	mean                    float64
	errors, squares         float64
	variance, concentration float64
	below, above            float64
}

// expectedError returns a series' mean absolute error, and a square that can be summed over series.
// The second term in it is counting noise, which a sparse series' mean absolute error understates.
func (w *intervalWidth) expectedError(i int, mean float32, eventWeight float64) (e, variance float64) {
	e = float64(w.spread[i] * errorShape(mean, w.level[i]))
	return e, e * (e + eventWeight/math.Pi)
}

func (t *groupSum) add(w *intervalWidth, i int, mean float32, eventWeight float64) (variance float64) {
	e, variance := w.expectedError(i, mean, eventWeight)
	t.mean += float64(mean)
	t.errors += e
	t.squares += e * e
	t.variance += variance
	t.concentration += variance * variance
	t.below += variance * float64(w.below[i])
	t.above += variance * float64(w.above[i])
	return variance
}

// interval returns how far a group's load may fall below and rise above its mean. It uses the members'
// multipliers to the extent that one member dominates, and otherwise those of the probe groups.
func (t *groupSum) interval(w *intervalWidth) (below, above float64) {
	if t.variance == 0 {
		return 0, 0
	}
	variance := t.variance + float64(w.correlation)*max(0, t.errors*t.errors-t.squares)
	own := t.concentration / (variance * variance)
	multiplier := func(members float64, probes float32) float64 {
		return startMultiplier * math.Sqrt(variance) * math.Exp(own*members/t.variance+(1-own)*float64(probes))
	}
	return multiplier(t.below, w.sumBelow), multiplier(t.above, w.sumAbove)
}

// probeResult is how one window's forecast did on the probe groups that had or expected load.
type probeResult struct {
	errors          float64
	probes, covered int
}

// score learns from a forecast that was issued with the width w.
func (b *errorBand) score(w *intervalWidth, forecast, actual row, eventWeight float64) probeResult {
	var groups [probeGroups]groupSum
	var loads [probeGroups]float64
	for i, y := range actual {
		mean := forecast[i]
		loads[i%probeGroups] += float64(y)
		if variance := groups[i%probeGroups].add(w, i, mean, eventWeight); variance > 0 {
			multiples := float64(y-mean) / (startMultiplier * math.Sqrt(variance))
			b.below[i] = updateMultiplier(b.below[i], exceeds(-multiples, w.below[i]), b.rate)
			b.above[i] = updateMultiplier(b.above[i], exceeds(multiples, w.above[i]), b.rate)
		}
		size := errorShape((y+mean)/2, w.level[i])
		outlier := outlierErrors*w.spread[i]*size + float32(countingNoise*eventWeight) + y/100
		b.errors[i] = flushToZero(b.keep*b.errors[i] + fastMin(abs(y-mean), outlier))
		b.sizes[i] = flushToZero(b.keep*b.sizes[i] + size)
	}

	var result probeResult
	var totalError, variance, errors float64
	for g, group := range groups {
		if group.mean == 0 && loads[g] == 0 {
			continue
		}
		e := loads[g] - group.mean
		below, above := group.interval(w)
		b.sumBelow = updateMultiplier(b.sumBelow, -e > below, b.rate/4)
		b.sumAbove = updateMultiplier(b.sumAbove, e > above, b.rate/4)
		result.errors += math.Abs(e)
		result.probes++
		if -below <= e && e <= above {
			result.covered++
		}
		totalError, variance, errors = totalError+e, variance+group.variance, errors+group.errors
	}
	b.totalError = flushToZero(b.keep*b.totalError + float32(math.Abs(totalError)))
	b.ifIndependent = flushToZero(b.keep*b.ifIndependent + float32(math.Sqrt(variance)))
	b.ifCorrelated = flushToZero(b.keep*b.ifCorrelated + float32(errors))
	return result
}

// exceeds reports whether x > exp(logLimit). Most cases are settled by 1+t ≤ exp(t).
func exceeds(x float64, logLimit float32) bool {
	return x > max(0, 1+float64(logLimit)) && x > math.Exp(float64(logLimit))
}

// updateMultiplier is one step of online quantile tracking, on the logarithm of a multiplier.
func updateMultiplier(multiplier float32, missed bool, rate float32) float32 {
	if missed {
		return min(multiplier+rate*(1-tail), 2)
	}
	return max(multiplier-rate*tail, -2)
}
