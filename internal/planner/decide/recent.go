package decide

import (
	"math"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A smoothedLoad is each slot's exponentially smoothed load.
type smoothedLoad struct {
	// Sums is each slot's decaying sum of loads, and Windows the decaying count of windows.
	Sums    []float64 `json:"sums"`
	Windows float64   `json:"windows"`
}

// add takes a window that ends the given number of half-lives after the last one.
func (l *smoothedLoad) add(loads []float64, halfLives float64) {
	if l.Sums == nil {
		l.Sums = make([]float64, len(loads))
	}
	keep := math.Exp2(-halfLives)
	l.Windows = l.Windows*keep + 1
	for slot, load := range l.Sums {
		l.Sums[slot] *= keep
		if load < 1e-9 {
			l.Sums[slot] = 0
		}
		l.Sums[slot] += loads[slot]
	}
}

func (l *smoothedLoad) perSecond(space ring.Space, interval time.Duration) []float64 {
	loads, scale := make([]float64, space.Len()), 1/(l.Windows*interval.Seconds())
	for slot, load := range l.Sums {
		loads[slot] = load * scale
	}
	return loads
}

// reactiveLevels are what the reactive policy balances, all at once. No single half-life makes a
// fair baseline: a short one chases the time of day, and a long one misses bursts.
var reactiveLevels = [...]struct{ halfLife, weight float64 }{{1, 0.3}, {6, 0.3}, {48, 1}}

func (c *Core) reactiveCurve(s *series) loadCurve {
	cv := loadCurve{loads: make([][]float64, c.space.Len())}
	for i, level := range reactiveLevels {
		loads := s.levels[i].perSecond(c.space, c.cfg.Interval)
		// The solver weighs points by their load, which here says nothing of how much they matter.
		weight := 0.0
		if total := sum(loads); total > 0 {
			weight = level.weight / total
		}
		cv.times, cv.weights = append(cv.times, c.now().Add(c.cfg.Lead)), append(cv.weights, weight)
		for slot, load := range loads {
			if load > 0 {
				if cv.loads[slot] == nil {
					cv.loads[slot] = make([]float64, len(reactiveLevels))
				}
				cv.loads[slot][i] = load
			}
		}
	}
	return cv
}
