package decide

import (
	"math"
	"time"
)

// halfWeightWindows is the number of windows ahead at which a point in time has half the weight of the first.
const halfWeightWindows = 6

// A loadCurve is each slot's expected load at some points in time, in accesses per second.
type loadCurve struct {
	times   []time.Time
	weights []float64
	loads   [][]float64 // by slot and point; nil for an idle slot
}

// A segment is a part of the horizon with steps of one length, counted from the end of the last window.
type segment struct {
	step        time.Duration
	first, last int
}

// segments covers the horizon with steps that grow with the distance: windows at first, then
// ten minutes, hours, and as much as it takes to reach the end in a few dozen points.
func (c Config) segments() (segments []segment) {
	from, end := c.Lead, c.Lead+c.Horizon
	for _, s := range []struct{ step, reach time.Duration }{
		{c.Interval, 4 * c.Interval}, {10 * time.Minute, time.Hour}, {time.Hour, day}, {4 * time.Hour, week},
	} {
		step := max(s.step/c.Interval, 1) * c.Interval
		if until := min(c.Lead+s.reach, end); until > from {
			last := int((until - 1) / step)
			segments = append(segments, segment{step, int(from / step), last})
			from = time.Duration(last+1) * step
		}
	}
	return segments
}

// weight is how much a step counts. Near steps count for more than their length, because their
// forecast is surer, and because what lies further off can still be planned for later.
func (c Config) weight(from, to time.Duration) float64 {
	ahead := func(d time.Duration) float64 {
		return halfWeightWindows*float64(c.Interval) + float64(max(d-c.Lead-c.unchangeable, 0))
	}
	within := func(d time.Duration) float64 { return float64(min(max(d-c.Lead, 0), c.unchangeable)) }
	return (within(to)-within(from))/ahead(0) + math.Log(ahead(to)/ahead(from))
}

// curve returns the load to plan against.
func (c *Core) curve(of *series, cfg Config) loadCurve {
	if c.cfg.Reactive {
		return c.reactiveCurve(of)
	}
	cv, segments := loadCurve{loads: make([][]float64, c.space.Len())}, cfg.segments()
	for _, s := range segments {
		for i := s.first; i <= s.last; i++ {
			from := time.Duration(i) * s.step
			cv.times = append(cv.times, c.now().Add(max(from, c.cfg.Lead)))
			cv.weights = append(cv.weights, cfg.weight(from, from+s.step))
		}
	}
	// After partial windows the model is behind, and forecasts from where it stopped.
	behind := max(c.learned.End.Sub(of.model.Next()), 0)
	at, perSecond := 0, 1/c.cfg.Interval.Seconds()
	for _, s := range segments {
		first := s.first + int(min(behind/s.step, 8))
		points := s.last - s.first + 1
		for slot, means := range of.model.Means(s.step, first+points) {
			if means == nil {
				continue
			}
			if cv.loads[slot] == nil {
				cv.loads[slot] = make([]float64, len(cv.times))
			}
			for i, mean := range means[first:] {
				cv.loads[slot][at+i] = mean * perSecond
			}
		}
		at += points
	}
	return cv
}
