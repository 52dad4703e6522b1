package usage

import (
	"math"
	"time"
)

const (
	// noiseSteps is how many of the latest steps between readings the noise is judged from.
	noiseSteps = 12
	// medianToDeviation turns the median difference of successive steps into the standard deviation of one. That is
	// 1.05 for a normal distribution, and a quarter more because steps are interpolated between readings.
	medianToDeviation = 1.3
)

// Noise returns the standard deviation, by chance alone, of a node's use over the mean of the given nodes, when it is
// measured for so long. It looks at how that ratio changes from one reading to the next, and takes the median so
// that a move or a real shift does not count. It is zero if there are too few readings.
func (m *Meter) Noise(nodes []string, c Counter, period time.Duration) float64 {
	var step time.Duration
	var end time.Time
	for _, node := range nodes {
		h := m.Nodes[node]
		if h == nil || len(h.Readings) < 2 {
			return 0
		}
		// An extra reading can come between two polls.
		for i := max(len(h.Readings)-4, 1); i < len(h.Readings); i++ {
			step = max(step, h.Readings[i].Time.Sub(h.Readings[i-1].Time))
		}
		if end.IsZero() || h.last().Time.Before(end) {
			end = h.last().Time
		}
	}
	var changes, later []float64
	for range noiseSteps {
		ratios := m.ratios(nodes, c, end.Add(-step), end)
		for n := range min(len(ratios), len(later)) {
			changes = append(changes, math.Abs(ratios[n]-later[n]))
		}
		later, end = ratios, end.Add(-step)
	}
	if len(changes) == 0 {
		return 0
	}
	return medianToDeviation * Median(changes) * math.Sqrt(float64(step)/float64(max(period, step)))
}

// ratios returns each node's use over the mean, or nil if one is not known or all are zero.
func (m *Meter) ratios(nodes []string, c Counter, from, until time.Time) []float64 {
	ratios, total := make([]float64, len(nodes)), 0.0
	for n, node := range nodes {
		rates, ok := m.Rates(node, from, until)
		if !ok {
			return nil
		}
		ratios[n], total = rates[c], total+rates[c]
	}
	if total == 0 {
		return nil
	}
	for n := range ratios {
		ratios[n] *= float64(len(nodes)) / total
	}
	return ratios
}
