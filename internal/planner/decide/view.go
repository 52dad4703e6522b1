package decide

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/internal/redis/preflight"
)

const (
	// sharpness 4 makes the balance term a 16-norm: close to the maximum, but the second busiest node still
	// counts.
	sharpness = 4
	// accessDisruption is the cost of disturbing all accesses, where copying all bytes costs 1.
	accessDisruption = 0.25
	// maxGroupCells bounds the solver's table of groups by nodes.
	maxGroupCells = 1 << 25
)

// A planningView is the fleet at one moment, as a problem for the solver. Moves in flight count as done.
type planningView struct {
	state   *control.State
	problem *solver.Problem
	times   []time.Time
	// loads is each node's forecast, and total the fleet's.
	loads [][]float64
	total []float64
	// now scores the placement as it is, leaving affinity out.
	now solver.Score
	// blockers has, for each node, why some or all others' slots may not move to it.
	blockers []preflight.Findings
}

func (v *planningView) name(n int) string { return v.state.Nodes[n].Name }

func (c *Core) view(state *control.State) *planningView {
	cv := c.curve()
	p := &solver.Problem{
		Nodes: solverNodes(state), Slots: make([]solver.Slot, c.space.Len()),
		Weights: cv.weights, Sharpness: sharpness,
		RackCost: c.cfg.RackCost, ZoneCost: c.cfg.ZoneCost,
		Budget: c.budget(), Survive: c.cfg.LossToSurvive(state.Kind()), Seed: uint64(c.learned.End.UnixNano()),
	}
	if c.cfg.ColdestFirst {
		p.ColdestFirst = 1 + (c.agent.Threshold()-1)/2
	}
	for slot, n := range owners(state) {
		p.Slots[slot] = solver.Slot{Node: n, Load: cv.loads[slot]}
	}
	c.markFixedSlots(p, state)
	c.setMoveCosts(p, state)
	c.limitLoad(p, state)

	v := &planningView{state: state, problem: p, times: cv.times, loads: p.Loads(p.Placement()), total: make([]float64, len(cv.times))}
	for _, loads := range v.loads {
		for t := range v.total {
			v.total[t] += loads[t]
		}
	}
	c.barMoves(v)
	c.limitMemory(v)
	fitShares(p.Nodes, slices.Max(v.total))
	v.now = solver.Evaluate(p, p.Placement())
	return v
}

// markFixedSlots marks the slots that cannot move now.
func (c *Core) markFixedSlots(p *solver.Problem, state *control.State) {
	for _, m := range state.Active() {
		destination := m.Owner()
		if m.Transferring() {
			destination = m.Copy()
		}
		n := state.NodeIndex(destination)
		for slot := range m.Slots.All() {
			p.Slots[slot].Node, p.Slots[slot].Fixed = n, true
		}
	}
	for slot := range c.learned.Moves.Cooldowns {
		if s := &p.Slots[slot]; c.coolingDown(slot, p.Nodes[s.Node].Draining) {
			s.Fixed = true
		}
	}
	for _, r := range c.cfg.Pinned {
		for slot := int(r.First); slot <= min(int(r.Last), len(p.Slots)-1); slot++ {
			p.Slots[slot].Fixed = true
		}
	}
}

// setMoveCosts sets what moving each slot costs: its keys count against the churn budget, and its bytes and current
// accesses as disruption. So a small slot that is quiet now and busy later is the cheapest to move.
func (c *Core) setMoveCosts(p *solver.Problem, state *control.State) {
	keys := c.keyShares(state)
	bytes := c.byteShares(keys)
	accesses := 0.0
	for i := range p.Slots {
		if load := p.Slots[i].Load; load != nil {
			accesses += load[0]
		}
	}
	for i := range p.Slots {
		s := &p.Slots[i]
		s.Churn = keys(i)
		s.Bytes = bytes(i) // limitMemory turns this part of all bytes into bytes
		s.Disruption = c.cfg.MoveCost * s.Bytes
		if s.Load != nil && accesses > 0 {
			s.Disruption += c.cfg.MoveCost * accessDisruption * s.Load[0] / accesses
		}
	}
}

// relativeSizes returns the size of a slot's keys relative to the mean.
func (c *Core) relativeSizes() func(slot int) float64 {
	total := 0.0
	for _, size := range c.learned.KeySizes {
		total += float64(size)
	}
	return func(slot int) float64 {
		if size := c.learned.KeySizes[slot]; size > 0 {
			return float64(size) * float64(c.learned.UsedSlots) / total
		}
		return 1
	}
}

// addGroups adds affinity to the problem. Both its weight and the imbalance that it risks are scaled by the
// fraction of accesses that are in groups.
func (c *Core) addGroups(p *solver.Problem) {
	groups := c.groups.Groups()
	// Groups come in the order of their hashes, so the first ones are a fair sample.
	groups = groups[:min(len(groups), maxGroupCells/len(p.Nodes))]
	p.Groups = make([]solver.Group, len(groups))
	for g, group := range groups {
		p.Groups[g] = solver.Group{Slots: group.Members, Weight: group.Weight}
	}
	grouped := min(c.learned.Grouped/c.learned.Accesses, 1)
	p.FanoutWeight = c.cfg.FanoutWeight * grouped
	p.Accesses = sum(c.SlotLoads()) * c.cfg.Interval.Seconds() / (grouped * grouped)
}
