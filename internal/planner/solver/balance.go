package solver

import (
	"math"
	"slices"
)

// balance is the cost of uneven load: at each point a norm of the nodes' loads over their shares,
// averaged over each resource's points by weight and load, and summed over the resources by
// their importance. For one resource it is 1 when all is even. A norm stands in for the
// maximum because it also rewards relieving the second busiest node, and because it is convex:
// its gradient rules out most moves in a few multiplications.
type balance struct {
	p         *Problem
	sharpness int
	shares    []float64   // of the first resource
	within    []float64   // by point: its part of its resource
	weights   []float64   // within times the resource's importance
	totals    []float64   // by point
	unit      [][]float64 // by node and point: 1 over the node's share of the load
	use       [][]float64 // load times unit
	powers    [][]float64 // use to the norm's power
	slopes    [][]float64 // the derivative of powers by load, but for a constant
	sums      []float64   // by point: the mean of powers
	norms     []float64
	scales    []float64 // turn slopes into the derivative of the cost
	perNode   float64
}

func newBalance(p *Problem, placement []int) *balance {
	nodes, points := len(p.Nodes), len(p.Weights)
	b := &balance{
		p: p, sharpness: p.Sharpness, shares: p.Shares(),
		within: make([]float64, points), weights: make([]float64, points), totals: make([]float64, points),
		unit: matrix(nodes, points), use: p.Loads(placement), powers: matrix(nodes, points), slopes: matrix(nodes, points),
		sums: make([]float64, points), norms: make([]float64, points), scales: make([]float64, points),
	}
	serving := 0
	for n, share := range b.shares {
		add(b.totals, b.use[n], 1)
		if share > 0 {
			serving++
		}
	}
	b.perNode = 1 / float64(max(serving, 1))
	for r := range p.resources() {
		b.weigh(r)
	}
	for n := range nodes {
		b.shift(n, nil, 0)
	}
	b.refresh()
	return b
}

// weigh sets the weights of a resource's points, and turns the loads there into uses.
func (b *balance) weigh(resource int) {
	first, end := b.p.Span(resource)
	shares, weight := b.p.SharesOf(resource), 0.0
	for t := first; t < end; t++ {
		weight += b.p.Weights[t] * b.totals[t]
	}
	for t := first; t < end; t++ {
		if b.totals[t] > 0 && weight > 0 {
			b.within[t] = b.p.Weights[t] * b.totals[t] / weight
			b.weights[t] = b.within[t] * b.p.resources()[resource].Importance
		}
		for n, share := range shares {
			if share*b.totals[t] > 0 {
				b.unit[n][t] = 1 / (share * b.totals[t])
			}
			b.use[n][t] *= b.unit[n][t]
		}
	}
}

// size is a load's largest part of any resource that counts.
func (b *balance) size(load []float64) (size float64) {
	if load == nil {
		return 0
	}
	first := 0
	for _, r := range b.p.resources() {
		part := 0.0
		for t := first; t < first+r.Points; t++ {
			if b.weights[t] > 0 {
				part += b.within[t] * load[t] / b.totals[t]
			}
		}
		size, first = max(size, part), first+r.Points
	}
	return size
}

func (b *balance) cost() (cost float64) {
	for t, w := range b.weights {
		cost += w * b.norms[t]
	}
	return cost
}

// imbalances has, for each resource, the busiest node's load over its share. Cost is a smooth form of their sum.
func (b *balance) imbalances() (imbalances []float64) {
	for r := range b.p.resources() {
		var sum, weight float64
		for t, end := b.p.Span(r); t < end; t++ {
			busiest := 0.0
			for n := range b.use {
				busiest = max(busiest, b.use[n][t])
			}
			sum, weight = sum+b.within[t]*busiest, weight+b.within[t]
		}
		if weight == 0 {
			sum, weight = 1, 1
		}
		imbalances = append(imbalances, sum/weight)
	}
	return imbalances
}

// excess is how many times its share node n carries of the resource that it has most of. Points below its share count as 1.
func (b *balance) excess(n int) (most float64) {
	first := 0
	for _, r := range b.p.resources() {
		excess := 0.0
		for t := first; t < first+r.Points && r.Importance > 0; t++ {
			excess += b.within[t] * max(b.use[n][t], 1)
		}
		most, first = max(most, excess), first+r.Points
	}
	return most
}

// marginalCost is the derivative of the cost by a load on node n.
func (b *balance) marginalCost(load []float64, n int) (marginalCost float64) {
	slopes, scales := b.slopes[n][:len(load)], b.scales[:len(load)]
	for t, l := range load {
		marginalCost += l * slopes[t] * scales[t]
	}
	return marginalCost
}

// delta is the change in cost if load went from one node to another. It is never less than the
// difference in marginalCost.
func (b *balance) delta(load []float64, from, to int) (delta float64) {
	for t, l := range load {
		if l == 0 || b.weights[t] == 0 {
			continue
		}
		change := b.power(b.use[from][t]-l*b.unit[from][t]) - b.powers[from][t] +
			b.power(b.use[to][t]+l*b.unit[to][t]) - b.powers[to][t]
		sum := b.sums[t] + change*b.perNode
		if sum < b.sums[t]*cancellation {
			sum = b.sumAfter(t, l, from, to)
		}
		delta += b.weights[t] * (b.root(sum) - b.norms[t])
	}
	return delta
}

// cancellation is how far a sum of powers may fall in one step before its rounding error matters.
const cancellation = 1e-4

func (b *balance) sumAfter(t int, load float64, from, to int) (sum float64) {
	for n := range b.use {
		switch n {
		case from:
			sum += b.power(b.use[n][t] - load*b.unit[n][t])
		case to:
			sum += b.power(b.use[n][t] + load*b.unit[n][t])
		default:
			sum += b.powers[n][t]
		}
	}
	return sum * b.perNode
}

func (b *balance) move(load []float64, from, to int) {
	if load == nil {
		return
	}
	b.shift(from, load, -1)
	b.shift(to, load, 1)
	b.refresh()
}

// shift adds load to node n, and keeps sums in step with it.
func (b *balance) shift(n int, load []float64, sign float64) {
	for t, l := range load {
		b.use[n][t] += sign * l * b.unit[n][t]
	}
	for t, use := range b.use[n] {
		power, before := b.power(use), b.sums[t]
		b.sums[t] += (power - b.powers[n][t]) * b.perNode
		b.powers[n][t], b.slopes[n][t] = power, 0
		if use > 0 {
			b.slopes[n][t] = power / use * b.unit[n][t]
		}
		// Errors add up over many moves, so the sum is made afresh well before they could matter.
		if b.sums[t] < before*0.9 {
			b.sums[t] = b.sumAfter(t, 0, -1, -1)
		}
	}
}

func (b *balance) refresh() {
	for t, sum := range b.sums {
		b.norms[t], b.scales[t] = 0, 0
		if sum > 0 {
			b.norms[t] = b.root(sum)
			b.scales[t] = b.weights[t] * b.norms[t] / sum * b.perNode
		}
	}
}

// lightest returns the serving node that carries least for its share.
func (b *balance) lightest() int {
	means := make([]float64, len(b.use))
	for n, use := range b.use {
		if b.shares[n] == 0 {
			means[n] = math.Inf(1)
		}
		for t, w := range b.weights {
			means[n] += w * use[t]
		}
	}
	return slices.Index(means, slices.Min(means))
}

func (b *balance) power(x float64) float64 {
	for range b.sharpness {
		x *= x
	}
	return x
}

func (b *balance) root(x float64) float64 {
	for range b.sharpness {
		x = math.Sqrt(x)
	}
	return x
}
