package operate

import (
	"cmp"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// reassignSlots spreads a node's slots over the others that are able. Each slot, heaviest first, goes
// to its first alternative on the ring that stays within its fair share of the load, or else
// to the node that is least loaded for its weight. Slots without load are shared out by number.
func (o Operator) reassignSlots(state *control.State, leaving string, able func(node string) bool) ([]control.Transfer, error) {
	owned := state.Placement.ByNode()[leaving]
	if len(owned) == 0 {
		return nil, nil
	}
	newOwners := slices.DeleteFunc(slices.Clone(state.Nodes), func(n control.Node) bool { return n.Name == leaving || n.Draining || !able(n.Name) })
	if len(newOwners) == 0 {
		return nil, refusef("no other node can take the slots of %s: add one first", leaving)
	}
	base, err := control.RingOf(state.Space(), state.Nodes)
	if err != nil {
		return nil, err
	}
	loads := o.Loads
	if len(loads) != state.Space().Len() {
		loads = make([]float64, state.Space().Len())
	}
	byLoad := newShares(state, newOwners, leaving, func(slot ring.Slot) float64 { return loads[slot] })
	byNumber := newShares(state, newOwners, leaving, func(ring.Slot) float64 { return 1 })

	bases, chosen := base.Placement(), map[ring.Slot]string{}
	for _, slot := range slices.SortedStableFunc(owned.All(), func(a, b ring.Slot) int { return cmp.Compare(loads[b], loads[a]) }) {
		preferred := append([]string{bases.Owner(slot)}, base.Alternatives(slot)...)
		newOwner := byNumber.choose(preferred, 1)
		if loads[slot] > 0 {
			newOwner = byLoad.choose(preferred, loads[slot])
		}
		chosen[slot] = newOwner
		byLoad.has[newOwner] += loads[slot]
		byNumber.has[newOwner]++
	}
	return state.TransfersOf(owned, func(slot ring.Slot) string { return chosen[slot] }), nil
}

// shares is how much of something each new owner has, and how much would be fair.
type shares struct {
	has, fair map[string]float64
}

func newShares(state *control.State, newOwners []control.Node, leaving string, amount func(ring.Slot) float64) shares {
	s := shares{has: map[string]float64{}, fair: map[string]float64{}}
	for slot := range ring.Slot(state.Space().Len()) {
		s.has[state.Placement.Owner(slot)] += amount(slot)
	}
	// Stated capacities say more than weights, but only if every new owner has one.
	byCapacity := !slices.ContainsFunc(newOwners, func(n control.Node) bool { return n.Capacity.Requests == 0 })
	total, sizes := s.has[leaving], 0.0
	for _, newOwner := range newOwners {
		s.fair[newOwner.Name] = newOwner.Weight
		if byCapacity {
			s.fair[newOwner.Name] = newOwner.Capacity.Requests
		}
		total, sizes = total+s.has[newOwner.Name], sizes+s.fair[newOwner.Name]
	}
	for name := range s.fair {
		s.fair[name] *= total / sizes
	}
	return s
}

func (s shares) choose(preferred []string, amount float64) string {
	best, bestFill := "", 0.0
	for _, name := range preferred {
		fair, eligible := s.fair[name]
		if !eligible {
			continue
		}
		fill := (s.has[name] + amount) / fair
		if fill <= 1 {
			return name
		}
		if best == "" || fill < bestFill {
			best, bestFill = name, fill
		}
	}
	return best
}
