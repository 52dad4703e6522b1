package solver

import (
	"math"
	"slices"
)

// The penalties for exceeding a limit by its own size. An overload that is expected outweighs one
// that needs a loss first, and both outweigh all else.
const (
	overloadPenalty = 1e5
	lossPenalty     = 1e3
	// tolerance is the fraction of a limit that an excess must pass to count.
	tolerance = 1e-9
)

// limits holds the nodes' capacities: as things are, and after each loss that is to be survived.
type limits struct {
	p       *Problem
	zoneOf  []int         // by node: which loss takes it
	loads   [][]*limitRow // by loss, of which the first is none, and by node; nil where there is no limit
	others  [][]*limitRow // by resource after the first, and by node
	bytes   []*limitRow
	rows    []*limitRow
	current costChange
}

// A limitRow is one limit of one node, over the horizon.
type limitRow struct {
	Overload
	limit, penalty float64
	use            []float64
	// ceiling is the limit, or the use before any move where that was more.
	ceiling []float64
	current costChange
	soft    bool
}

func newLimits(p *Problem) *limits {
	l := &limits{p: p, bytes: make([]*limitRow, len(p.Nodes))}
	if !slices.ContainsFunc(p.Nodes, func(n Node) bool { return n.MaxLoad > 0 || n.MaxBytes > 0 }) &&
		!slices.ContainsFunc(p.Resources, func(r Resource) bool { return r.Limits != nil }) {
		return l
	}
	losses, resources := l.findLosses(), p.resources()
	for loss := range losses + 1 {
		lost, penalty := slices.Index(l.zoneOf, loss), lossPenalty
		if loss == 0 {
			lost, penalty = -1, overloadPenalty
		}
		rows := make([]*limitRow, len(p.Nodes))
		for n, node := range p.Nodes {
			rows[n] = l.addRow(Overload{Node: n, Lost: lost}, node.MaxLoad, penalty, resources[0].Points)
		}
		l.loads = append(l.loads, rows)
	}
	for i, r := range resources[1:] {
		rows := make([]*limitRow, len(p.Nodes))
		for n, limit := range r.Limits {
			rows[n] = l.addRow(Overload{Node: n, Lost: -1, Resource: i + 1}, limit, overloadPenalty, r.Points)
		}
		l.others = append(l.others, rows)
	}
	for n, node := range p.Nodes {
		l.bytes[n] = l.addRow(Overload{Node: n, Lost: -1, Memory: true}, node.MaxBytes, overloadPenalty, 1)
	}
	for i := range p.Slots {
		l.visit(i, -1, p.Slots[i].Node, func(r *limitRow, values []float64, sign float64) { add(r.use, values, sign) })
	}
	for i, r := range l.rows {
		for _, use := range r.use {
			r.ceiling = append(r.ceiling, max(use, r.limit))
		}
		if p.original != nil {
			r.ceiling = p.original.rows[i].ceiling
		}
		l.update(r)
	}
	return l
}

// findLosses numbers the losses from 1 and returns how many there are. A node with no zone is a
// zone of its own.
func (l *limits) findLosses() (losses int) {
	l.zoneOf, losses = numberByName(len(l.p.Nodes), func(n int) any {
		if zone := l.p.Nodes[n].Zone; l.p.Survive == ZoneLoss && zone != "" {
			return zone
		}
		return n
	})
	for n := range l.zoneOf {
		l.zoneOf[n]++
	}
	if l.p.Survive != NodeLoss && l.p.Survive != ZoneLoss {
		return 0
	}
	return losses
}

func (l *limits) addRow(about Overload, limit, penalty float64, points int) *limitRow {
	if limit <= 0 {
		return nil
	}
	r := &limitRow{Overload: about, limit: limit, penalty: penalty, use: make([]float64, points), soft: l.p.SoftLimits && !about.Memory}
	l.rows = append(l.rows, r)
	return r
}

// visit calls f for each row that a move of the slot changes. A from of -1 is nowhere.
func (l *limits) visit(slot, from, to int, f func(r *limitRow, values []float64, sign float64)) {
	shift := func(rows []*limitRow, from, to int, values []float64) {
		if from != to && from >= 0 && rows[from] != nil {
			f(rows[from], values, -1)
		}
		if from != to && to >= 0 && rows[to] != nil {
			f(rows[to], values, 1)
		}
	}
	s := &l.p.Slots[slot]
	if s.Bytes > 0 && (l.bytes[to] != nil || from >= 0 && l.bytes[from] != nil) {
		shift(l.bytes, from, to, []float64{s.Bytes})
	}
	if s.Load == nil {
		return
	}
	first := l.p.resources()[0].Points
	for loss, rows := range l.loads {
		shift(rows, l.servingNode(s, from, loss), l.servingNode(s, to, loss), s.Load[:first])
	}
	for i, rows := range l.others {
		end := first + l.p.Resources[i+1].Points
		shift(rows, from, to, s.Load[first:end])
		first = end
	}
}

// servingNode returns the node that serves a slot of node n after a loss, or -1.
func (l *limits) servingNode(s *Slot, n, loss int) int {
	if n < 0 || l.zoneOf[n] != loss {
		return n
	}
	for _, fallback := range s.Fallbacks {
		if l.zoneOf[fallback] != loss && !l.p.Nodes[fallback].Draining {
			return fallback
		}
	}
	return -1
}

func (l *limits) delta(slot, from, to int) (delta costChange) {
	if l.rows == nil {
		return delta
	}
	l.visit(slot, from, to, func(r *limitRow, values []float64, sign float64) {
		if sign > 0 || r.current != (costChange{}) {
			delta = delta.plus(r.with(values, sign).minus(r.current))
		}
	})
	return delta
}

func (l *limits) move(slot, from, to int) {
	if l.rows == nil {
		return
	}
	l.visit(slot, from, to, func(r *limitRow, values []float64, sign float64) {
		add(r.use, values, sign)
		l.update(r)
	})
}

func (l *limits) update(r *limitRow) {
	now := r.with(r.use, 0)
	l.current, r.current = l.current.plus(now.minus(r.current)), now
}

// with returns the row's penalty and violation if values were added to its use.
func (r *limitRow) with(values []float64, sign float64) costChange {
	if r.soft {
		return costChange{}
	}
	var over, breach float64
	slack := r.limit * tolerance
	for t, use := range r.use {
		use += sign*values[t] - slack
		if use > r.limit {
			over += use - r.limit
			breach += max(use-r.ceiling[t], 0)
		}
	}
	return costChange{violation: breach / r.limit, cost: r.penalty * over / r.limit / float64(len(r.use))}
}

// anyExceeded reports whether any limit is exceeded, give or take rounding in the running sum.
func (l *limits) anyExceeded() bool { return math.Abs(l.current.cost) > 1e-7 }

// exceeded reports whether node n is beyond one of its limits, with no loss.
func (l *limits) exceeded(n int) bool {
	over := func(rows []*limitRow) bool { return rows[n] != nil && rows[n].current.cost > 0 }
	return over(l.bytes) || l.loads != nil && over(l.loads[0]) || slices.ContainsFunc(l.others, over)
}

func (l *limits) overMemory(n int) bool { return l.bytes[n] != nil && l.bytes[n].current.cost > 0 }

// total sums the rows again, without the running sum's rounding error.
func (l *limits) total() (total costChange) {
	for _, r := range l.rows {
		total = total.plus(r.current)
	}
	return total
}

func (l *limits) overloads() (overloads []Overload) {
	for _, r := range l.rows {
		if r.current.cost > 0 || r.soft && slices.Max(r.use) > r.limit*(1+tolerance) {
			o := r.Overload
			o.Point = slices.IndexFunc(r.use, func(use float64) bool { return use > r.limit })
			o.Peak = slices.Max(r.use) / r.limit
			overloads = append(overloads, o)
		}
	}
	return overloads
}
