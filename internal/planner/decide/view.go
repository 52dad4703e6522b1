package decide

import (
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
	// rangeCost is the imbalance that one more range for each node is worth.
	rangeCost = 0.002
	// maxGroupCells bounds the solver's table of groups by nodes.
	maxGroupCells = 1 << 25
)

// A planningView is the fleet at one moment, as a problem for the solver. Moves in flight count as done.
type planningView struct {
	// cfg has the horizon of this moment.
	cfg     Config
	state   *control.State
	problem *solver.Problem
	times   []time.Time
	// resources begins with requests. tightest is the index of the one that counts most.
	resources []*resourceView
	tightest  int
	// loads is each node's forecast of requests, and total the fleet's.
	loads [][]float64
	total []float64
	// memory has each slot's bytes, or is nil.
	memory        []float64
	countingNoise float64
	// idle says that the nodes have no traffic.
	idle bool
	// now scores the placement as it is, leaving affinity out.
	now solver.Score
	// blockers has, for each node, why some or all others' slots may not move to it.
	blockers []preflight.Findings
	holds    []*hold
}

func (v *planningView) name(n int) string { return v.state.Nodes[n].Name }

func (c *Core) view(state *control.State) *planningView {
	p := &solver.Problem{
		Nodes: solverNodes(state), Slots: make([]solver.Slot, c.space.Len()), Sharpness: sharpness,
		RackCost: c.cfg.RackCost, ZoneCost: c.cfg.ZoneCost,
		Budget: c.budget(), Survive: c.cfg.LossToSurvive(state.Kind()), Seed: uint64(c.now().UnixNano()),
	}
	if c.cfg.ColdestFirst {
		p.ColdestFirst = 1 + (c.agent.Threshold()-1)/2
	}
	for n, slots := range c.slotsOf {
		p.Nodes[n].Joining = len(slots) == 0
		for _, slot := range slots {
			p.Slots[slot].Node = n
		}
	}
	v := &planningView{cfg: c.horizonNow(), state: state, problem: p, memory: c.slotMemory(state), idle: c.idle(state)}
	c.addLoads(v)
	c.markFixedSlots(p, state)
	c.setMoveCosts(v)
	c.priceRanges(v)
	c.limitLoad(v)
	v.sumLoads()
	c.barMoves(v)
	c.limitMemory(v)
	c.measureResources(v)
	c.anchor(v)
	c.limitResources(v)
	v.countingNoise = countingNoise(p.Shares(), c.learned.RecentAccesses)
	for _, r := range v.resources {
		r.noise = c.noiseOf(v, r.kind)
	}
	c.weighResources(v)
	v.now = solver.Evaluate(p, p.Placement())
	return v
}

// priceRanges gives a cluster's ranges a price, since its clients download the slot map.
func (c *Core) priceRanges(v *planningView) {
	if v.state.Kind() != control.Cluster {
		return
	}
	p := v.problem
	ranges, nodes := solver.CountRanges(p.Placement()), len(p.Nodes)
	p.RangeCost = rangeCost / float64(nodes)
	p.Knit = ranges > tidyRanges*(nodes+2) && !c.resources.NoKnitUntil.After(c.now()) && !c.cfg.ColdestFirst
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
func (c *Core) setMoveCosts(v *planningView) {
	p, keys := v.problem, c.keyShares(v.state)
	bytes := c.byteShares(keys)
	if total := sum(v.memory); total > 0 {
		bytes = func(slot int) float64 { return v.memory[slot] / total }
	}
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
