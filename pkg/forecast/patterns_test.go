package forecast_test

import (
	"math"
	"testing"
	"time"
	_ "time/tzdata"
)

func zone(t *testing.T, name string) *time.Location {
	t.Helper()
	location, err := time.LoadLocation(name)
	if err != nil {
		t.Fatal(err)
	}
	return location
}

func TestTimeOfDayIsLearnedAtAnyInterval(t *testing.T) {
	for _, interval := range []time.Duration{20 * time.Second, 7 * time.Minute, 10 * time.Minute, time.Hour, 100 * time.Minute, 6 * time.Hour} {
		w := newSimulation(t, interval, dayAndNight(5000))
		w.run(4 * day)
		within(t, "the miss at "+interval.String(), w.miss(day), 0, 0.04)
	}
}

func TestDayOfWeekIsLearnedAWeekAhead(t *testing.T) {
	for _, interval := range []time.Duration{time.Hour, day} {
		w := newSimulation(t, interval, func(at time.Time) float64 {
			return dayAndNight(5000)(at) * [7]float64{1, 1, 1.3, 1, 1, 0.3, 0.4}[at.Weekday()]
		})
		w.run(35 * day)
		within(t, "the miss at "+interval.String(), w.miss(7*day), 0, 0.03)
	}
}

func TestWeekendIsFoundOnAnyDays(t *testing.T) {
	for first := range time.Weekday(7) {
		w := newSimulation(t, time.Hour, func(at time.Time) float64 {
			if (at.Weekday()+7-first)%7 < 2 {
				return 300
			}
			return dayAndNight(1000)(at)
		})
		w.run(15 * day)
		within(t, "the miss with a weekend from "+first.String(), w.miss(7*day), 0, 0.04)
	}
}

func TestTrendIsFollowedFromItsLastChangePoint(t *testing.T) {
	w := newSimulation(t, time.Hour, func(at time.Time) float64 {
		days := float64(at.Sub(monday)) / float64(day)
		return dayAndNight(5000)(at) * (1 + 0.08*max(0, days-14))
	})
	w.run(28 * day)
	// Repeating the last day would miss by 13%.
	within(t, "the miss over a week", w.miss(7*day), 0, 0.05)
}

func TestLevelShiftIsTakenUp(t *testing.T) {
	for _, factor := range []float64{0.3, 1.5, 5} {
		shift := monday.Add(20*day + 15*time.Hour)
		w := newSimulation(t, time.Hour, func(at time.Time) float64 {
			if at.Before(shift) {
				return dayAndNight(1000)(at)
			}
			return dayAndNight(1000 * factor)(at)
		})
		w.run(shift.Sub(monday) + 12*time.Hour)
		unnoticed := math.Abs(1/factor - 1)
		for range 3 * 24 {
			within(t, "the part of a shift still missed after 12 hours", w.miss(day)/unnoticed, 0, 0.55)
			w.run(time.Hour)
		}
		within(t, "the part of a shift still missed on the fourth day", w.miss(day)/unnoticed, 0, 0.25)
	}
}

func TestShortWindowsFollowAStepWithinSeconds(t *testing.T) {
	level := 200.0
	w := newSimulation(t, 250*time.Millisecond, func(time.Time) float64 { return level })
	w.run(time.Minute)
	within(t, "the miss on steady load", w.miss(time.Minute), 0, 0.03)
	level = 2000
	w.run(10 * time.Second)
	within(t, "the miss just after a step", w.miss(time.Second), 0, 0.03)
	within(t, "the miss over the hour after a step", w.miss(time.Hour), 0, 0.3)
}

func TestSpikeIsForecastOnlyIfItRecurs(t *testing.T) {
	withSpikes := func(when func(time.Time) bool) *simulation {
		return newSimulation(t, time.Hour, func(at time.Time) float64 {
			if at.Hour() == 3 && when(at) {
				return 50_000
			}
			return dayAndNight(1000)(at)
		})
	}
	once := withSpikes(func(at time.Time) bool { return at.Sub(monday)/day == 15 })
	once.run(16 * day)
	for range 8 {
		// Repeating the spike would miss by 200%.
		within(t, "the miss after one spike", once.miss(day), 0, 0.15)
		once.run(day)
	}
	nightly := withSpikes(func(at time.Time) bool { return at.Sub(monday) > 15*day })
	nightly.run(20 * day)
	within(t, "the miss on a nightly spike", nightly.miss(day), 0, 0.15)
}

func TestGapIsNotZero(t *testing.T) {
	gapped, idle := newSimulation(t, time.Hour, dayAndNight(1000)), newSimulation(t, time.Hour, dayAndNight(1000))
	gapped.run(7 * day)
	idle.run(7 * day)
	gapped.now = gapped.now.Add(5*day + 7*time.Hour)
	gapped.run(time.Hour)
	within(t, "the miss after a gap", gapped.miss(2*day), 0, 0.04)
	for range 5*24 + 8 {
		idle.observe([]float64{0})
	}
	within(t, "the forecast after days of zeros", idle.Means(day, 1)[0][0], 0, 20)
}

func TestPeakFollowsTheLocalClock(t *testing.T) {
	berlin := zone(t, "Europe/Berlin")
	nineOClock := func(at time.Time) float64 {
		if at.In(berlin).Hour() == 9 {
			return 10_000
		}
		return 1000
	}
	for _, change := range []time.Time{time.Date(2026, 3, 29, 0, 0, 0, 0, time.UTC), time.Date(2026, 10, 25, 0, 0, 0, 0, time.UTC)} {
		local, utc := newSimulationIn(t, berlin, time.Hour, nineOClock), newSimulation(t, time.Hour, nineOClock)
		for _, w := range []*simulation{local, utc} {
			w.now = change.Add(-21 * day)
			w.run(21*day - 6*time.Hour)
		}
		within(t, "the miss without a time zone", utc.miss(3*day), 0.3, 1)
		for range 3 {
			within(t, "the miss across the change of clocks", local.miss(3*day), 0, 0.03)
			local.run(day)
		}
	}
}

// Medians of these series are nearly all zero, and would add up to a fraction of the load.
func TestSparseSeriesAddUpToTheirLoad(t *testing.T) {
	var shapes []shape
	var all []int
	for i := range 300 {
		shapes, all = append(shapes, dayAndNight(0.01+float64(i)/1000)), append(all, i)
	}
	w := newSimulation(t, time.Hour, shapes...)
	w.run(14 * day)
	var sum, total, errors float64
	for range 24 {
		for _, p := range w.Sums([][]int{all}, time.Hour, 24)[0] {
			truth := dayAndNight(300 * 0.1595)(p.Time)
			sum, total, errors = sum+p.Mean, total+truth, errors+math.Abs(p.Mean-truth)
		}
		w.run(7 * time.Hour)
	}
	within(t, "the forecast over the load", sum/total, 0.97, 1.03)
	// A flat forecast would miss by 51%.
	within(t, "the miss of the sum", errors/total, 0, 0.1)
}

func TestBurstyLoadDoesAsWellAsItsLastWindow(t *testing.T) {
	level := 1000.0
	w := newSimulation(t, time.Hour, func(time.Time) float64 { return level })
	last := w.draw()
	w.observe(last)
	var model, naive float64
	for range 28 * 24 {
		if w.random.IntN(10) == 0 {
			level = 1000 * math.Exp(w.random.NormFloat64())
		}
		loads := w.draw()
		model, naive = model+math.Abs(w.Means(0, 1)[0][0]-loads[0]), naive+math.Abs(last[0]-loads[0])
		w.observe(loads)
		last = loads
	}
	within(t, "the error over that of the last window", model/naive, 0, 1.1)
}

func TestIntervalsOfSumsAllowForSeriesMovingTogether(t *testing.T) {
	for _, together := range []float64{0, 0.3} {
		weather := 1.0
		var shapes []shape
		groups := make([][]int, 3)
		for i := range 90 {
			shapes = append(shapes, func(at time.Time) float64 { return weather * dayAndNight(50)(at) })
			groups[i/30] = append(groups[i/30], i)
		}
		w := newSimulation(t, time.Hour, shapes...)
		var covered, count float64
		for d := range 21 {
			sums := w.Sums(groups, time.Hour, 24)
			for h := range 24 {
				weather = math.Exp(together * w.random.NormFloat64())
				loads := w.draw()
				w.observe(loads)
				for g := 0; g < len(groups) && d >= 7; g++ {
					count++
					if covers(sums[g][h], sumOf(loads, groups[g])) {
						covered++
					}
				}
			}
		}
		within(t, "the coverage", covered/count, 0.7, 0.9)
	}
}
