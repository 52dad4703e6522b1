package ring

import (
	"fmt"
	"iter"
	"maps"
	"slices"
)

// A Placement says which node owns each slot.
type Placement struct {
	space  Space
	names  []string
	owners []uint16 // by slot, an index into names
}

// NewPlacement returns the placement in which each node owns the given slots.
// Every slot of the space must be given exactly once.
func NewPlacement(space Space, slotsByNode map[string]Ranges) (*Placement, error) {
	if len(slotsByNode) > MaxNodes {
		return nil, fmt.Errorf("%d nodes: a placement takes at most %d", len(slotsByNode), MaxNodes)
	}
	const unowned = MaxNodes
	p := &Placement{
		space:  space,
		names:  slices.Sorted(maps.Keys(slotsByNode)),
		owners: slices.Repeat([]uint16{unowned}, space.Len()),
	}
	for node, name := range p.names {
		for slot := range slotsByNode[name].All() {
			if int(slot) >= space.Len() {
				return nil, fmt.Errorf("node %q has slot %d, but the last slot is %d", name, slot, space.Len()-1)
			}
			if p.owners[slot] != unowned {
				return nil, fmt.Errorf("slot %d is on both %q and %q", slot, p.Owner(slot), name)
			}
			p.owners[slot] = uint16(node)
		}
	}
	if slot := slices.Index(p.owners, unowned); slot >= 0 {
		return nil, fmt.Errorf("slot %d is on no node", slot)
	}
	return p, nil
}

// Space returns the space whose slots p places.
func (p *Placement) Space() Space { return p.space }

// WithHashing returns a placement like p whose space has the given hashing.
func (p *Placement) WithHashing(h Hashing) (*Placement, error) {
	space, err := p.space.With(h)
	if err != nil {
		return nil, err
	}
	return &Placement{space: space, names: p.names, owners: p.owners}, nil
}

// Owner returns the node that owns slot.
func (p *Placement) Owner(slot Slot) string { return p.names[p.owners[slot]] }

// Lookup returns the node that owns key, with one hash and one table read.
func (p *Placement) Lookup(key []byte) string { return p.Owner(p.space.Slot(key)) }

// Assign returns a placement like p in which node, which may be new, owns slots.
// It panics if a slot is outside the space.
func (p *Placement) Assign(slots Ranges, node string) *Placement {
	next := &Placement{space: p.space, names: p.names, owners: slices.Clone(p.owners)}
	index := slices.Index(p.names, node)
	if index < 0 {
		index = next.addName(node)
	}
	for slot := range slots.All() {
		next.owners[slot] = uint16(index)
	}
	return next
}

// addName reuses the index of a node that owns nothing, so that names do not pile up.
func (p *Placement) addName(node string) int {
	p.names = slices.Clone(p.names)
	owning := make([]bool, len(p.names))
	for _, owner := range p.owners {
		owning[owner] = true
	}
	if free := slices.Index(owning, false); free >= 0 {
		p.names[free] = node
		return free
	}
	p.names = append(p.names, node)
	return len(p.names) - 1
}

// All yields each longest range that has one owner, with that owner, in slot order.
func (p *Placement) All() iter.Seq2[Range, string] {
	return func(yield func(Range, string) bool) {
		first := 0
		for slot, owner := range p.owners {
			if slot+1 < len(p.owners) && p.owners[slot+1] == owner {
				continue
			}
			if !yield(Range{Slot(first), Slot(slot)}, p.names[owner]) {
				return
			}
			first = slot + 1
		}
	}
}

// ByNode returns the slots of each node that owns any, in the form that [NewPlacement] takes.
func (p *Placement) ByNode() map[string]Ranges {
	slotsByNode := make(map[string]Ranges)
	for r, node := range p.All() {
		slotsByNode[node] = append(slotsByNode[node], r)
	}
	return slotsByNode
}
