package inspect

import (
	"cmp"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

const (
	// A node is in trouble above clearImbalance times its share, by noiseErrors standard errors, or above nearLimit.
	clearImbalance, noiseErrors, nearLimit = 1.1, 3, 0.8
	// followFactor is how much more uneven than the requests CPU or bytes may be, and still only follow from them.
	followFactor = 1.2
	// assumedBandwidth, in bytes per second, only ranks network traffic among the troubles, where no limit is stated.
	assumedBandwidth = 125e6
	// farFromLimit is added to the part of its limit that a trouble has, so that far from all limits the imbalance ranks it.
	farFromLimit = 0.05
)

// negligible is by how much idle nodes can differ.
var negligible = breakdown.Use{Requests: 5, CPU: 0.005, Network: 10 << 10, Memory: 2 << 20}

func (a *analysis) troubles() []Trouble {
	byKind, urgency := map[resource.Kind]Trouble{}, map[resource.Kind]float64{}
	for _, kind := range breakdown.Resources() {
		m, found := a.nodeInTrouble(kind)
		if !found {
			continue
		}
		t := Trouble{Node: m.Name, Resource: kind, Use: m.Use.Of(kind), Imbalance: imbalanceOf(m, a.measured, kind), OfLimit: m.limitUsed(kind)}
		a.explain(&t, m)
		byKind[kind], urgency[kind] = t, (t.Imbalance-1)*(m.tightness(kind)+farFromLimit)
		if t.OfLimit >= nearLimit {
			urgency[kind] = float64(len(a.measured)) + t.OfLimit // above any imbalance's
		}
	}
	// More requests take more CPU and bytes. That is one trouble, which is named by the resource only if its limit is
	// near, or if what a request takes matters more than their number.
	if requests, found := byKind[resource.Requests]; found {
		for _, kind := range []resource.Kind{resource.CPU, resource.Network} {
			t := byKind[kind]
			switch {
			case t.Node != requests.Node:
			case t.OfLimit >= nearLimit/2 || t.Imbalance > followFactor*requests.Imbalance || a.costlier(a.node(t.Node), kind):
				delete(byKind, resource.Requests)
			default:
				delete(byKind, kind)
			}
		}
	}
	troubles := []Trouble{}
	for _, kind := range breakdown.Resources() {
		// Empty nodes leave the others with too much of everything, which is said once.
		t, found := byKind[kind]
		if found && (t.Cause != EmptyNodes || t.OfLimit >= nearLimit || !slices.ContainsFunc(troubles, func(t Trouble) bool { return t.Cause == EmptyNodes })) {
			troubles = append(troubles, t)
		}
	}
	slices.SortStableFunc(troubles, func(a, b Trouble) int { return cmp.Compare(urgency[b.Resource], urgency[a.Resource]) })
	return troubles
}

// limitUsed is zero for the memory of a cache, which is meant to be full.
func (m *measuredNode) limitUsed(kind resource.Kind) float64 {
	if kind == resource.Memory && m.Cache {
		return 0
	}
	return m.OfLimit.Of(kind)
}

func (m *measuredNode) tightness(kind resource.Kind) float64 {
	standIn := breakdown.Use{Requests: m.OfLimit.CPU, Network: m.Use.Network / assumedBandwidth}
	return cmp.Or(m.limitUsed(kind), standIn.Of(kind))
}

func (a *analysis) nodeInTrouble(kind resource.Kind) (*measuredNode, bool) {
	fullest := slices.MaxFunc(a.measured, func(a, b *measuredNode) int { return cmp.Compare(a.limitUsed(kind), b.limitUsed(kind)) })
	if fullest.limitUsed(kind) >= nearLimit {
		return fullest, true
	}
	busiest, _ := busiestOf(a.measured, kind)
	return busiest, uneven(busiest, a.measured, kind)
}

// uneven reports whether a node has clearly more than its share of what some nodes use.
func uneven(m *measuredNode, nodes []*measuredNode, kind resource.Kind) bool {
	imbalance := imbalanceOf(m, nodes, kind)
	if imbalance-noiseErrors*noiseOf(m, nodes, kind) <= clearImbalance || m.Use.Of(kind)*(1-1/imbalance) <= negligible.Of(kind) {
		return false
	}
	// Replicas, saving and buffers take CPU and memory too, and no slot is to blame for that.
	own := func(m *measuredNode) float64 {
		return breakdown.Use{Requests: m.Use.Requests, CPU: m.commandCPU, Network: m.Use.Network, Memory: m.dataBytes}.Of(kind) / m.share
	}
	var mean, shares float64
	for _, other := range nodes {
		mean, shares = mean+own(other)*other.share, shares+other.share
	}
	mean /= shares
	if kind == resource.CPU && uneven(m, nodes, resource.Requests) {
		return true
	}
	return own(m) > clearImbalance*mean && (own(m)-mean)*m.share > negligible.Of(kind)/2
}

// noiseOf returns the standard error of a node's imbalance, from how its use varies beside the others' from one sample to the next.
func noiseOf(m *measuredNode, nodes []*measuredNode, kind resource.Kind) float64 {
	if kind == resource.Memory {
		return 0
	}
	steps := math.MaxInt
	for _, other := range nodes {
		steps = min(steps, len(other.watched.samples)-1)
	}
	useIn := func(m *measuredNode, step int) float64 {
		samples := m.watched.samples
		return useBetween(samples[step*(len(samples)-1)/steps], samples[(step+1)*(len(samples)-1)/steps]).Of(kind)
	}
	total, squares := totalOf(nodes, kind), 0.0
	part := partOf(m.Use.Of(kind), total)
	for step := range steps {
		all := 0.0
		for _, other := range nodes {
			all += useIn(other, step)
		}
		squares += math.Pow(useIn(m, step)-part*all, 2)
	}
	relative := partOf(math.Sqrt(squares/float64(max(steps-1, 1)*steps)), m.Use.Of(kind))
	return relative * imbalanceOf(m, nodes, kind)
}

func (a *analysis) node(name string) *measuredNode {
	return a.measured[slices.IndexFunc(a.measured, func(m *measuredNode) bool { return m.Name == name })]
}

// withSlots returns the measured nodes that have slots.
func (a *analysis) withSlots() []*measuredNode {
	return slices.DeleteFunc(slices.Clone(a.measured), func(m *measuredNode) bool { return a.state.Kind() == control.Cluster && m.Slots == 0 })
}
