package report

import (
	"math"
	"slices"
	"strconv"
	"time"
)

// A tick is a label at some percent of an axis.
type tick struct {
	At    float64
	Label string
}

// roundUp returns the least round number that is not below x.
func roundUp(x float64) float64 {
	if x <= 0 {
		return 1
	}
	power := math.Pow(10, math.Floor(math.Log10(x)))
	for _, n := range []float64{1, 2, 2.5, 5} {
		if n*power >= x {
			return n * power
		}
	}
	return 10 * power
}

// valueTicks returns round values from zero to the axis's top, which is at least highest.
func valueTicks(highest float64) (ticks []tick, top float64) {
	step := roundUp(highest / 4)
	steps := max(int(math.Ceil(highest/step)), 1)
	for i := range steps + 1 {
		ticks = append(ticks, tick{100 * float64(i) / float64(steps), compact(float64(i) * step)})
	}
	return ticks, float64(steps) * step
}

// compact formats a number with three significant digits and a suffix such as k.
func compact(x float64) string {
	suffixes := []string{"", "k", "M", "G", "T"}
	for ; x >= 999.5 && len(suffixes) > 1; x /= 1000 {
		suffixes = suffixes[1:]
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 3, 64), 64) // it is a number
	return strconv.FormatFloat(rounded, 'f', -1, 64) + suffixes[0]
}

func partOf(t, from, until time.Time) float64 {
	return float64(t.UnixMilli()-from.UnixMilli()) / float64(until.UnixMilli()-from.UnixMilli())
}

// timeAxis returns up to so many round times.
func timeAxis(from, until time.Time, most int) (ticks []tick) {
	const minute, hour, day = 60, 3600, 86400
	steps := []int64{1, 5, 15, 30, minute, 5 * minute, 15 * minute, 30 * minute, hour, 3 * hour, 6 * hour, 12 * hour, day, 2 * day, 4 * day, 7 * day}
	least := (until.Unix() - from.Unix()) / int64(most)
	step := (least/(7*day) + 1) * 7 * day
	if at := slices.IndexFunc(steps, func(s int64) bool { return s >= least }); at >= 0 {
		step = steps[at]
	}
	for second := from.Unix() / step * step; second <= until.Unix(); second += step {
		t, layout := time.Unix(second, 0).UTC(), "15:04"
		switch {
		case step > 14*day:
			layout = "2 Jan 2006"
		case second%day == 0:
			layout = "2 Jan"
		case step < minute:
			layout = time.TimeOnly
		}
		if at := partOf(t, from, until); at >= 0 && at < 0.98 {
			ticks = append(ticks, tick{100 * at, t.Format(layout)})
		}
	}
	return ticks
}
