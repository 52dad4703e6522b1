// Package heatmap keeps a bounded history of every slot's load, and draws heat maps that continue
// into the forecast. No plan depends on it.
package heatmap

import (
	"maps"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Columns is how many steps back a history reaches, for each length of step.
const Columns = 48

// A Column is the load in one span of time, measured or forecast.
type Column struct {
	Start, End time.Time
	// Seconds is how much time the counts cover: a count divided by it is a load per second.
	Seconds float64
	Slots   []float32
	// Nodes has the counts of the slots that each node owned at the time.
	Nodes map[string]float64
	// Low and High bound a forecast's Nodes, 80% of the time.
	Low, High map[string]float64
}

// A Tier is the past in steps of one length. Steps in which nothing was measured are missing.
type Tier struct {
	Step    time.Duration
	Columns []Column
}

// A History is recent load window by window, and older load in longer steps.
type History struct {
	space ring.Space
	tiers []Tier
}

// NewHistory returns an empty history of windows of the given length.
func NewHistory(space ring.Space, interval time.Duration) *History {
	h := &History{space: space, tiers: []Tier{{Step: interval}}}
	for _, about := range []time.Duration{5 * time.Minute, 30 * time.Minute} {
		if step := (about + interval - 1).Truncate(interval); step > h.tiers[len(h.tiers)-1].Step {
			h.tiers = append(h.tiers, Tier{Step: step})
		}
	}
	return h
}

// Add counts a whole window, which must follow those before it, against the nodes that own its slots.
func (h *History) Add(w *summary.Window, placement *ring.Placement) {
	nodes := map[string]float64{}
	for _, s := range w.Slots {
		nodes[placement.Owner(s.Slot)] += s.Load
	}
	for i := range h.tiers {
		c := h.tiers[i].columnAt(w.Start, h.space)
		c.End, c.Seconds = w.End(), c.Seconds+w.Interval.Seconds()
		for _, s := range w.Slots {
			c.Slots[s.Slot] += float32(s.Load)
		}
		for node, load := range nodes {
			c.Nodes[node] += load
		}
	}
}

func (t *Tier) columnAt(at time.Time, space ring.Space) *Column {
	step := summary.WindowStart(at, t.Step)
	if last := len(t.Columns) - 1; last < 0 || t.Columns[last].Start.Before(step) {
		t.Columns = slices.DeleteFunc(t.Columns, func(c Column) bool { return step.Sub(c.Start) > (Columns-1)*t.Step })
		t.Columns = append(t.Columns, Column{Start: at.UTC(), Slots: make([]float32, space.Len()), Nodes: map[string]float64{}})
	}
	return &t.Columns[len(t.Columns)-1]
}

// Tiers returns the history as it is now, shortest step first. Later windows do not change it.
func (h *History) Tiers() []Tier {
	tiers := slices.Clone(h.tiers)
	for i, tier := range tiers {
		tiers[i].Columns = slices.Clone(tier.Columns)
		if last := len(tier.Columns) - 1; last >= 0 {
			open := &tiers[i].Columns[last]
			open.Slots, open.Nodes = slices.Clone(open.Slots), maps.Clone(open.Nodes)
		}
	}
	return tiers
}
