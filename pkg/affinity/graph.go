// Package affinity learns which keys are used together.
//
// What it learns is a [Graph]: a weighted set of groups, each the members of one request, or two
// members that one client used in quick succession. A group is kept whole, not broken into
// pairs, so a request costs time and memory in proportion to its size, and the number of nodes
// that it touches under any placement can be read off exactly.
//
// A [Tracker] builds a graph from a stream of accesses. Nothing here is safe for concurrent use,
// reads a clock or depends on a random seed: the same input gives the same graph.
package affinity

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Member is what groups are made of: keys by name, or numbers that stand for them, such as slots.
type Member interface{ uint32 | string }

const (
	// DefaultLimit is the number of members, summed over groups, that a graph holds by default.
	DefaultLimit = 32768
	// MaxGroup is the size of the largest group. A larger one is cut to a consistent sample.
	MaxGroup = 256

	// Weights outside these bounds are noise, or would overflow when summed.
	minWeight, maxWeight = 1e-9, 1e100
)

// Group is a set of members and how often they were used together.
type Group[M Member] struct {
	Members []M // sorted and distinct
	Weight  float64
}

// Graph is a bounded, weighted set of groups. Until it is full, weights are exact. After that
// heavy groups stay and light ones are sampled, with their weights raised to stand for those
// dropped, so that any sum over groups remains an unbiased estimate.
//
// The zero Graph is empty and holds DefaultLimit members.
type Graph[M Member] struct {
	limit   int
	members []M
	entries []entry
	index   map[uint64]int32
	floor   float64 // the least weight that survived the last thinning
	draws   uint64
	scratch []M
}

type entry struct {
	hash        uint64
	weight      float64
	start, size int32
}

// New returns a graph that holds at most limit members, summed over its groups. Zero means
// DefaultLimit, and a limit below 2*MaxGroup is raised to that.
func New[M Member](limit int) *Graph[M] { return &Graph[M]{limit: limit} }

func (g *Graph[M]) capacity() int {
	return max(cmp.Or(g.limit, DefaultLimit), 2*MaxGroup)
}

// Len returns the number of groups.
func (g *Graph[M]) Len() int { return len(g.entries) }

// Add records that members were used together, weight times. Order and repeats do not matter.
// Fewer than two distinct members, or a weight outside 1e-9 to 1e100, add nothing.
func (g *Graph[M]) Add(members []M, weight float64) {
	if len(members) < 2 || !usable(weight) {
		return
	}
	// Once the graph is sampling, most groups would be dropped anyway: decide before any work.
	if weight < g.floor {
		if g.draw()*g.floor >= weight {
			return
		}
		weight = g.floor
	}
	g.scratch = normalize(append(g.scratch[:0], members...))
	if len(g.scratch) >= 2 {
		g.insert(g.scratch, hashGroup(g.scratch), weight)
	}
}

// Merge adds every group of other, which is left unchanged and may be nil.
func (g *Graph[M]) Merge(other *Graph[M]) {
	if other == nil {
		return
	}
	for _, e := range other.sorted() {
		g.insert(other.membersOf(e), e.hash, e.weight)
	}
}

// Decay multiplies every weight by factor, which is clamped to [0, 1]. For a half-life h, call it
// with 0.5^(elapsed/h).
func (g *Graph[M]) Decay(factor float64) {
	if !(factor < 1) {
		return
	}
	factor = max(factor, 0)
	g.floor *= factor
	faded := false
	for i := range g.entries {
		g.entries[i].weight *= factor
		faded = faded || g.entries[i].weight < minWeight
	}
	if faded {
		g.compact()
	}
}

// Groups returns the groups in an order that depends only on their members. The members belong
// to the graph: they must not be changed, and are valid until the graph next changes.
func (g *Graph[M]) Groups() []Group[M] {
	groups := make([]Group[M], len(g.entries))
	for i, e := range g.sorted() {
		groups[i] = Group[M]{g.membersOf(e), e.weight}
	}
	return groups
}

// Neighbor is a member that shares groups with another, and the summed weight of those groups.
type Neighbor[M Member] struct {
	Member M
	Weight float64
}

// Related returns the n members most often used with m, strongest first. It scans the graph.
func (g *Graph[M]) Related(m M, n int) []Neighbor[M] {
	shared := map[M]float64{}
	for _, e := range g.entries {
		members := g.membersOf(e)
		if _, found := slices.BinarySearch(members, m); found {
			for _, other := range members {
				shared[other] += e.weight
			}
		}
	}
	delete(shared, m)
	neighbors := make([]Neighbor[M], 0, len(shared))
	for member, weight := range shared {
		neighbors = append(neighbors, Neighbor[M]{member, weight})
	}
	slices.SortFunc(neighbors, func(a, b Neighbor[M]) int {
		return cmp.Or(cmp.Compare(b.Weight, a.Weight), cmp.Compare(a.Member, b.Member))
	})
	return neighbors[:min(max(n, 0), len(neighbors))]
}

func (g *Graph[M]) membersOf(e entry) []M {
	return g.members[e.start : e.start+e.size : e.start+e.size]
}

func (g *Graph[M]) sorted() []entry {
	entries := slices.Clone(g.entries)
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Compare(a.hash, b.hash) })
	return entries
}

func (g *Graph[M]) insert(members []M, hash uint64, weight float64) {
	if at, found := g.index[hash]; found {
		g.entries[at].weight += weight
		return
	}
	if g.index == nil {
		g.index = map[uint64]int32{}
	}
	g.index[hash] = int32(len(g.entries))
	g.entries = append(g.entries, entry{hash, weight, int32(len(g.members)), int32(len(members))})
	g.members = append(g.members, members...)
	for len(g.members) > g.capacity() {
		g.downsample()
	}
}

func usable(weight float64) bool { return weight >= minWeight && weight <= maxWeight }

// normalize sorts members in place, drops repeats, and keeps at most MaxGroup of them: those with
// the least hashes, so that the same large request always gives the same group.
func normalize[M Member](members []M) []M {
	slices.Sort(members)
	members = slices.Compact(members)
	if len(members) <= MaxGroup {
		return members
	}
	hashes := make([]uint64, len(members))
	for i, m := range members {
		hashes[i] = hashMember(m)
	}
	slices.Sort(hashes)
	return slices.DeleteFunc(members, func(m M) bool { return hashMember(m) > hashes[MaxGroup-1] })[:MaxGroup]
}

func hashGroup[M Member](members []M) uint64 {
	var hash uint64
	for _, m := range members {
		hash += hashMember(m)
	}
	return hash
}

func hashMember[M Member](m M) uint64 {
	if number, ok := any(m).(uint32); ok {
		return mix(uint64(number) + 1)
	}
	return xxhash.Sum64String(any(m).(string))
}

// mix is the SplitMix64 generator's value at position x.
func mix(x uint64) uint64 {
	x *= 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
