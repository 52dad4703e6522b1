package forecast

// countingNoise is the error, in events, that chance alone gives a sparse series.
const countingNoise = 4

// A mixer weighs models, per column, by their running errors.
type mixer struct {
	losses []row // by model
	// sumLosses are the models' losses on the probe groups' sums. Those show what the noise of a sparse
	// series hides: without them, a node of many such series would be forecast too flat.
	sumLosses []float32
	keep      float32
	// A weight is (best loss ÷ this loss) squared this many times.
	squarings int
	// pooling is how much a series uses the sums' losses instead of its own.
	pooling float32
}

func newMixer(models int, halfLife float64, squarings int, pooling float32) mixer {
	return mixer{make([]row, models), make([]float32, models), float32(retention(halfLife)), squarings, pooling}
}

// huber counts small errors by their square, which favours the mean of a sparse series over its
// median of zero. Large ones count in proportion, so that one spike does not decide the weights.
func huber(e, knee float32) float32 {
	small := fastMin(abs(e), knee)
	return small*(small/(2*knee+1e-30)) + (abs(e) - small)
}

// score charges one model for one forecast.
func (m *mixer) score(model int, forecast, actual row, eventWeight float64) {
	knee := float32(countingNoise * eventWeight)
	loss := m.losses[model]
	var sums [probeGroups]float32
	for i, y := range actual {
		e := forecast.at(i) - y
		sums[i%probeGroups] += e
		loss[i] = flushToZero(m.keep*loss[i] + huber(e, knee))
	}
	m.sumLosses[model] = flushToZero(m.keep * m.sumLosses[model])
	for _, e := range sums {
		m.sumLosses[model] += huber(e, knee)
	}
}

// discount keeps only a share of the losses so far.
func (m *mixer) discount(share float64) {
	for _, loss := range append([]row{m.sumLosses}, m.losses...) {
		loss.approach(nil, 1-share)
	}
}

// plusLosses returns a copy with a share of another's losses added.
func (m *mixer) plusLosses(other *mixer, share float64) *mixer {
	both := *m
	both.losses, both.sumLosses = newRows(len(m.losses), len(m.losses[0])), make([]float32, len(m.losses))
	for model, loss := range both.losses {
		copy(loss, m.losses[model])
		loss.addScaled(other.losses[model], share)
		both.sumLosses[model] = m.sumLosses[model] + float32(share)*other.sumLosses[model]
	}
	return &both
}

// weights returns a row per model; each column sums to one.
func (m *mixer) weights() []row {
	width := len(m.losses[0])
	unit, best, total := make(row, width), make(row, width), make(row, width)
	for _, loss := range m.losses {
		unit.addScaled(loss, 1)
	}
	for i, sum := range unit {
		unit[i], best[i] = (1-m.pooling)/(sum+1e-30), 2
	}
	sumUnit := m.pooling / (float32(row(m.sumLosses).sum()) + 1e-30)

	weights := newRows(len(m.losses), width)
	for model, w := range weights {
		pooled := m.sumLosses[model]*sumUnit + 1e-6
		for i, loss := range m.losses[model] {
			w[i] = loss*unit[i] + pooled
			best[i] = fastMin(best[i], w[i])
		}
	}
	for _, w := range weights {
		for i := range w {
			v := fastMax(best[i]/w[i], 0.02) // so that no weight underflows to zero
			for range m.squarings {
				v *= v
			}
			w[i] = v
			total[i] += v
		}
	}
	for _, w := range weights {
		for i := range w {
			w[i] /= total[i]
		}
	}
	return weights
}
