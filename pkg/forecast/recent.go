package forecast

import (
	"math"
	"time"
)

// recent follows each series at several time scales: its level, and its ratio to the seasonal
// forecast.
type recent struct {
	scales []float64 // in windows
	levels smoothed
	// actual and expected cover only the windows that had a seasonal forecast.
	actual, expected smoothed
	// Sums of products at the slowest scale, which tell how well the season matches in shape.
	actual2, expected2, product row
}

// smoothed is an exponentially weighted mean at each scale.
type smoothed struct {
	means   []row
	weights []float64
}

func newRecent(interval time.Duration) *recent {
	scales := append([]float64{1, 5, 24}, geometric(24, float64(day/interval), 16)...)
	blank := func() smoothed { return smoothed{make([]row, len(scales)), make([]float64, len(scales))} }
	return &recent{scales: scales, levels: blank(), actual: blank(), expected: blank()}
}

// geometric returns whole numbers that rise evenly from above first to last, by at most factor.
func geometric(first, last, factor float64) []float64 {
	steps := math.Ceil(math.Log(last/first) / math.Log(factor))
	var values []float64
	for step := 1.0; step <= steps; step++ {
		values = append(values, math.Round(first*math.Pow(last/first, step/steps)))
	}
	return values
}

// models counts the predictors: a level and a ratio per scale, and the season as it is.
func (r *recent) models() int { return 2*len(r.scales) + 1 }

func (r *recent) lastWindow() row { return r.levels.means[0] }

func (r *recent) rows() []*row {
	return append(pointers(r.levels.means, r.actual.means, r.expected.means), &r.actual2, &r.expected2, &r.product)
}

func (s smoothed) add(values row, scales []float64, skipped int64) {
	for j, scale := range scales {
		s.weights[j] = s.weights[j]*math.Pow(1-1/scale, float64(skipped+1)) + 1
		s.means[j].approach(values, 1/s.weights[j])
	}
}

// observe takes a window's loads and their seasonal forecast, which may be nil.
func (r *recent) observe(actual, expected row, skipped int64) {
	r.levels.add(actual, r.scales, skipped)
	if expected == nil {
		return
	}
	r.actual.add(actual, r.scales, skipped)
	r.expected.add(expected, r.scales, skipped)
	share := float32(1 / r.scales[len(r.scales)-1])
	for i, y := range actual {
		s := expected.at(i)
		r.actual2[i] = flushToZero(r.actual2[i] + share*(y*y-r.actual2[i]))
		r.expected2[i] = flushToZero(r.expected2[i] + share*(s*s-r.expected2[i]))
		r.product[i] = flushToZero(r.product[i] + share*(y*s-r.product[i]))
	}
}

// predictors is what the recent past says about the future: a row of levels per scale, then a row
// of ratios to the season per scale, then a row of ones.
type predictors []row

func (p predictors) levels() []row { return p[:len(p)/2] }
func (p predictors) ratios() []row { return p[len(p)/2:] }
func (p predictors) slowest() row  { return p[len(p)/2-1] }

func (r *recent) predictors(eventWeight float64) predictors {
	width := len(r.lastWindow())
	p := predictors(newRows(r.models(), width))
	for j, level := range p.levels() {
		copy(level, r.levels.means[j])
	}
	limits := r.ratioLimits()
	slowest := len(r.scales) - 1
	usual, usuallyExpected := r.actual.means[slowest], r.expected.means[slowest]
	for j, scale := range r.scales {
		// Padding both sides keeps quiet hours and stray events from giving wild ratios.
		stray := float32(countingNoise*eventWeight/scale) + 1e-30
		ratio, actual, expected := p.ratios()[j], r.actual.means[j], r.expected.means[j]
		for i := range ratio {
			ratio[i] = fastMin((actual[i]+0.2*usual[i]+stray)/(expected[i]+0.2*usuallyExpected[i]+stray), limits[i])
		}
	}
	for i := range width {
		p[len(p)-1][i] = 1
	}
	return p
}

// ratioLimits allows a large ratio only where the season has had the right shape. Elsewhere its
// peaks are old bursts, and a new burst is no reason to multiply them.
func (r *recent) ratioLimits() row {
	limits := make(row, len(r.product))
	for i, product := range r.product {
		var match float32
		if r.actual2[i] > 0 && r.expected2[i] > 0 {
			match = fastMin(1, (product/r.actual2[i])*(product/r.expected2[i]))
		}
		limits[i] = 3 + 10*match*match*match*match
	}
	return limits
}

// adjust scales a seasonal forecast by a ratio. After a level shift the coming day's forecast may
// hold the shift already, so a large ratio goes no further than it would take the day before's forecast.
func adjust(now, dayBefore, ratio float32) float32 {
	const free = 1.25
	switch {
	case ratio > free:
		return fastMin(ratio*now, fastMax(free*now, ratio*dayBefore))
	case ratio < 1/free:
		return fastMax(ratio*now, fastMin(now/free, ratio*dayBefore))
	default:
		return ratio * now
	}
}
