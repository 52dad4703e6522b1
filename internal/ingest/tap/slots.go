package tap

import (
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A nodeSlots holds the slots that one node owns.
type nodeSlots struct {
	state *control.State
	name  string
	owned []ring.Slot
}

func newNodeSlots(state *control.State, name string) nodeSlots {
	return nodeSlots{state, name, slices.Collect(state.Placement.ByNode()[name].All())}
}

func (p nodeSlots) owns(slot ring.Slot) bool { return p.state.Placement.Owner(slot) == p.name }

// slotOf returns a key's slot. If clients shard by a scheme of their own, that slot may be another node's, and the
// key is then mapped to one of this node's slots. So each node's load is right, and a slot stands for a group of
// that node's keys.
func (p nodeSlots) slotOf(key string) ring.Slot {
	slot := p.state.Space().Slot([]byte(key))
	if p.state.Kind() == control.Cluster || p.owns(slot) || len(p.owned) == 0 {
		return slot
	}
	return p.owned[int(slot)%len(p.owned)]
}

// SlotOf returns the function by which the tap gives a node's keys their slots.
func SlotOf(state *control.State, node string) func(key string) ring.Slot {
	if state.Kind() == control.Ring { // a key of another node's slot is a copy there
		return func(key string) ring.Slot { return state.Space().Slot([]byte(key)) }
	}
	return newNodeSlots(state, node).slotOf
}
