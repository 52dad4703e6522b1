package reuse

import "github.com/foreshard/foreshard/internal/base/packed"

// scoreMemory is about how many of the latest forecasts a score covers.
const scoreMemory = 1 << 16

// A Score counts forecasts of whether a key is used again within the horizon. Each was made at an access,
// by a forest grown on earlier accesses alone.
type Score struct {
	truePositive, falsePositive, trueNegative, falseNegative float64
}

func (s *Score) counts() [4]*float64 {
	return [...]*float64{&s.truePositive, &s.falsePositive, &s.trueNegative, &s.falseNegative}
}

func (s *Score) add(forecast, reused bool) {
	switch {
	case forecast && reused:
		s.truePositive++
	case forecast:
		s.falsePositive++
	case reused:
		s.falseNegative++
	default:
		s.trueNegative++
	}
	if s.Forecasts() >= scoreMemory {
		for _, count := range s.counts() {
			*count /= 2
		}
	}
}

// Merge adds the forecasts of another learner.
func (s *Score) Merge(other Score) {
	for i, count := range other.counts() {
		*s.counts()[i] += *count
	}
}

// Forecasts returns how many forecasts are counted.
func (s Score) Forecasts() float64 {
	return s.truePositive + s.falsePositive + s.trueNegative + s.falseNegative
}

// Accuracy returns the share of the forecasts that were right.
func (s Score) Accuracy() float64 { return share(s.truePositive+s.trueNegative, s.Forecasts()) }

// Precision returns the share of the keys forecast to be reused that were.
func (s Score) Precision() float64 { return share(s.truePositive, s.truePositive+s.falsePositive) }

// Recall returns the share of the reused keys that were forecast to be.
func (s Score) Recall() float64 { return share(s.truePositive, s.truePositive+s.falseNegative) }

// Reused returns the share of the keys that were reused. It is the accuracy of always forecasting reuse.
func (s Score) Reused() float64 { return share(s.truePositive+s.falseNegative, s.Forecasts()) }

func share(part, whole float64) float64 {
	if whole == 0 {
		return 0
	}
	return part / whole
}

// Write adds the score to a stored form.
func (s Score) Write(w *packed.Writer) {
	for _, count := range s.counts() {
		w.Sum(*count)
	}
}

// ReadScore reads what [Score.Write] wrote.
func ReadScore(r *packed.Reader) (s Score) {
	for _, count := range s.counts() {
		*count = r.Sum()
	}
	return s
}
