package solver

import "math"

// straggle softens the count of nodes that a group touches: a node that holds k of its slots
// counts as 1 - straggle^k. The true count rewards only the last slot to leave a node, which
// gives a search nothing to follow; this one rewards every step towards that, and holds up better
// for requests that are like the known ones but not the same.
var Straggle = 0.5

// fanout is the cost of the nodes, racks and zones that groups touch.
type fanout struct {
	groups []Group
	// The groups of slot i are members[starts[i]:starts[i+1]].
	starts, members []int32
	weights         []float64 // by group, scaled into the cost
	tiers           []tier
	marginal        []float64 // marginal[k] is what a slot adds where k others of its group are
}

// A tier divides the nodes into places: nodes themselves, racks or zones.
type tier struct {
	cost    float64
	placeOf []int
	places  int
	counts  []uint16 // by group and place
}

func newFanout(p *Problem, placement []int) *fanout {
	f := &fanout{groups: p.Groups}
	if len(p.Groups) == 0 {
		return f
	}
	f.addTier(1, len(p.Nodes), func(n int) any { return n })
	f.addTier(p.RackCost, len(p.Nodes), func(n int) any { return [2]string{p.Nodes[n].Zone, p.Nodes[n].Rack} })
	f.addTier(p.ZoneCost, len(p.Nodes), func(n int) any { return p.Nodes[n].Zone })
	f.index(placement)

	// Costs are relative to the nodes that the groups would touch if slots lay at random.
	nodes, atRandom := float64(len(p.Nodes)), 0.0
	missed := []float64{1}
	for _, group := range p.Groups {
		for k := len(f.marginal); k <= len(group.Slots); k++ {
			f.marginal = append(f.marginal, math.Pow(Straggle, float64(k))*(1-Straggle))
			missed = append(missed, missed[k]*(1-1/nodes))
		}
		atRandom += group.Weight * nodes * (1 - missed[len(group.Slots)])
	}
	f.weights = make([]float64, len(p.Groups))
	for g, group := range p.Groups {
		f.weights[g] = group.Weight * p.FanoutWeight / atRandom
	}
	return f
}

func (f *fanout) addTier(cost float64, nodes int, name func(node int) any) {
	placeOf, places := number(nodes, name)
	if cost > 0 && (places > 1 || f.tiers == nil) {
		f.tiers = append(f.tiers, tier{cost, placeOf, places, make([]uint16, len(f.groups)*places)})
	}
}

// number gives nodes of the same name the same number, counting from zero.
func number(nodes int, name func(node int) any) (numbers []int, count int) {
	known := map[any]int{}
	for n := range nodes {
		if _, seen := known[name(n)]; !seen {
			known[name(n)] = len(known)
		}
		numbers = append(numbers, known[name(n)])
	}
	return numbers, len(known)
}

func (f *fanout) index(placement []int) {
	f.starts = make([]int32, len(placement)+1)
	for _, group := range f.groups {
		for _, slot := range group.Slots {
			f.starts[slot]++
		}
	}
	for i := range placement {
		f.starts[i+1] += f.starts[i]
	}
	f.members = make([]int32, f.starts[len(placement)])
	for g, group := range f.groups {
		for _, slot := range group.Slots {
			f.starts[slot]--
			f.members[f.starts[slot]] = int32(g)
			for _, t := range f.tiers {
				t.counts[g*t.places+t.placeOf[placement[slot]]]++
			}
		}
	}
}

func (f *fanout) groupsOf(slot int) []int32 {
	if f.starts == nil {
		return nil
	}
	return f.members[f.starts[slot]:f.starts[slot+1]]
}

// pressure is what slot, which is on node at, adds to the cost there or would add on node n.
func (f *fanout) pressure(slot, at, n int) (pressure float64) {
	for i := range f.tiers {
		t := &f.tiers[i]
		place, itself, sum := t.placeOf[n], uint16(0), 0.0
		if place == t.placeOf[at] {
			itself = 1
		}
		for _, g := range f.groupsOf(slot) {
			sum += f.weights[g] * f.marginal[t.counts[int(g)*t.places+place]-itself]
		}
		pressure += t.cost * sum
	}
	return pressure
}

func (f *fanout) move(slot, from, to int) {
	for _, t := range f.tiers {
		for _, g := range f.groupsOf(slot) {
			t.counts[int(g)*t.places+t.placeOf[from]]--
			t.counts[int(g)*t.places+t.placeOf[to]]++
		}
	}
}

// measure returns the cost, which is zero when every group is on one node, and the true means.
func (f *fanout) measure() (cost, nodes, hops float64) {
	if len(f.groups) == 0 {
		return 0, 0, 0
	}
	soft := make([]float64, len(f.marginal)+1)
	for k, m := range f.marginal {
		soft[k+1] = soft[k] + m
	}
	total := 0.0
	for g, group := range f.groups {
		total += group.Weight
		for i, t := range f.tiers {
			touched, softly := 0.0, 0.0
			for _, k := range t.counts[g*t.places:][:t.places] {
				touched, softly = touched+float64(min(k, 1)), softly+soft[k]
			}
			cost += f.weights[g] * t.cost * (softly - soft[len(group.Slots)])
			hops += group.Weight * t.cost * (touched - 1)
			if i == 0 {
				nodes += group.Weight * touched
			}
		}
	}
	return cost, nodes / total, hops / total
}
