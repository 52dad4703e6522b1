package forecast

import "time"

// A leadRange learns how to forecast from first to last windows ahead. It always has one forecast
// on trial, and scores it and the predictors behind it as those windows arrive.
type leadRange struct {
	first, last int64
	interval    int64
	// period is the windows from one trial to the next.
	period int64

	nearer   *leadRange // nil for the first
	mixer    mixer
	band     errorBand
	accuracy accuracySums

	trialStart int64 // zero before the first trial
	predictors predictors
	trial      blend
}

// newLeadRanges covers a day, each range reaching at most five times as far as the one before.
func newLeadRanges(interval time.Duration, models int) []*leadRange {
	var ranges []*leadRange
	var nearer *leadRange
	first := int64(1)
	for _, end := range append([]float64{1}, geometric(1, float64(day/interval), 5)...) {
		last := int64(end)
		ranges = append(ranges, &leadRange{
			nearer:   nearer,
			first:    first,
			last:     last,
			interval: int64(interval),
			// The pause lets trials of a day start at every time of day in turn.
			period:     last + last/24,
			mixer:      newMixer(models, max(48, 2*end), 4, 0.3),
			band:       newErrorBand(last - first + 1),
			accuracy:   accuracySums{keep: retention(max(168, 7*end))},
			predictors: make(predictors, models),
		})
		first, nearer = last+1, ranges[len(ranges)-1]
	}
	return ranges
}

func (l *leadRange) rows() []*row {
	rows := append(pointers(l.mixer.losses, l.predictors), l.band.rows()...)
	return append(rows, l.trial.rows()...)
}

func (l *leadRange) due(now int64) bool {
	return l.trialStart == 0 || now-l.trialStart >= l.period*l.interval
}

func (l *leadRange) startTrial(now int64, p predictors, b blend, trained *leadRange, eventWeight float64) {
	l.trialStart, l.predictors, l.trial = now, p, b
	l.trial.width = trained.band.width(p.slowest(), eventWeight, widening(l.last, trained.last))
}

// score compares the trial with the window that starts at from.
func (l *leadRange) score(from int64, actual row, season seasonal, eventWeight float64) {
	lead := (from-l.trialStart)/l.interval + 1
	if l.trialStart == 0 || lead < l.first || lead > l.last {
		return
	}
	levels := l.predictors.levels()
	for j, level := range levels {
		l.mixer.score(j, level, actual, eventWeight)
	}
	forecast := make(row, len(actual))
	for j, ratio := range l.predictors.ratios() {
		for i := range forecast {
			forecast[i] = season.scaled(i, ratio[i], l.trial.fallback[i])
		}
		l.mixer.score(len(levels)+j, forecast, actual, eventWeight)
	}
	l.trial.means(forecast, season)
	l.accuracy.add(forecast, actual, l.band.score(&l.trial.width, forecast, actual, eventWeight))
}

// A blend is a forecast for a range of leads: flat + share × the season scaled by ratio.
type blend struct {
	flat, share, ratio row
	// fallback, the blend of the levels alone, stands in where there is no seasonal forecast. So
	// the seasonal models start their second day with the same losses as the others.
	fallback row
	width    intervalWidth
}

func (b *blend) rows() []*row {
	return append([]*row{&b.flat, &b.share, &b.ratio, &b.fallback}, b.width.rows()...)
}

func (l *leadRange) blend(p predictors) blend {
	rows := newRows(4, len(p.slowest()))
	b := blend{flat: rows[0], share: rows[1], ratio: rows[2], fallback: rows[3]}
	levelShare := make(row, len(b.flat))
	weights := l.weights()
	for j, level := range p.levels() {
		for i, w := range weights[j] {
			b.flat[i] += w * level[i]
			levelShare[i] += w
		}
	}
	for j, ratio := range p.ratios() {
		for i, w := range weights[len(p.levels())+j] {
			b.share[i] += w
			b.ratio[i] += w * ratio[i]
		}
	}
	for i, share := range b.share {
		b.ratio[i] /= share
		b.fallback[i] = b.flat[i] / levelShare[i]
	}
	return b
}

// weights also counts the losses of the nearer range, which has more trials and so notices a change sooner.
func (l *leadRange) weights() []row {
	if l.nearer == nil {
		return l.mixer.weights()
	}
	return l.mixer.plusLosses(&l.nearer.mixer, 0.5).weights()
}

func (b *blend) means(into row, season seasonal) {
	for i, flat := range b.flat {
		into[i] = flat + b.share[i]*season.scaled(i, b.ratio[i], b.fallback[i])
	}
}
