package forecast

import (
	"math"
	"slices"
	"time"
)

// A weekend is the two days in a row that differ from the rest. It counts from Saturday and Sunday.
type weekend int64

func (w weekend) has(d time.Weekday) bool { return (int64(d)+8-int64(w))%7 < 2 }

// similarity is how much one day of the week says about another.
func (w weekend) similarity(a, b time.Weekday) float64 {
	switch {
	case a == b:
		return 4
	case w.has(a) == w.has(b):
		return 1
	default:
		return 0.01
	}
}

// findWeekend picks the weekend that leaves the days of each kind most alike in their total load.
// It takes a week of history and a clear gain to depart from Saturday and Sunday.
func findWeekend(days []pastDay) weekend {
	if len(days) < 7 {
		return 0
	}
	best, least := weekend(0), 0.8*weekend(0).deviation(days)
	for w := weekend(1); w < 7; w++ {
		if scatter := w.deviation(days); scatter < least {
			best, least = w, scatter
		}
	}
	return best
}

// deviation sums each day's distance from the median day of its kind. Medians, and roots of the
// loads, keep one holiday or burst from deciding.
func (w weekend) deviation(days []pastDay) float64 {
	var scatter float64
	var roots []float64
	for _, onWeekend := range []bool{false, true} {
		for bucket := range days[0].totals {
			roots = roots[:0]
			for _, d := range days {
				if total := d.totals[bucket]; w.has(d.date.weekday()) == onWeekend && !math.IsNaN(total) {
					roots = append(roots, math.Sqrt(total))
				}
			}
			slices.Sort(roots)
			for _, root := range roots {
				scatter += math.Abs(root - roots[len(roots)/2])
			}
		}
	}
	return scatter
}
