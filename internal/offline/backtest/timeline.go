package backtest

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// MaxColumns bounds a timeline, however long the trace.
const MaxColumns = 720

// A Timeline is each node's use of one resource over the whole trace, under the policies that every backtest has.
type Timeline struct {
	Nodes    []string
	Interval time.Duration
	// Width is the number of windows in a column. The first begins with the trace.
	Width   int64
	Columns []Column
}

// A Column sums some windows. It has none within a long silence.
type Column struct {
	Windows int
	// Use is by policy, and then by node. Divided by the windows' seconds, it is in the resource's unit.
	Use [3][]float64
	// Moved says, by policy, whether any move took effect.
	Moved [3]bool
}

func (c *Column) add(other Column) {
	c.Windows += other.Windows
	for p, nodes := range other.Use {
		c.Moved[p] = c.Moved[p] || other.Moved[p]
		if c.Use[p] == nil {
			c.Use[p] = slices.Clone(nodes)
			continue
		}
		for n, amount := range nodes {
			c.Use[p][n] += amount
		}
	}
}

// add counts the window that the policies have just played, which is so many after the first.
func (t *Timeline) add(window int64, use [3][]float64) {
	for ; window/t.Width >= MaxColumns; t.Width *= 2 {
		merged := make([]Column, (len(t.Columns)+1)/2)
		for i, c := range t.Columns {
			merged[i/2].add(c)
		}
		t.Columns = merged
	}
	t.Columns = append(t.Columns, make([]Column, int(window/t.Width)+1-len(t.Columns))...)
	t.Columns[window/t.Width].add(Column{Windows: 1, Use: use})
}

// markMoves notes when each policy's moves took effect, in a trace that began at start.
func (t *Timeline) markMoves(start time.Time, policies []*policy) {
	for p, policy := range policies[:3] {
		for _, c := range policy.changes {
			t.Columns[t.windowsBetween(start, c.Time)/t.Width].Moved[p] = true
		}
	}
}

func (t *Timeline) windowsBetween(from, until time.Time) int64 {
	return (until.UnixMilli() - from.UnixMilli()) / t.Interval.Milliseconds()
}

// A Hotspot is the slot that most often, and by most, carried more than a mean node's load in the scored windows.
type Hotspot struct {
	Slot ring.Slot
	// Windows counts the windows in which it did, and Share is its fraction of their load.
	Windows int
	Share   float64
	// ExcessShare is its fraction of what all such slots add to the floor.
	ExcessShare float64
	// Key is the one with over half of the slot's load at its busiest, or nil. It is known only for requests.
	Key *hotkey.Key
}

// A slotPeak is a slot's load in its busiest window, and the key that had over half of it, if any.
type slotPeak struct {
	load float64
	key  *hotkey.Key
}

func (r *run) noteSlotPeak(w *summary.Window, totals slotTotals) {
	if totals.busiestSlot <= max(totals.load/float64(r.cfg.Nodes), r.slotPeaks[totals.slot].load) {
		return
	}
	found := slotPeak{load: totals.busiestSlot}
	for _, key := range w.Keys {
		if ring.Slot(key.Slot) == totals.slot && 2*key.Total() > totals.busiestSlot {
			found.key = &key
		}
	}
	r.slotPeaks[totals.slot] = found
}

// hotspot returns nil if there is none.
func (r *run) hotspot(kind int, windows []windowTotals) *Hotspot {
	scored := make([]slotTotals, len(windows))
	for i, w := range windows {
		scored[i] = w.totals[kind]
	}
	excess, all, worst := map[ring.Slot]float64{}, 0.0, ring.Slot(0)
	for _, w := range scored {
		if over := w.busiestSlot - w.load/float64(r.cfg.Nodes); over > 0 {
			all += over
			excess[w.slot] += over
			if excess[w.slot] > excess[worst] {
				worst = w.slot
			}
		}
	}
	if all == 0 {
		return nil
	}
	h, load := &Hotspot{Slot: worst, ExcessShare: excess[worst] / all}, 0.0
	if kind == requests {
		h.Key = r.slotPeaks[worst].key
	}
	for _, w := range scored {
		if w.slot == worst && w.busiestSlot > w.load/float64(r.cfg.Nodes) {
			h.Windows, h.Share, load = h.Windows+1, h.Share+w.busiestSlot, load+w.load
		}
	}
	h.Share /= load
	return h
}
