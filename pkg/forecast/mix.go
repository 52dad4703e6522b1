package forecast

// countingNoise is the error, in grains, that chance alone gives a sparse series.
const countingNoise = 4

// A mixer weighs models, per column, by their running errors.
type mixer struct {
	losses []row // by model
	keep   float32
	// A weight is (best loss ÷ this loss) squared this many times.
	squarings int
	// pooling is how far a series goes by the other series' losses instead of its own.
	pooling float32
}

// score charges one model for one forecast. Small errors count by their square, which favours the
// mean of a sparse series over its median of zero. Large ones count in proportion, so that one
// spike does not decide the weights.
func (m *mixer) score(model int, forecast, actual row, grain float64) {
	knee := float32(countingNoise * grain)
	loss := m.losses[model]
	for i, y := range actual {
		e := abs(forecast.at(i) - y)
		if e < knee {
			e *= e / (2 * knee)
		} else {
			e -= knee / 2
		}
		loss[i] = flushed(m.keep*loss[i] + e)
	}
}

// weights returns a row per model; each column sums to one. Busier columns, by load, have more
// say in what is pooled.
func (m *mixer) weights(load row) []row {
	const floor = 1e-6
	width := len(load)
	unit, best, total := make(row, width), make(row, width), make(row, width)
	for _, loss := range m.losses {
		unit.addScaled(loss, 1)
	}
	say := make(row, width)
	for i, sum := range unit {
		if sum > 0 {
			unit[i], say[i] = 1/sum, sqrt(load[i])
		}
		best[i] = 2
	}
	allSay := float32(say.sum()) + 1e-30

	weights := newRows(len(m.losses), width)
	for model, w := range weights {
		var pooled float32
		for i, loss := range m.losses[model] {
			w[i] = loss * unit[i]
			pooled += say[i] * w[i]
		}
		pooled = m.pooling*pooled/allSay + floor
		for i := range w {
			w[i] = (1-m.pooling)*w[i] + pooled
			best[i] = lesser(best[i], w[i])
		}
	}
	for _, w := range weights {
		for i := range w {
			v := greater(best[i]/w[i], 0.02)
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
