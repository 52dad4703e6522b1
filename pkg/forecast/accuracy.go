package forecast

import "time"

// Accuracy is how forecasts for one range of leads have done lately: over about a week for hourly
// windows. Each was scored as it stood when it was made.
type Accuracy struct {
	// Lead is the far end of the range, which starts where the one before it ends.
	Lead time.Duration
	// Windows is how many windows have been scored in all.
	Windows int
	// Error is the sum of each series' absolute errors over the sum of the loads.
	Error float64
	// SumError is the same for the sums of eight fixed groups of series, like the loads of nodes.
	SumError float64
	// Coverage is how often those sums were within their 80% intervals.
	Coverage float64
}

// Accuracy reports on each range of leads that has been scored against some load, nearest first.
func (m *Model) Accuracy() []Accuracy {
	var all []Accuracy
	for _, lead := range m.leads {
		r := lead.accuracy
		if r.load < 1e-30 {
			continue
		}
		all = append(all, Accuracy{
			Lead:     time.Duration(lead.last * lead.interval),
			Windows:  int(r.windows),
			Error:    r.errors / r.load,
			SumError: r.sumErrors / r.load,
			Coverage: r.covered / r.probes,
		})
	}
	return all
}

// accuracySums holds the decaying sums behind an Accuracy.
type accuracySums struct {
	keep                    float64
	windows                 int64
	load, errors, sumErrors float64
	probes, covered         float64
}

func (r *accuracySums) add(forecast, actual row, sums probeResult) {
	var errors float64
	for i, y := range actual {
		errors += float64(abs(y - forecast[i]))
	}
	r.windows++
	r.load = r.keep*r.load + actual.sum()
	r.errors = r.keep*r.errors + errors
	r.sumErrors = r.keep*r.sumErrors + sums.errors
	r.probes = r.keep*r.probes + float64(sums.probes)
	r.covered = r.keep*r.covered + float64(sums.covered)
}
