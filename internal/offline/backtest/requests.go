package backtest

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

// rememberedRequests is how many requests, at least, are kept in case their id comes up again.
const rememberedRequests = 1 << 19

// requests measures fanout exactly, though it is not known until the end which windows are scored.
type requests struct {
	// open has, by the start of each open window, what each request used in it.
	open map[int64]map[uint64]*used
	// newer and older have each request's parts, one for each window that it was in.
	newer, older map[uint64][]part
	// sums has, by window, what it adds to the totals of the windows after it: first the number of
	// requests of two or more keys, and then for each policy the nodes that they touched.
	sums [][]int
}

type used struct {
	keys  keys
	slots []ring.Slot
}

// keys is as much of a set of keys as tells whether it has more than one.
type keys struct {
	first   uint64
	several bool
}

func (k keys) with(other keys) keys {
	return keys{k.first, k.several || other.several || k.first != other.first}
}

type part struct {
	window  int
	keys    keys
	touches []touch
}

// A touch is a policy's number times ring.MaxNodes, plus a node's.
type touch int32

func newRequests() *requests {
	return &requests{open: map[int64]map[uint64]*used{}, newer: map[uint64][]part{}}
}

func (r *requests) observe(window time.Time, id, key uint64, slot ring.Slot) {
	open := r.open[window.UnixMicro()]
	if open == nil {
		open = map[uint64]*used{}
		r.open[window.UnixMicro()] = open
	}
	u := open[id]
	if u == nil {
		u = &used{keys: keys{first: key}}
		open[id] = u
	}
	u.keys, u.slots = u.keys.with(keys{first: key}), append(u.slots, slot)
}

// close places the next window's requests by each policy's placement.
func (r *requests) close(window time.Time, policies []*policy) {
	r.sums = append(r.sums, make([]int, 1+len(policies)))
	nodes := map[string]int{}
	for n, node := range policies[0].state.Nodes {
		nodes[node.Name] = n
	}
	var touches []touch
	for id, u := range r.open[window.UnixMicro()] {
		touches = touches[:0]
		for i, p := range policies {
			for _, slot := range u.slots {
				touches = append(touches, touch(i*ring.MaxNodes+nodes[p.state.Placement.Owner(slot)]))
			}
		}
		parts := append(r.newer[id], r.older[id]...) //nolint:gocritic // at most one of the two has the id
		r.newer[id] = append(parts, part{len(r.sums) - 1, u.keys, slices.Clone(distinct(touches))})
		delete(r.older, id)
	}
	delete(r.open, window.UnixMicro())
	if len(r.newer) > rememberedRequests {
		r.forgetOlder()
	}
}

func distinct(touches []touch) []touch {
	slices.Sort(touches)
	return slices.Compact(touches)
}

// forgetOlder adds the older requests to the sums. One that spans windows gives each the difference
// that it makes to the later ones, so that the total is right wherever scoring starts.
func (r *requests) forgetOlder() {
	for _, parts := range r.older {
		later := part{keys: parts[len(parts)-1].keys}
		for _, p := range slices.Backward(parts) {
			r.count(p.window, later, -1)
			later.keys, later.touches = later.keys.with(p.keys), distinct(append(later.touches, p.touches...))
			r.count(p.window, later, 1)
		}
	}
	r.older, r.newer = r.newer, map[uint64][]part{}
}

func (r *requests) count(window int, p part, sign int) {
	if !p.keys.several || len(p.touches) == 0 {
		return
	}
	r.sums[window][0] += sign
	for _, t := range p.touches {
		r.sums[window][1+t/ring.MaxNodes] += sign
	}
}

// fanout returns a policy's mean over the windows from the given one on, or nil without requests.
func (r *requests) fanout(policy, from int) *float64 {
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
