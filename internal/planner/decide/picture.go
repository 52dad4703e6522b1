package decide

import (
	"cmp"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/heatmap"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Measured reports whether a window holds all of the fleet's load.
func (c *Core) Measured(w *summary.Window) bool {
	return !w.Partial && c.memory.blindIn(w.Start, w.End()) == ""
}

// Foresee returns the forecast behind the latest decision, whose outlook must be given, in
// columns that follow one another from the last window to the horizon.
func (c *Core) Foresee(d Decision, o Outlook) []heatmap.Column {
	if c.model.Next().IsZero() {
		return nil
	}
	v, stretches := d.view, c.cfg.stretches()
	columns, reached := []heatmap.Column{}, time.Duration(stretches[0].first)*stretches[0].step
	if reached > 0 {
		columns = append(columns, c.foreseeLead(v, reached))
	}
	point := 0
	for _, s := range stretches {
		for i := s.first; i <= s.last; i, point = i+1, point+1 {
			// A stretch's first step may begin within the stretch before it.
			until := time.Duration(i+1) * s.step
			column := c.column(reached, until, 1)
			for slot := range v.problem.Slots {
				if load := v.problem.Slots[slot].Load; load != nil {
					column.Slots[slot] = float32(load[point])
				}
			}
			for n, node := range o.Nodes {
				load, band := v.loads[n][point], node.Forecast[point]
				column.Nodes[node.Name], column.Low[node.Name], column.High[node.Name] = load, min(band.Low, load), max(band.High, load)
			}
			columns, reached = append(columns, column), until
		}
	}
	return columns
}

// foreseeLead covers the time before a plan could take effect, which decisions leave out.
func (c *Core) foreseeLead(v *view, lead time.Duration) heatmap.Column {
	column, groups := c.column(0, lead, c.cfg.Interval.Seconds()), make([][]int, len(v.state.Nodes))
	for slot, means := range c.model.Means(lead, 1) {
		if n := v.problem.Slots[slot].Node; means != nil {
			column.Slots[slot], groups[n] = float32(means[0]), append(groups[n], slot)
		}
	}
	for n, sum := range c.model.Sums(groups, lead, 1) {
		name := v.name(n)
		column.Nodes[name], column.Low[name], column.High[name] = sum[0].Mean, sum[0].Low, sum[0].High
	}
	return column
}

func (c *Core) column(from, until time.Duration, seconds float64) heatmap.Column {
	return heatmap.Column{
		Start: c.memory.End.Add(from), End: c.memory.End.Add(until), Seconds: seconds, Slots: make([]float32, c.space.Len()),
		Nodes: map[string]float64{}, Low: map[string]float64{}, High: map[string]float64{},
	}
}

// Affinity is what the planner knows of slots that are used together.
type Affinity struct {
	// Learning is false with a fanout weight of zero. Trusted is whether plans go by the groups.
	Learning, Trusted bool
	// Fanout is the mean number of nodes that a use of any group touches.
	Fanout float64
	// Groups are the most used ones.
	Groups []Group
}

// A Group is slots that are used together, and its part of the uses of all groups.
type Group struct {
	Slots []ring.Slot
	Share float64
}

// Affinity returns up to limit groups, and how all of them are spread in the given state.
func (c *Core) Affinity(state *control.State, limit int) Affinity {
	a := Affinity{Learning: c.cfg.FanoutWeight > 0, Trusted: c.memory.Trust.Trusted}
	groups, owner, lastGroup, total := c.groups.Groups(), owners(state), make([]int, len(state.Nodes)), 0.0
	var repeated []affinity.Group[uint32]
	for g, group := range groups {
		total += group.Weight
		for _, slot := range group.Members {
			if n := owner[slot]; lastGroup[n] != g+1 {
				lastGroup[n], a.Fanout = g+1, a.Fanout+group.Weight
			}
		}
		if group.Weight > 1 {
			repeated = append(repeated, group)
		}
	}
	if total > 0 {
		a.Fanout /= total
	}
	slices.SortStableFunc(repeated, func(a, b affinity.Group[uint32]) int { return cmp.Compare(b.Weight, a.Weight) })
	for _, group := range repeated[:min(len(repeated), limit)] {
		listed := Group{Share: group.Weight / total}
		for _, slot := range group.Members {
			listed.Slots = append(listed.Slots, ring.Slot(slot))
		}
		a.Groups = append(a.Groups, listed)
	}
	return a
}
