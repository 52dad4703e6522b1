package forecast

import "time"

// Point is the forecast load per window during the step that starts at Time. The load of one
// window is expected to lie from Low to High 80% of the time.
type Point struct {
	Time            time.Time
	Mean, Low, High float64
}

// Means returns the expected load per window, by series and then by step, starting at Next. They
// are means rather than medians, so they can be summed. A series that has never had load gets nil.
// The step is rounded down to whole windows, and is at least one.
func (m *Model) Means(step time.Duration, steps int) [][]float64 {
	bySeries := make([][]float64, m.cfg.Series)
	if m.windows == 0 || steps <= 0 {
		return bySeries
	}
	o := m.newForecaster(step)
	all := make([]float64, len(m.columns.series)*steps)
	for s := range steps {
		for i, mean := range o.means(s) {
			all[i*steps+s] = float64(mean)
		}
	}
	for i, series := range m.columns.series {
		bySeries[series] = all[i*steps : (i+1)*steps : (i+1)*steps]
	}
	return bySeries
}

// Sums forecasts the summed load of each group of series, such as the slots of a node, with
// intervals that allow for the series rising and falling together. A group may be a single
// series. Steps are as in Means. Until a window is observed, each group gets nil.
func (m *Model) Sums(groups [][]int, step time.Duration, steps int) [][]Point {
	sums := make([][]Point, len(groups))
	if m.windows == 0 || steps <= 0 {
		return sums
	}
	for g := range sums {
		sums[g] = make([]Point, steps)
	}
	o := m.newForecaster(step)
	for s := range steps {
		means := o.means(s)
		width, stretch := o.width(s)
		start := m.Next().Add(time.Duration(int64(s)*o.windowsPerStep) * m.cfg.Interval)
		for g, group := range groups {
			var t groupSum
			for _, series := range group {
				if i := m.columns.column[series]; i >= 0 {
					t.add(width, int(i), means[i], m.eventWeight)
				}
			}
			below, above := t.interval(width)
			sums[g][s] = Point{Time: start, Mean: t.mean, Low: max(0, t.mean-stretch*below), High: t.mean + stretch*above}
		}
	}
	return sums
}

// A forecaster computes one forecast. It blends the models for a range of leads when a step first needs it.
type forecaster struct {
	model          *Model
	windowsPerStep int64
	season         *seasonReader
	predictors     predictors
	widths         map[*leadRange]*intervalWidth
	part, sum      row
}

func (m *Model) newForecaster(step time.Duration) *forecaster {
	return &forecaster{
		model:          m,
		windowsPerStep: max(1, int64(step/m.cfg.Interval)),
		season:         m.season.reader(m.eventWeight),
		predictors:     m.recent.predictors(m.eventWeight),
		widths:         map[*leadRange]*intervalWidth{},
		part:           make(row, len(m.columns.series)),
		sum:            make(row, len(m.columns.series)),
	}
}

// rangeFor returns the range that serves a lead, and the last lead up to limit that it also serves.
func (o *forecaster) rangeFor(lead, limit int64) (*leadRange, int64) {
	leads := o.model.leads
	for i, l := range leads[:len(leads)-1] {
		if lead <= l.last {
			return o.model.trainedRange(i), min(limit, l.last)
		}
	}
	return o.model.trainedRange(len(leads) - 1), limit
}

// means returns a step's mean load per window, in a row that the next call reuses.
func (o *forecaster) means(step int) row {
	clear(o.sum)
	next, interval := o.model.next, int64(o.model.cfg.Interval)
	end := int64(step+1) * o.windowsPerStep
	for done := end - o.windowsPerStep; done < end; {
		leads, last := o.rangeFor(done+1, end)
		o.model.blendOf(leads, o.predictors).means(o.part, o.season.over(next+done*interval, next+last*interval))
		o.sum.addScaled(o.part, float64(last-done)/float64(o.windowsPerStep))
		done = last
	}
	return o.sum
}

// width returns the width of intervals in the middle of a step, and a factor to stretch it by.
func (o *forecaster) width(step int) (*intervalWidth, float64) {
	lead := int64(step)*o.windowsPerStep + (o.windowsPerStep+1)/2
	leads, _ := o.rangeFor(lead, lead)
	if o.widths[leads] == nil {
		w := leads.band.width(o.predictors.slowest(), o.model.eventWeight, 1)
		o.widths[leads] = &w
	}
	return o.widths[leads], float64(widening(lead, leads.last))
}
