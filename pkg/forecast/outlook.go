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
	o := m.outlook(step)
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
	o := m.outlook(step)
	for s := range steps {
		means := o.means(s)
		width, stretch := o.width(s)
		start := m.Next().Add(time.Duration(int64(s)*o.windowsPerStep) * m.cfg.Interval)
		for g, group := range groups {
			var t tally
			for _, series := range group {
				if i := m.columns.column[series]; i >= 0 {
					t.add(width, int(i), means[i], m.grain)
				}
			}
			below, above := t.interval(width)
			sums[g][s] = Point{Time: start, Mean: t.mean, Low: max(0, t.mean-stretch*below), High: t.mean + stretch*above}
		}
	}
	return sums
}

// An outlook is one forecast in the making. It works out a range of leads when a step needs it.
type outlook struct {
	model          *Model
	windowsPerStep int64
	season         *seasonReader
	predictors     predictors
	blends         map[*leadRange]*blend
	widths         map[*leadRange]*width
	part, sum      row
}

func (m *Model) outlook(step time.Duration) *outlook {
	return &outlook{
		model:          m,
		windowsPerStep: max(1, int64(step/m.cfg.Interval)),
		season:         m.season.reader(m.grain),
		predictors:     m.recent.predictors(m.grain),
		blends:         map[*leadRange]*blend{},
		widths:         map[*leadRange]*width{},
		part:           make(row, len(m.columns.series)),
		sum:            make(row, len(m.columns.series)),
	}
}

// guide returns the range that serves a lead, and the last lead up to limit that it also serves.
func (o *outlook) guide(lead, limit int64) (*leadRange, int64) {
	leads := o.model.leads
	for i, l := range leads[:len(leads)-1] {
		if lead <= l.last {
			return o.model.standIn(i), min(limit, l.last)
		}
	}
	return o.model.standIn(len(leads) - 1), limit
}

// means returns a step's mean load per window, in a row that the next call reuses.
func (o *outlook) means(step int) row {
	clear(o.sum)
	next, interval := o.model.next, int64(o.model.cfg.Interval)
	end := int64(step+1) * o.windowsPerStep
	for done := end - o.windowsPerStep; done < end; {
		guide, last := o.guide(done+1, end)
		if o.blends[guide] == nil {
			b := guide.blend(o.predictors)
			o.blends[guide] = &b
		}
		o.blends[guide].means(o.part, o.season.over(next+done*interval, next+last*interval))
		o.sum.addScaled(o.part, float64(last-done)/float64(o.windowsPerStep))
		done = last
	}
	return o.sum
}

// width returns the width of intervals in the middle of a step, and a factor to stretch it by.
func (o *outlook) width(step int) (*width, float64) {
	lead := int64(step)*o.windowsPerStep + (o.windowsPerStep+1)/2
	guide, _ := o.guide(lead, lead)
	if o.widths[guide] == nil {
		w := guide.band.width(o.predictors.slowest(), o.model.grain, 1)
		o.widths[guide] = &w
	}
	return o.widths[guide], float64(widening(lead, guide.last))
}
