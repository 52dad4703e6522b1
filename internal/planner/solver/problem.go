// Package solver decides which slots to move. It is a pure function from a [Problem] to the node
// that each slot should be on, and knows nothing of time, forecasts or the control log.
package solver

import "slices"

// A Problem is a fleet, the load it expects, and what may be done about it. Nodes and slots are
// identified by their index in its lists.
type Problem struct {
	Nodes []Node
	Slots []Slot
	// Weights has one entry for each point in time at which slots state a load: how much balance
	// matters there. Capacity must hold at all of them.
	Weights []float64
	// Resources divides the points among the resources, in order. Without any, all are of one resource.
	// A node's Weight and MaxLoad, and Survive, are about the first.
	Resources []Resource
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

	// RangeCost is the price of each range of consecutive slots on one node. With one, slots move in runs.
	RangeCost float64
	// Knit asks that short ranges first be joined, as far as the budget and the balance allow.
	Knit bool

	// Barred says, by a slot's node and then by target, which moves may not be made. It and its rows may be nil.
	Barred [][]bool
	// Budget bounds the summed Churn of the slots that move. Slots that leave a draining node are free.
	Budget float64
	// Survive asks that capacity also hold after any one such loss.
	Survive Loss
	// SoftLimits says that the load cannot fit its limits. They are then reported, but bind no move: otherwise
	// hardly any move would be allowed, just when balance matters most. MaxBytes still binds.
	SoftLimits bool
	// ColdestFirst, if not zero, replaces the search: each node that carries more than this many
	// times its share sheds slots strictly in order of load, coldest first, until it does not.
	ColdestFirst float64
	Seed         uint64

	// original has the limits of the problem whose runs of slots are this one's slots.
	original *limits
}

// A Resource is something that slots use, over some consecutive points.
type Resource struct {
	Points int
	// Importance multiplies the resource's imbalance in the cost.
	Importance float64
	// Weights and Limits are by node. Without Weights the nodes' own apply, and a limit of zero is none.
	Weights, Limits []float64
}

func (p *Problem) resources() []Resource {
	if len(p.Resources) == 0 {
		return []Resource{{Points: len(p.Weights), Importance: 1}}
	}
	return p.Resources
}

// Span returns the points of a resource, as the bounds of a slice.
func (p *Problem) Span(resource int) (first, end int) {
	for _, r := range p.resources()[:resource+1] {
		first, end = end, end+r.Points
	}
	return first, end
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
	// Joining nodes are new. What moves to them is not charged to the budget.
	Joining bool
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

	// parts is set if this is a run of slots, and says where they were before any move.
	parts []part
}

// A part is the slots of a run that one node had.
type part struct {
	node, slots       int
	churn, disruption float64
}

func (s *Slot) width() (slots int) {
	for _, p := range s.parts {
		slots += p.slots
	}
	return max(slots, 1)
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
	// It is of the first resource, and Imbalances has it for each.
	Imbalance  float64
	Imbalances []float64
	// Ranges counts the ranges of consecutive slots on one node.
	Ranges int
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
	// of Hops; the price of Ranges; Disruption; and Penalty, for Overloads and SlotsOnDraining. Penalty is so heavy that the rest
	// count only where it cannot be lowered.
	Cost, Balance, Disruption, Penalty float64
}

// An Overload is a node beyond one of its limits.
type Overload struct {
	Node int
	// Memory is whether the limit is MaxBytes. Otherwise it is of the Resource with this index.
	Memory   bool
	Resource int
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
	if p.Barred == nil {
		return false
	}
	from := func(home int) bool { return p.Barred[home] != nil && to != home && p.Barred[home][to] }
	if parts := p.Slots[slot].parts; parts != nil {
		return slices.ContainsFunc(parts, func(pt part) bool { return from(pt.node) })
	}
	return from(p.Slots[slot].Node)
}

// moveCost returns what having a slot on node n takes from the budget, and adds to the cost.
func (p *Problem) moveCost(slot, n int) (churn, disruption float64) {
	s := &p.Slots[slot]
	if s.parts == nil && n != s.Node && !p.Nodes[s.Node].Draining {
		churn, disruption = s.Churn, s.Disruption
	}
	for _, pt := range s.parts {
		if n != pt.node && !p.Nodes[pt.node].Draining {
			churn, disruption = churn+pt.churn, disruption+pt.disruption
		}
	}
	if p.Nodes[n].Joining {
		churn = 0
	}
	return churn, disruption
}

// Shares returns the part of the first resource's load that each node should carry.
func (p *Problem) Shares() []float64 { return p.SharesOf(0) }

// SharesOf returns the part of a resource's load that each node should carry.
func (p *Problem) SharesOf(resource int) []float64 {
	shares, total, weights := make([]float64, len(p.Nodes)), 0.0, p.resources()[resource].Weights
	for n, node := range p.Nodes {
		if node.Draining {
			continue
		}
		shares[n] = node.Weight
		if weights != nil {
			shares[n] = weights[n]
		}
		total += shares[n]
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

// CountRanges returns how many ranges of consecutive slots on one node a placement has.
func CountRanges(placement []int) (ranges int) {
	for slot, n := range placement {
		if slot == 0 || n != placement[slot-1] {
			ranges++
		}
	}
	return ranges
}
