package forecast_test

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/foreshard/foreshard/pkg/forecast"
)

const day = 24 * time.Hour

var monday = time.Date(2026, 1, 5, 0, 0, 0, 0, time.UTC)

// A shape is a series' true mean load per window at a time.
type shape func(at time.Time) float64

// dayAndNight swings by 80% around its mean.
func dayAndNight(mean float64) shape {
	return func(at time.Time) float64 {
		return mean * (1 + 0.8*math.Sin(2*math.Pi*float64(at.Sub(monday)%day)/float64(day)))
	}
}

// A simulation feeds a model with counts drawn around the shapes.
type simulation struct {
	*forecast.Model
	t        testing.TB
	interval time.Duration
	shapes   []shape
	now      time.Time
	random   *rand.Rand
}

func newSimulation(t testing.TB, interval time.Duration, shapes ...shape) *simulation {
	return newSimulationIn(t, nil, interval, shapes...)
}

func newSimulationIn(t testing.TB, location *time.Location, interval time.Duration, shapes ...shape) *simulation {
	t.Helper()
	m, err := forecast.New(forecast.Config{Series: len(shapes), Interval: interval, Location: location})
	if err != nil {
		t.Fatal(err)
	}
	return &simulation{m, t, interval, shapes, monday, rand.New(rand.NewPCG(1, 2))}
}

func (w *simulation) draw() []float64 {
	loads := make([]float64, len(w.shapes))
	for i, shape := range w.shapes {
		if mean := shape(w.now); mean > 0 {
			loads[i] = distuv.Poisson{Lambda: mean, Src: w.random}.Rand()
		}
	}
	return loads
}

func (w *simulation) observe(loads []float64) {
	w.t.Helper()
	if err := w.Observe(w.now, loads); err != nil {
		w.t.Fatal(err)
	}
	w.now = w.now.Add(w.interval)
}

func (w *simulation) run(length time.Duration) {
	w.t.Helper()
	for range length / w.interval {
		w.observe(w.draw())
	}
}

// miss is the first series' forecast error against its true mean, as a share of that mean.
func (w *simulation) miss(horizon time.Duration) float64 {
	var errors, total float64
	for s, mean := range w.Means(w.interval, int(horizon/w.interval))[0] {
		truth := w.shapes[0](w.now.Add(time.Duration(s) * w.interval))
		errors, total = errors+math.Abs(mean-truth), total+truth
	}
	return errors / total
}

// within fails on NaN too.
func within(t testing.TB, what string, got, least, most float64) {
	t.Helper()
	if !(got >= least && got <= most) {
		t.Errorf("%s is %.4g, want %.4g to %.4g", what, got, least, most)
	}
}
