package sequence

import "math/bits"

const (
	edges = 5
	ways  = 4
	// maxTotal is when a node's counts are halved, so that they follow its latest passes.
	maxTotal = 128
	// windowEras is the length of the sliding window.
	windowEras = 8
)

// A node is a context and what has followed it. Its edges are in order of their counts.
type node struct {
	context uint32 // zero where empty
	era     uint16 // of its last use
	total   uint8
	counts  [edges]uint8
	// next has a key's id, or twice a stride, plus one for a write.
	next [edges]uint32
}

// A graph is nodes in sets of a few.
type graph [][ways]node

func placeOf(hash uint32, sets int) int {
	place, _ := bits.Mul32(hash, uint32(sets))
	return int(place)
}

func (n *node) inWindow(era uint16) bool { return n.context != 0 && era-n.era <= windowEras }

func (g graph) find(context uint32, era uint16) *node {
	set := &g[placeOf(context, len(g))]
	for i := range set {
		if set[i].context == context && set[i].inWindow(era) {
			return &set[i]
		}
	}
	return nil
}

// add puts a node in the place of one that has left the window, or else of the least used.
func (g graph) add(n node) {
	set := &g[placeOf(n.context, len(g))]
	least := 0
	for i := range set {
		if !set[i].inWindow(n.era) {
			least = i
			break
		}
		if set[i].total <= set[least].total {
			least = i
		}
	}
	// The newest come first, so that among equals the oldest goes.
	copy(set[1:least+1], set[:least])
	set[0] = n
}

// follow counts what has followed the node, and returns the edge that it was on before, or -1.
func (n *node) follow(next uint32) int {
	at := 0
	for at < edges-1 && n.counts[at] != 0 && n.next[at] != next {
		at++
	}
	was := at
	if n.counts[at] == 0 || n.next[at] != next {
		n.next[at], n.counts[at], was = next, 0, -1
	}
	n.counts[at]++
	for ; at > 0 && n.counts[at] >= n.counts[at-1]; at-- {
		n.counts[at], n.counts[at-1] = n.counts[at-1], n.counts[at]
		n.next[at], n.next[at-1] = n.next[at-1], n.next[at]
	}
	n.total++
	if n.total >= maxTotal {
		n.total /= 2
		for i := range n.counts {
			n.counts[i] /= 2
		}
	}
	return was
}

func (n *node) counted() (sum int) {
	for _, count := range n.counts {
		sum += int(count)
	}
	return sum
}

// grades is the number of sorts of node whose record is kept apart.
const grades = 5 * 3

// grade sorts a node by how often it has been passed, and by how much of that its edges account for.
func (n *node) grade() int {
	passes := min(4, bits.Len8(n.total-1))
	switch {
	case n.counts[0] == n.total:
		return 3 * passes
	case 4*n.counted() >= 3*int(n.total) && n.counts[0] > 1:
		return 3*passes + 1
	}
	return 3*passes + 2
}

// A record is how often the next access was on one of the edges, for nodes of one order and grade.
// It makes a node's counts into probabilities that hold.
type record struct{ right, tries float32 }

func (r *record) add(right bool) {
	const memory = 1024
	r.right += float32(bit(right))
	r.tries++
	if r.tries >= memory {
		r.right, r.tries = r.right/2, r.tries/2
	}
}

func (r *record) trust() float32 { return (r.right + 0.5) / (r.tries + 2) }

// names finds a key by its id.
type names [][ways]name

type name struct {
	id   uint32
	era  uint16
	uses uint16
	key  string
}

func (ns names) find(id uint32) *name {
	set := &ns[placeOf(id, len(ns))]
	for i := range set {
		if set[i].id == id {
			return &set[i]
		}
	}
	return nil
}

func (ns names) keep(id uint32, key string, era uint16) {
	if n := ns.find(id); n != nil {
		n.era, n.uses = era, min(n.uses+1, maxTotal)
		return
	}
	set := &ns[placeOf(id, len(ns))]
	least := 0
	for i := range set {
		if era-set[i].era > windowEras {
			set[i].uses = 0
		}
		if set[i].uses <= set[least].uses {
			least = i
		}
	}
	copy(set[1:least+1], set[:least])
	set[0] = name{id, era, 1, key}
}
