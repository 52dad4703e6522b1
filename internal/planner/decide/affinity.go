package decide

import (
	"cmp"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Affinity is what the planner knows of slots that are used together.
type Affinity struct {
	// Learning is false with a fanout weight of zero. Trusted is whether plans use the groups.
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
	a := Affinity{Learning: c.cfg.FanoutWeight > 0, Trusted: c.learned.Trust.Trusted}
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
