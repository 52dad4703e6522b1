package backtest

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

// rememberedRequests is how many requests, at least, are kept in case their id comes up again.
const rememberedRequests = 1 << 19

// fanoutCounter measures fanout exactly, though it is not known until the end which windows are scored.
type fanoutCounter struct {
	// open has, by the start of each open window, what each request used in it.
	open map[int64]map[uint64]*openRequest
	// newer and older have each request's parts, one for each window that it was in.
	newer, older map[uint64][]requestPart
	// sums has, by window, what it adds to the totals of the windows after it: first the number of
	// requests of two or more keys, and then for each policy the nodes that they touched.
	sums [][]int
}

type openRequest struct {
	keys  keySet
	slots []ring.Slot
}

// keySet holds just enough of a set of keys to tell whether it has more than one.
type keySet struct {
	first   uint64
	several bool
}

func (k keySet) with(other keySet) keySet {
	return keySet{k.first, k.several || other.several || k.first != other.first}
}

type requestPart struct {
	window  int
	keys    keySet
	touches []policyNode
}

// A policyNode is a node under one policy: the policy's index times ring.MaxNodes, plus the node's.
type policyNode int32

func newFanoutCounter() *fanoutCounter {
	return &fanoutCounter{open: map[int64]map[uint64]*openRequest{}, newer: map[uint64][]requestPart{}}
}

func (r *fanoutCounter) observe(window time.Time, id, key uint64, slot ring.Slot) {
	open := r.open[window.UnixMicro()]
	if open == nil {
		open = map[uint64]*openRequest{}
		r.open[window.UnixMicro()] = open
	}
	u := open[id]
	if u == nil {
		u = &openRequest{keys: keySet{first: key}}
		open[id] = u
	}
	u.keys, u.slots = u.keys.with(keySet{first: key}), append(u.slots, slot)
}

// close ends a window: it records which nodes its requests touched under each policy.
func (r *fanoutCounter) close(window time.Time, policies []*policy) {
	r.sums = append(r.sums, make([]int, 1+len(policies)))
	nodes := map[string]int{}
	for n, node := range policies[0].state.Nodes {
		nodes[node.Name] = n
	}
	var touches []policyNode
	for id, u := range r.open[window.UnixMicro()] {
		touches = touches[:0]
		for i, p := range policies {
			for _, slot := range u.slots {
				touches = append(touches, policyNode(i*ring.MaxNodes+nodes[p.state.Placement.Owner(slot)]))
			}
		}
		parts := append(r.newer[id], r.older[id]...) //nolint:gocritic // at most one of the two has the id
		r.newer[id] = append(parts, requestPart{len(r.sums) - 1, u.keys, slices.Clone(distinct(touches))})
		delete(r.older, id)
	}
	delete(r.open, window.UnixMicro())
	if len(r.newer) > rememberedRequests {
		r.forgetOlder()
	}
}

func distinct(touches []policyNode) []policyNode {
	slices.Sort(touches)
	return slices.Compact(touches)
}

// forgetOlder adds the older requests to the sums. One that spans windows gives each the difference
// that it makes to the later ones, so that the total is right wherever scoring starts.
func (r *fanoutCounter) forgetOlder() {
	for _, parts := range r.older {
		later := requestPart{keys: parts[len(parts)-1].keys}
		for _, p := range slices.Backward(parts) {
			r.count(p.window, later, -1)
			later.keys, later.touches = later.keys.with(p.keys), distinct(append(later.touches, p.touches...))
			r.count(p.window, later, 1)
		}
	}
	r.older, r.newer = r.newer, map[uint64][]requestPart{}
}

func (r *fanoutCounter) count(window int, p requestPart, sign int) {
	if !p.keys.several || len(p.touches) == 0 {
		return
	}
	r.sums[window][0] += sign
	for _, t := range p.touches {
		r.sums[window][1+t/ring.MaxNodes] += sign
	}
}

// fanout returns a policy's mean over the windows from the given one on, or nil without requests.
func (r *fanoutCounter) fanout(policy, from int) *float64 {
	r.forgetOlder()
	r.forgetOlder()
	var requests, nodes int
	for _, sums := range r.sums[from:] {
		requests, nodes = requests+sums[0], nodes+sums[1+policy]
	}
	if requests == 0 {
		return nil
	}
	return new(float64(nodes) / float64(requests))
}
