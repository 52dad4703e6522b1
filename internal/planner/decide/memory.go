package decide

import (
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
)

// unexplainedMemory is how much of a server's memory may be neither keys nor a known overhead: statistics, tables
// that have not shrunk yet, and the like.
const unexplainedMemory = 1 << 20

// maxCensusError is how many times more than a census says its slots are believed to hold.
const maxCensusError = 4

// emptySlotBytes is what a slot without keys counts for, so that a new node gets its share of those too.
const emptySlotBytes = 8

// scaleMemory scales the census to the used memory of each node that has been sampled since its last move.
func (c *Core) scaleMemory(state *control.State) {
	r, counted := &c.resources, make([]float64, len(state.Nodes))
	var settled []int
	var allData, allCounted float64
	for n, member := range state.Nodes {
		if node := r.Nodes[member.Name]; node.Usage != nil && !node.Moving && node.Sampled.After(node.Changed) {
			for _, slot := range c.slotsOf[n] {
				counted[n] += c.censusBytes(slot)
			}
			settled = append(settled, n)
			if counted[n] > 0 {
				allData, allCounted = allData+float64(node.Usage.DataBytes), allCounted+counted[n]
			}
		}
	}
	if settled != nil && r.MemoryScale == nil {
		r.MemoryScale = slices.Repeat([]float32{1}, c.space.Len())
	}
	// A census misses some overhead for each key, and about the same on every node.
	usual := min(max(allData/max(allCounted, 1), 0.5), 2)
	for _, n := range settled {
		node := r.Nodes[state.Nodes[n].Name]
		data := 0.0
		if counted[n] > 0 {
			data = usual * counted[n]
			miss := float64(max(node.Usage.DataBytes, 0)) - data
			data += math.Copysign(max(math.Abs(miss)-unexplainedMemory, 0), miss)
		}
		if node.Counted { // the rest is in something that no slot holds, such as a search index
			data = min(data, maxCensusError*counted[n])
		}
		node.BaseMemory = max(float64(node.UsedMemory)-data, 0)
		for _, slot := range c.slotsOf[n] {
			r.MemoryScale[slot] = float32(data / counted[n])
		}
	}
}

func (c *Core) censusBytes(slot int) float64 {
	if c.learned.SlotSizes.Bytes == nil {
		return emptySlotBytes
	}
	return max(float64(c.learned.SlotSizes.Bytes[slot]), emptySlotBytes)
}

// slotMemory returns the bytes that each slot takes, or nil if that is not known.
func (c *Core) slotMemory(state *control.State) []float64 {
	r := &c.resources
	if r.MemoryScale == nil && !r.EventsStateMemory {
		return nil
	}
	memory := make([]float64, c.space.Len())
	if r.MemoryScale != nil {
		for slot := range memory {
			memory[slot] = c.censusBytes(slot) * float64(r.MemoryScale[slot])
		}
		return memory
	}
	shares, keys := c.keyShares(state), max(c.storedKeys(state), float64(c.learned.UsedSlots))
	for slot := range memory {
		memory[slot] = keys * shares(slot) * float64(c.learned.KeySizes[slot])
	}
	return memory
}

// memoryLimit returns the bytes that a node must stay within, or zero. A cache that evicts fills whatever it is
// given, so its maxmemory is no limit to plan by; a capacity that the operator states always is.
func (c *Core) memoryLimit(node control.Node) float64 {
	if c.isCache(node.Name) {
		return float64(node.Capacity.Memory)
	}
	return float64(c.nodeCosts.Node(node.Name).MemoryLimit(node.Capacity.Memory))
}

// peakMemory returns a node's highest forecast memory, with the slots that it has now.
func (c *Core) peakMemory(v *planningView, n int) float64 {
	model := c.nodeCosts.Node(v.name(n))
	if c.isCache(v.name(n)) {
		return float64(model.Memory)
	}
	return float64(max(peakUsage(model.Forecast(v.curveOf(n))).MemoryBytes, model.Memory))
}

// limitMemory divides each node's highest forecast memory among the slots that it holds, by their sizes.
func (c *Core) limitMemory(v *planningView) {
	p, measured := v.problem, c.resources.MemoryScale != nil
	// No slot is taken to be empty, or a node whose keys are never read could not be relieved.
	least := 0.01 / float64(len(p.Slots))
	for n, node := range v.state.Nodes {
		p.Nodes[n].MaxBytes = c.memoryLimit(node) * (1 - c.cfg.Headroom)
		held, peak := 0.0, c.peakMemory(v, n)
		for _, slot := range c.slotsOf[n] {
			p.Slots[slot].Bytes = max(p.Slots[slot].Bytes, least)
			if measured {
				p.Slots[slot].Bytes = v.memory[slot]
			}
			held += p.Slots[slot].Bytes
		}
		if measured {
			// What a node holds during a move says little about its slots, so only its growth is added to them.
			peak += held - float64(c.nodeCosts.Node(node.Name).Memory)
			if p.Nodes[n].MaxBytes > 0 {
				p.Nodes[n].MaxBytes = max(p.Nodes[n].MaxBytes-c.resources.Nodes[node.Name].BaseMemory, 1)
			}
		}
		for _, slot := range c.slotsOf[n] {
			if held > 0 {
				p.Slots[slot].Bytes *= peak / held
			}
		}
	}
}

// full reports whether a node that cannot evict is too full to take slots, even in exchange for others.
func (c *Core) full(node control.Node) bool {
	limit := c.memoryLimit(node)
	return limit > 0 && float64(c.nodeCosts.Node(node.Name).Memory) >= limit*(1-c.cfg.Headroom)
}
