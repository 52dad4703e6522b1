package solver

import "math"

const (
	// softCountBase softens the count of nodes that a group touches: a node that holds k of its slots counts as 1 -
	// softCountBase^k. The true count rewards only the last slot to leave a node, which gives a search no
	// gradient; this one rewards every step towards that, and generalises better to requests that are like the
	// known ones but not the same.
	softCountBase = 0.5
	// busiestDeviations is how many standard deviations of chance load count as imbalance.
	busiestDeviations = 0.75
)

// fanout is the cost of where groups are: the nodes, racks and zones that they touch, and the
// imbalance that comes by chance when large requests each fall on few nodes.
type fanout struct {
	groups []Group
	// The groups of slot i are members[starts[i]:starts[i+1]].
	starts, members []int32
	tiers           []tier
	// spread is, by group, the cost of a further node, and crowding that of two of its slots on one node.
	spread, crowding []float64
	marginal         []float64 // marginal[k] is how much of a place a slot adds where k others are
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
	f.weigh(p)
	return f
}

// weigh scales the costs by what the groups would do if slots lay at random.
func (f *fanout) weigh(p *Problem) {
	nodes := float64(len(p.Nodes))
	// By a group's size: the nodes it would touch, and what turns a fall in the soft count into one in that.
	var touched, softToTrue []float64
	var accesses, atRandom float64
	for _, group := range p.Groups {
		for size := len(touched); size <= len(group.Slots); size++ {
			k := float64(size)
			f.marginal = append(f.marginal, math.Pow(softCountBase, k)*(1-softCountBase))
			touched = append(touched, nodes*(1-math.Pow(1-1/nodes, k)))
			softCount := nodes*(1-math.Pow(1-(1-softCountBase)/nodes, k)) - (1 - math.Pow(softCountBase, k))
			softToTrue = append(softToTrue, (touched[size]-1)/max(softCount, tolerance))
		}
		accesses += group.Weight * float64(len(group.Slots))
		atRandom += group.Weight * touched[len(group.Slots)]
	}
	// The variance of the nodes' loads is the sum, over requests, of the squared count on each. Its
	// root is taken to the first order, which leaves a cost for each pair that shares a node.
	perPair := 0.0
	if p.Accesses > 0 {
		perPair = busiestDeviations * math.Sqrt(nodes/p.Accesses) / accesses
	}
	f.spread, f.crowding = make([]float64, len(p.Groups)), make([]float64, len(p.Groups))
	for g, group := range p.Groups {
		f.spread[g] = group.Weight * p.FanoutWeight * softToTrue[len(group.Slots)] / atRandom
		f.crowding[g] = group.Weight * perPair
	}
}

func (f *fanout) addTier(cost float64, nodes int, name func(node int) any) {
	placeOf, places := numberByName(nodes, name)
	if cost > 0 && (places > 1 || f.tiers == nil) {
		f.tiers = append(f.tiers, tier{cost, placeOf, places, make([]uint16, len(f.groups)*places)})
	}
}

// numberByName gives nodes of the same name the same number, counting from zero.
func numberByName(nodes int, name func(node int) any) (numbers []int, count int) {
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

// marginalCost is what slot, which is on node at, adds to the cost there or would add on node n.
func (f *fanout) marginalCost(slot, at, n int) (marginalCost float64) {
	for i := range f.tiers {
		t := &f.tiers[i]
		place, itself, spread, crowding := t.placeOf[n], uint16(0), 0.0, 0.0
		if place == t.placeOf[at] {
			itself = 1
		}
		for _, g := range f.groupsOf(slot) {
			others := t.counts[int(g)*t.places+place] - itself
			spread += f.spread[g] * f.marginal[others]
			crowding += f.crowding[g] * float64(others)
		}
		marginalCost += t.cost * spread
		if i == 0 {
			marginalCost += crowding
		}
	}
	return marginalCost
}

func (f *fanout) move(slot, from, to int) {
	for _, t := range f.tiers {
		for _, g := range f.groupsOf(slot) {
			t.counts[int(g)*t.places+t.placeOf[from]]--
			t.counts[int(g)*t.places+t.placeOf[to]]++
		}
	}
}

// measure returns the cost, and the true means of the nodes that a group touches and of its hops.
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
			var touched, softCount, pairs float64
			for _, k := range t.counts[g*t.places:][:t.places] {
				touched, softCount, pairs = touched+float64(min(k, 1)), softCount+soft[k], pairs+float64(int(k)*(int(k)-1)/2)
			}
			cost += f.spread[g] * t.cost * (softCount - soft[len(group.Slots)])
			hops += group.Weight * t.cost * (touched - 1)
			if i == 0 {
				cost, nodes = cost+f.crowding[g]*pairs, nodes+group.Weight*touched
			}
		}
	}
	return cost, nodes / total, hops / total
}
