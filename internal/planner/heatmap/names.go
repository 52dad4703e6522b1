package heatmap

import (
	"cmp"
	"maps"
	"slices"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Names say whose load a slot or a node has, in words such as "hash tag {acme}". The zero value is ready to use.
type Names struct {
	// slots has the tag or key that was most of a slot's accesses, in the last window in which any was.
	slots map[ring.Slot]string
	// patterns has the key pattern that was most of a node's accesses, if any was, in the last window with a breakdown.
	patterns map[string]string
}

// With returns the names after one more window.
func (n Names) With(w *summary.Window) Names {
	if len(w.Breakdown) == 0 {
		return n
	}
	next := Names{map[ring.Slot]string{}, map[string]string{}}
	maps.Copy(next.slots, n.slots)
	for slot, user := range w.Breakdown.SlotUsers(resource.Requests) {
		i, found := slices.BinarySearchFunc(w.Slots, slot, func(s summary.SlotLoad, slot ring.Slot) int { return cmp.Compare(s.Slot, slot) })
		if found && user.Requests > w.Slots[i].Load/2 {
			next.slots[slot] = user.By.Describe(user.Entry)
		}
	}
	for node := range w.Breakdown {
		if top := w.Breakdown.Top(breakdown.Query{By: breakdown.Pattern, Node: node, Limit: 1}); len(top) > 0 && top[0].NodeShare.Requests > 0.5 {
			next.patterns[node] = breakdown.Pattern.Describe(top[0].Entry)
		}
	}
	return next
}

// A SlotName names the tag or the key that is most of a slot's accesses.
type SlotName struct {
	Slot ring.Slot `json:"slot"`
	Name string    `json:"name"`
}

// A NodeName names the key pattern that is most of a node's accesses.
type NodeName struct {
	Node string `json:"node"`
	Name string `json:"name"`
}

// named adds the names of the slots and nodes that a map mentions.
func (n Names) named(m Map) Map {
	slots, nodes := map[ring.Slot]bool{}, map[string]bool{}
	for _, row := range m.Rows {
		if name, known := n.patterns[row.Node]; known && !nodes[row.Node] {
			m.NodeNames, nodes[row.Node] = append(m.NodeNames, NodeName{row.Node, name}), true
		}
		for _, slot := range row.BusiestSlot {
			if name, known := n.slots[slot]; known && !slots[slot] {
				m.SlotNames, slots[slot] = append(m.SlotNames, SlotName{slot, name}), true
			}
		}
	}
	return m
}
