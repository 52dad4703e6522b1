package decide

import (
	"maps"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/pkg/ring"
)

func nodeIndex(state *control.State) map[string]int {
	index := make(map[string]int, len(state.Nodes))
	for n, node := range state.Nodes {
		index[node.Name] = n
	}
	return index
}

// owners returns the index in state.Nodes of each slot's owner.
func owners(state *control.State) []int {
	index, owners := nodeIndex(state), make([]int, state.Space().Len())
	for slots, owner := range state.Placement.All() {
		n := index[owner]
		for slot := slots.First; slot <= slots.Last; slot++ {
			owners[slot] = n
		}
	}
	return owners
}

func solverNodes(state *control.State) []solver.Node {
	nodes := make([]solver.Node, len(state.Nodes))
	for n, node := range state.Nodes {
		nodes[n] = solver.Node{Weight: node.Weight, Zone: node.Zone, Rack: node.Rack, Draining: node.Draining}
	}
	return nodes
}

func sharesOf(state *control.State) []float64 {
	return (&solver.Problem{Nodes: solverNodes(state)}).Shares()
}

func sum(values []float64) (total float64) {
	for _, v := range values {
		total += v
	}
	return total
}

// imbalanceOf returns the busiest node's load over its share, and 1 if there is no load.
func imbalanceOf(loads, shares []float64) float64 {
	imbalance, total := 1.0, sum(loads)
	for n, load := range loads {
		if shares[n]*total > 0 {
			imbalance = max(imbalance, load/(shares[n]*total))
		}
	}
	return imbalance
}

// fallbacks caches, by slot, the nodes that would serve it if its owner were lost. They are the ring's choices
// in order, up to the first that is in another zone, so that no single loss takes them all.
type fallbacks struct {
	nodes  []solver.Node
	names  map[string]int
	ring   *ring.Ring
	base   *ring.Placement
	bySlot [][]int
}

func (f *fallbacks) update(state *control.State) {
	nodes, names := solverNodes(state), nodeIndex(state)
	if !slices.Equal(nodes, f.nodes) || !maps.Equal(names, f.names) {
		r, _ := control.RingOf(state.Space(), state.Nodes) // control.Apply has checked the nodes
		*f = fallbacks{nodes, names, r, r.Placement(), make([][]int, state.Space().Len())}
	}
}

func (f *fallbacks) of(slot ring.Slot) []int {
	if f.bySlot[slot] != nil {
		return f.bySlot[slot]
	}
	var chosen []int
	for _, name := range append([]string{f.base.Owner(slot)}, f.ring.Alternatives(slot)...) {
		n := f.names[name]
		if f.nodes[n].Draining {
			continue
		}
		chosen = append(chosen, n)
		if zone := f.nodes[n].Zone; len(chosen) > 1 && (zone == "" || zone != f.nodes[chosen[0]].Zone) {
			break
		}
	}
	f.bySlot[slot] = chosen
	return chosen
}
