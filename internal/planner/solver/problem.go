// Package solver decides which slots to move. It is a pure function from a [Problem] to the node
// that each slot should be on, and knows nothing of time, forecasts or the control log.
package solver

// A Problem is a fleet, the load it expects, and what may be done about it. Nodes and slots are
// identified by their index in its lists.
type Problem struct {
	Nodes []Node
	Slots []Slot
	// Weights has one entry for each point in time at which slots state a load: how much balance
	// matters there. Capacity must hold at all of them.
	Weights []float64
	// Sharpness k makes the balance term the 2^k-norm of the nodes' loads, from 1 to 5. A high
	// one looks at the busiest node alone; a low one suits loads that are known only roughly.
	Sharpness int

	Groups []Group
	// Accesses is the number of accesses in a window. The fewer there are, the more random imbalance comes
	// from keeping groups on one node. Zero ignores that effect.
	Accesses float64
	// FanoutWeight is the imbalance that removing all fanout is worth.
	FanoutWeight float64
	// RackCost and ZoneCost are what a request pays for each further rack and zone it touches,
	// where a further node costs 1.
	RackCost, ZoneCost float64

	// Barred says, by a slot's node and then by target, which moves may not be made. It and its rows may be nil.
	Barred [][]bool
	// Budget bounds the summed Churn of the slots that move. Slots that leave a draining node are free.
	Budget float64
	// Survive asks that capacity also hold after any one such loss.
	Survive Loss
	// ColdestFirst, if not zero, replaces the search: each node that carries more than this many
	// times its share sheds slots strictly in order of load, coldest first, until it does not.
	ColdestFirst float64
	Seed         uint64
}

// A Node is a server that can own slots.
type Node struct {
	// Weight is the node's share of the load, relative to the others.
	Weight     float64
	Zone, Rack string
	// MaxLoad bounds the summed load of the node's slots, and MaxBytes their bytes. Zero means no bound.
	MaxLoad, MaxBytes float64
	// Draining nodes take no slots, and give up all that the others have room for.
	Draining bool
}

// A Slot is the unit of placement. Node is its current owner.
type Slot struct {
	Node int
	// Load has a value for each of the problem's Weights, or is nil for an idle slot.
	Load  []float64
	Bytes float64
	// Churn is what moving the slot takes from the budget, and Disruption what it adds to the cost.
	Churn, Disruption float64
	Fixed             bool
	// Fallbacks are the nodes that would serve the slot if its own were lost, best first.
	Fallbacks []int
}

// A Group is a set of distinct slots that requests use together.
type Group struct {
	Slots  []uint32
	Weight float64
}

// A Loss is a kind of failure to be ready for.
type Loss string

// The kinds of loss.
const (
	NoLoss   Loss = "none"
	NodeLoss Loss = "node"
	ZoneLoss Loss = "zone"
)

// A Score is how good a placement is.
type Score struct {
	// Imbalance is the busiest node's load over its share, averaged over the horizon by load.
	Imbalance float64
	// Fanout is the mean number of nodes that a group touches, and Hops the mean cost of its
	// further nodes, racks and zones. Both are zero without groups.
	Fanout, Hops float64
	// Overloads are the limits that are exceeded.
	Overloads []Overload
	// SlotsOnDraining counts the slots on draining nodes.
	SlotsOnDraining int
	// Violation is whether the placement has a barred move, exceeds the budget, or causes an overload or makes one worse.
	Violation bool
	// Churn is the part of the budget that the placement uses.
	Churn float64
	// Cost is what the solver minimises. It is the sum of Balance, a smooth form of Imbalance; a smooth form
	// of Hops; Disruption; and Penalty, for Overloads and SlotsOnDraining. Penalty is so heavy that the rest
	// count only where it cannot be lowered.
	Cost, Balance, Disruption, Penalty float64
}

// An Overload is a node beyond one of its limits.
type Overload struct {
	Node int
	// Memory is whether the limit is MaxBytes and not MaxLoad.
	Memory bool
	// Lost is a node whose loss, or whose zone's, brings the overload about, or -1.
	Lost int
	// Point is the first at which the limit is exceeded, and Peak the worst use of it, above 1.
	Point int
	Peak  float64
}

// Placement returns the node that each slot is on before any move.
func (p *Problem) Placement() []int {
	nodes := make([]int, len(p.Slots))
	for i := range p.Slots {
		nodes[i] = p.Slots[i].Node
	}
	return nodes
}

func (p *Problem) barred(slot, to int) bool {
	home := p.Slots[slot].Node
	return p.Barred != nil && p.Barred[home] != nil && to != home && p.Barred[home][to]
}

// Shares returns the part of the load that each node should carry.
func (p *Problem) Shares() []float64 {
	shares, total := make([]float64, len(p.Nodes)), 0.0
	for n, node := range p.Nodes {
		if !node.Draining {
			shares[n] = node.Weight
			total += node.Weight
		}
	}
	for n := range shares {
		if shares[n] > 0 {
			shares[n] /= total
		}
	}
	return shares
}

// Loads returns each node's load at each point, with the slots on the given nodes.
func (p *Problem) Loads(placement []int) [][]float64 {
	loads := matrix(len(p.Nodes), len(p.Weights))
	for i := range p.Slots {
		add(loads[placement[i]], p.Slots[i].Load, 1)
	}
	return loads
}

// Evaluate scores the placement that has each slot on the given node.
func Evaluate(p *Problem, placement []int) Score { return newState(p, placement).score() }

func matrix(rows, columns int) [][]float64 {
	cells, m := make([]float64, rows*columns), make([][]float64, rows)
	for r := range m {
		m[r] = cells[r*columns:][:columns:columns]
	}
	return m
}

func add(to, values []float64, sign float64) {
	for t, v := range values {
		to[t] += sign * v
	}
}
