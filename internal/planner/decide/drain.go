package decide

import (
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/solver"
)

// PlaceDrain returns moves that take all of a node's slots to those of the others that are able, where there is room
// for them. It is false if the core knows too little to choose, or if --survive needs each slot on its ring alternative.
func (c *Core) PlaceDrain(state *control.State, node string, able func(node string) bool) ([]control.Transfer, bool) {
	c.refresh(state)
	drained := state.NodeIndex(node)
	if drained < 0 || c.resources.MemoryScale == nil || c.cfg.LossToSurvive(state.Kind()) != solver.NoLoss {
		return nil, false
	}
	draining := *state
	draining.Nodes = slices.Clone(state.Nodes)
	draining.Nodes[drained].Draining = true
	v := c.view(&draining)
	p := v.problem
	p.Knit, p.ColdestFirst, p.Barred = false, 0, make([][]bool, len(p.Nodes))
	// The others' slots are fixed, so the busiest of them may be beyond help. The rest must still count.
	p.Sharpness = 2
	for _, target := range state.Nodes {
		p.Barred[drained] = append(p.Barred[drained], !able(target.Name))
	}
	for slot, owner := range owners(state) {
		p.Slots[slot].Fixed = owner != drained
	}
	placement := solveWithMargin(p)
	// The operator has asked for all of it. What passes the headroom may still fit, and the migrator checks that.
	if slices.Contains(placement, drained) {
		p.SoftLimits = true
		for n := range p.Nodes {
			p.Nodes[n].MaxBytes = 0
		}
		placement = solver.Solve(p)
	}
	return v.transfers(placement), !slices.Contains(placement, drained)
}
