package decide

import (
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/ingest/sample"
)

const maxGaps = 64

// A measurementGap is a period in which some node's load was not measured. Windows that overlap it count as
// partial: otherwise that node would look idle, and be given slots.
type measurementGap struct {
	From   time.Time `json:"from"`
	Until  time.Time `json:"until"`
	Reason string    `json:"reason"`
}

func (m *learnedState) noteGap(s sample.Sample) {
	b := measurementGap{s.Time.Add(-sample.GapMargin), s.Time.Add(sample.GapMargin), fmt.Sprintf("the load of node %s is not measured: %s", s.Node, s.MeasurementGap)}
	if last := len(m.Gaps) - 1; last >= 0 && !b.From.After(m.Gaps[last].Until) {
		b.From, m.Gaps = m.Gaps[last].From, m.Gaps[:last]
	}
	m.Gaps = append(m.Gaps[max(len(m.Gaps)+1-maxGaps, 0):], b)
}

// gapIn returns the reason of a gap between two times, or "" if there is none.
func (m *learnedState) gapIn(from, until time.Time) string {
	if at := slices.IndexFunc(m.Gaps, func(b measurementGap) bool { return b.From.Before(until) && b.Until.After(from) }); at >= 0 {
		return m.Gaps[at].Reason
	}
	return ""
}

// Measured reports whether a window holds all of the fleet's load.
func (c *Core) Measured(w *summary.Window) bool {
	return !w.Partial && c.learned.gapIn(w.Start, w.End()) == ""
}
