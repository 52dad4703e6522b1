package decide

import (
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/ingest/sample"
)

const (
	// blindMargin is for how long around its report a node is taken to have gone unmeasured.
	blindMargin = 3 * time.Second
	keptBlinds  = 64
)

// A blind is a time in which some node's load was not measured. Its windows are gaps, or that
// node would look idle, and be given slots.
type blind struct {
	From   time.Time `json:"from"`
	Until  time.Time `json:"until"`
	Reason string    `json:"reason"`
}

func (m *memory) noteBlind(s sample.Sample) {
	b := blind{s.Time.Add(-blindMargin), s.Time.Add(blindMargin), fmt.Sprintf("the load of node %s is not measured: %s", s.Node, s.Blind)}
	if last := len(m.Blinds) - 1; last >= 0 && !b.From.After(m.Blinds[last].Until) {
		b.From, m.Blinds = m.Blinds[last].From, m.Blinds[:last]
	}
	m.Blinds = append(m.Blinds[max(len(m.Blinds)+1-keptBlinds, 0):], b)
}

// blindIn returns why some load is missing between two times, or "".
func (m *memory) blindIn(from, until time.Time) string {
	if at := slices.IndexFunc(m.Blinds, func(b blind) bool { return b.From.Before(until) && b.Until.After(from) }); at >= 0 {
		return m.Blinds[at].Reason
	}
	return ""
}

// Measured reports whether a window holds all of the fleet's load.
func (c *Core) Measured(w *summary.Window) bool {
	return !w.Partial && c.memory.blindIn(w.Start, w.End()) == ""
}
