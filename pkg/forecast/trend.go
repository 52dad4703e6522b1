package forecast

import (
	"time"

	"gonum.org/v1/gonum/floats"
)

// A pastDay is a date's mean load per window: of each series, and of their total in each bucket.
type pastDay struct {
	date   date
	loads  row
	totals []float64 // NaN in a gap
}

// trend is the part of the Prophet-style model that is fitted once a day, to daily means: a factor
// for each day of the week, and the line that load has followed since its last change point.
type trend struct {
	last    date // the newest day fitted
	weekend weekend
	// fitted has bit n set if the day n days before last was fitted.
	fitted       int64
	level, slope row // on the last day
	// gains turns a weekday's mean profile into one for a trend of 1.
	gains [7]row
}

func (t *trend) rows() []*row { return append(pointers(t.gains[:]), &t.level, &t.slope) }

// shapeWeight is a past day's weight in the time-of-day profile of a weekday.
func (t *trend) shapeWeight(d date, weekday time.Weekday) float64 {
	age := int64(t.last - d)
	if age < 0 || age > historyDays || t.fitted>>age&1 == 0 {
		return 0
	}
	return decay(0.95, age) * t.weekend.similarity(d.weekday(), weekday)
}

// project scales a profile that was weighted by shapeWeight to the trend on a date.
func (t *trend) project(profile row, d date) {
	ahead := float32(d - t.last)
	for i, gain := range t.gains[d.weekday()] {
		level := t.level[i]
		// A line is a poor guide far from its data, so it may at most double the level.
		profile[i] *= gain * fastMin(2*level, fastMax(0, level+ahead*t.slope[i]))
	}
}

func (t *trend) fit(days []pastDay, width int) {
	t.fitted = 0
	if len(days) < 2 {
		return
	}
	t.last, t.weekend = days[len(days)-1].date, findWeekend(days)
	weekdays := make([]time.Weekday, len(days))
	for n, d := range days {
		t.fitted |= 1 << (t.last - d.date)
		weekdays[n] = d.date.weekday()
	}
	for weekday := range t.gains {
		var parts []weighted
		for _, d := range days {
			parts = append(parts, weighted{d.loads, t.shapeWeight(d.date, time.Weekday(weekday))})
		}
		t.gains[weekday] = weightedMean(parts, width)
	}

	loads := make([]float64, len(days))
	points := make([]dayPoint, len(days))
	for i := range width {
		for n, d := range days {
			loads[n] = float64(d.loads[i])
		}
		factors := weekdayFactors(loads, weekdays, t.weekend)
		for n, d := range days {
			factor := factors[weekdays[n]]
			// A day that is quiet by nature says little about the trend.
			points[n] = dayPoint{x: float64(d.date - t.last), y: loads[n] / factor, weight: factor}
		}
		level, slope := lastSegment(points)
		t.level[i], t.slope[i] = float32(max(0, level)), float32(slope)
		for weekday, gains := range t.gains {
			if gains[i] > 1e-15 {
				gains[i] = float32(factors[weekday]) / gains[i]
			}
		}
	}
}

// weekAround is the mean of the week centred on day n. Near either end there is no such week, so
// it continues the line through the nearest week and the one beside that.
func weekAround(loads []float64, n int) float64 {
	week := min(7, len(loads))
	mean := func(first int) float64 { return floats.Sum(loads[first:first+week]) / float64(week) }
	nearest := min(max(0, n-3), len(loads)-week)
	if nearest == n-3 || len(loads) < 14 {
		return mean(nearest)
	}
	beside := 7
	if nearest > 0 {
		beside = nearest - 7
	}
	slope := (mean(nearest) - mean(beside)) / float64(nearest-beside)
	return max(mean(nearest)/2, mean(nearest)+slope*float64(n-3-nearest))
}

// weekdayFactors compares each day with the week around it. Where that is noisy, a weekday's factor
// is shrunk towards that of the working days or the weekend, and those towards 1.
func weekdayFactors(loads []float64, weekdays []time.Weekday, weekend weekend) [7]float64 {
	// How much kinds of day, and days within a kind, are taken to differ before any evidence.
	const kindVariance, dayVariance = 0.1, 0.01
	type ratio struct{ load, usual, days float64 }
	var byDay [7]ratio
	var byKind [2]ratio
	var usual [historyDays + 1]float64
	kind := func(w time.Weekday) *ratio {
		if weekend.has(w) {
			return &byKind[1]
		}
		return &byKind[0]
	}
	for n, load := range loads {
		usual[n] = weekAround(loads, n)
		for _, r := range [...]*ratio{&byDay[weekdays[n]], kind(weekdays[n])} {
			r.load, r.usual, r.days = r.load+load, r.usual+usual[n], r.days+1
		}
	}
	var residuals, scale float64
	for n, load := range loads {
		if k := kind(weekdays[n]); k.usual > 0 {
			e := load - usual[n]*k.load/k.usual
			residuals, scale = residuals+e*e, scale+usual[n]*usual[n]
		}
	}
	shrink := func(r ratio, prior, variance float64) float64 {
		if r.usual == 0 || scale == 0 {
			return prior
		}
		evidence := variance * r.days
		return prior + (r.load/r.usual-prior)*evidence/(evidence+residuals/scale)
	}
	var factors [7]float64
	for w := range factors {
		factors[w] = max(0.01, shrink(byDay[w], shrink(*kind(time.Weekday(w)), 1, kindVariance), dayVariance))
	}
	return factors
}
