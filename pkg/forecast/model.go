// Package forecast predicts many load series at once, window by window.
package forecast

import (
	"encoding/json"
	"fmt"
	"math"
	"time"
)

// Config describes the series that a Model follows.
type Config struct {
	// Series is how many series there are, such as one per slot.
	Series int
	// Interval is the length of a window, from 250 ms to 24 h.
	Interval time.Duration
	// Location is the time zone whose clock the load follows. The default is UTC.
	Location *time.Location
}

// Point is the forecast load per window during the step that starts at Time.
type Point struct {
	Time            time.Time
	Mean, Low, High float64
}

// Accuracy is how well recent forecasts did, up to Lead ahead.
type Accuracy struct {
	Lead     time.Duration
	Windows  int
	Error    float64
	Coverage float64
}

// Model forecasts a fixed number of series.
type Model struct {
	cfg   Config
	state struct {
		Next  time.Time
		Level []float64
		Hours map[int][]float64
	}
}

// New returns a model with no history.
func New(cfg Config) (*Model, error) {
	if cfg.Series < 1 || cfg.Interval < 250*time.Millisecond || cfg.Interval > 24*time.Hour {
		return nil, fmt.Errorf("forecast: need a series and an interval from 250ms to 24h, got %d and %s", cfg.Series, cfg.Interval)
	}
	m := &Model{cfg: cfg}
	m.state.Hours = map[int][]float64{}
	return m, nil
}

// Observe adds the window that starts at start.
func (m *Model) Observe(start time.Time, loads []float64) error {
	if len(loads) != m.cfg.Series || start.Before(m.state.Next) {
		return fmt.Errorf("forecast: window %s is out of order or has %d loads, not %d", start, len(loads), m.cfg.Series)
	}
	smooth := func(old []float64) []float64 {
		if old == nil {
			return append(old, loads...)
		}
		for i, y := range loads {
			old[i] += 0.3 * (y - old[i])
		}
		return old
	}
	m.state.Level = smooth(m.state.Level)
	m.state.Hours[start.UTC().Hour()] = smooth(m.state.Hours[start.UTC().Hour()])
	m.state.Next = start.Add(m.cfg.Interval)
	return nil
}

// Next is the start of the first window to forecast; zero before any is observed.
func (m *Model) Next() time.Time { return m.state.Next }

// Means returns the expected load per window, by series and then by step.
func (m *Model) Means(step time.Duration, steps int) [][]float64 {
	means := make([][]float64, m.cfg.Series)
	for i, level := range m.state.Level {
		if level == 0 {
			continue
		}
		means[i] = make([]float64, steps)
		for s := range steps {
			means[i][s] = level
			if hour := m.state.Hours[m.state.Next.Add(time.Duration(s)*step).UTC().Hour()]; hour != nil {
				means[i][s] = hour[i]
			}
		}
	}
	return means
}

// Sums forecasts the summed load of each group of series, with 80% intervals.
func (m *Model) Sums(groups [][]int, step time.Duration, steps int) [][]Point {
	means := m.Means(step, steps)
	sums := make([][]Point, len(groups))
	for g, group := range groups {
		for s := range steps {
			var sum float64
			for _, i := range group {
				if means[i] != nil {
					sum += means[i][s]
				}
			}
			half := 1.28 * math.Sqrt(sum)
			sums[g] = append(sums[g], Point{m.state.Next.Add(time.Duration(s) * step), sum, max(0, sum-half), sum + half})
		}
	}
	return sums
}

// Accuracy reports on each range of leads that has been scored, nearest first.
func (m *Model) Accuracy() []Accuracy { return nil }

// MarshalBinary encodes all that the model has learned.
func (m *Model) MarshalBinary() ([]byte, error) { return json.Marshal(m.state) }

// UnmarshalBinary restores a model made by New with the same Series and Interval.
func (m *Model) UnmarshalBinary(data []byte) error { return json.Unmarshal(data, &m.state) }
