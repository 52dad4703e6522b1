package forecast_test

import (
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/forecast"
)

func TestNoHistoryGivesNoForecastAndOneWindowGivesItsLoad(t *testing.T) {
	w := newSimulation(t, time.Minute, nil, nil)
	if w.Means(time.Hour, 2)[0] != nil || w.Sums([][]int{{0}}, time.Hour, 2)[0] != nil || !w.Next().IsZero() || w.Accuracy() != nil {
		t.Error("a model without history forecasts something")
	}
	w.observe([]float64{0, 500})
	if means := w.Means(time.Hour, 48); means[0] != nil || len(means[1]) != 48 {
		t.Fatalf("got %v, want nil and 48 steps", means)
	}
	for s, p := range w.Sums([][]int{{0, 1}}, time.Hour, 48)[0] {
		within(t, "the mean", p.Mean, 499.9, 500.1)
		if !p.Time.Equal(w.now.Add(time.Duration(s)*time.Hour)) || !(p.Low < 450 && p.High > 550) {
			t.Errorf("step %d is %v, want a wide interval", s, p)
		}
	}
}

func TestBadInputIsNamedAndChangesNothing(t *testing.T) {
	for _, cfg := range []forecast.Config{{Interval: time.Hour}, {Series: 1, Interval: time.Millisecond}, {Series: 1, Interval: 2 * day}} {
		if _, err := forecast.New(cfg); err == nil {
			t.Errorf("%+v was accepted", cfg)
		}
	}
	w := newSimulation(t, time.Hour, dayAndNight(10), dayAndNight(0))
	w.run(day)
	before := marshal(t, w.Model)
	for want, err := range map[string]error{
		"before the last one ended": w.Observe(w.now.Add(-time.Minute), []float64{1, 1}),
		"outside the years":         w.Observe(w.now.AddDate(500, 0, 0), []float64{1, 1}),
		"1 loads for 2 series":      w.Observe(w.now, []float64{1}),
		"not -1":                    w.Observe(w.now, []float64{-1, 1}),
		"series 0":                  w.Observe(w.now, []float64{math.NaN(), 1}),
		"not +Inf":                  w.Observe(w.now, []float64{1, math.Inf(1)}),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if !reflect.DeepEqual(before, marshal(t, w.Model)) {
		t.Error("a refused window changed the model")
	}
}

func TestLongStepsAverageTheirWindows(t *testing.T) {
	w := newSimulation(t, time.Minute, dayAndNight(1000))
	w.run(3*day + 20*time.Minute)
	windows := w.Means(time.Minute, 24*60)[0]
	for s, mean := range w.Means(time.Hour, 24)[0] {
		var sum float64
		for _, v := range windows[60*s : 60*s+60] {
			sum += v
		}
		within(t, "an hour over the mean of its minutes", mean/(sum/60), 0.995, 1.005)
	}
}

// Whatever comes in, forecasts are finite and ordered, and neither asking for one nor a restart
// changes the next.
func TestAnyHistoryGivesSaneRepeatableForecasts(t *testing.T) {
	testenv.SkipIfShort(t)
	intervals := []time.Duration{250 * time.Millisecond, 7 * time.Minute, time.Hour, 5 * time.Hour, 12 * time.Hour, day}
	sydney := zone(t, "Australia/Sydney")
	rapid.Check(t, func(t *rapid.T) {
		cfg := forecast.Config{Series: 3, Interval: rapid.SampledFrom(intervals).Draw(t, "interval"), Location: sydney}
		kept, _ := forecast.New(cfg)
		restarted, _ := forecast.New(cfg)
		groups := [][]int{{0}, {1}, {2}, {0, 1, 2}, {}}
		load := rapid.SampledFrom([]float64{0, 0, 0, 1, 3, 1000, 1e-50, 1e-20, 1e18})
		gap := rapid.SampledFrom([]time.Duration{0, 0, 0, time.Second, 3 * time.Hour, day, 40 * day})
		now := monday
		for range rapid.IntRange(1, 8).Draw(t, "stretches") {
			loads := rapid.SliceOfN(load, 3, 3).Draw(t, "loads")
			now = now.Add(gap.Draw(t, "gap"))
			for range rapid.IntRange(1, 40).Draw(t, "windows") {
				for _, m := range []*forecast.Model{kept, restarted} {
					if err := m.Observe(now, loads); err != nil {
						t.Fatal(err)
					}
				}
				now = now.Add(cfg.Interval)
			}
			for _, points := range kept.Sums(groups, 7*time.Hour, 6) {
				for _, p := range points {
					if !(0 <= p.Low && p.Low <= p.Mean && p.Mean <= p.High && p.High < math.MaxFloat64) {
						t.Fatalf("forecast %+v", p)
					}
				}
			}
			for _, a := range kept.Accuracy() {
				if !(a.Error+a.SumError < math.MaxFloat64 && a.Coverage <= 1) {
					t.Fatalf("accuracy %+v", a)
				}
			}
			if rapid.IntRange(0, 3).Draw(t, "restart") == 3 {
				state, _ := restarted.MarshalBinary()
				if err := restarted.UnmarshalBinary(state); err != nil {
					t.Fatal(err)
				}
			}
		}
		if a, b := kept.Sums(groups, 0, 30), restarted.Sums(groups, 0, 30); !reflect.DeepEqual(a, b) || !reflect.DeepEqual(kept.Accuracy(), restarted.Accuracy()) {
			t.Fatalf("kept:\n%v\nrestarted:\n%v", a, b)
		}
	})
}

func TestAccuracyIsThatOfTheForecastsMade(t *testing.T) {
	w := newSimulation(t, time.Hour, dayAndNight(100))
	w.observe(w.draw())
	var errors, total float64
	keep := math.Exp2(-1.0 / 168)
	for range 200 {
		mean, loads := w.Means(time.Hour, 1)[0][0], w.draw()
		errors, total = keep*errors+math.Abs(mean-loads[0]), keep*total+loads[0]
		w.observe(loads)
	}
	got := w.Accuracy()
	if len(got) != 3 || got[0].Lead != time.Hour || got[0].Windows != 200 || got[2].Lead != day {
		t.Fatalf("got %+v", got)
	}
	within(t, "the reported error over the true one", got[0].Error/(errors/total), 0.9999, 1.0001)
	within(t, "the coverage", got[0].Coverage, 0.7, 0.9)
}
