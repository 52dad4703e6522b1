package sequence

import "math/bits"

const (
	edges = 5
	ways  = 4
	// maxTotal is the total at which a node's counts are halved, so that they follow recent traffic.
	maxTotal = 128
	// windowGenerations is the length of the sliding window.
	windowGenerations = 8
)

// A contextNode is a context and what has followed it. Its edges are in order of their counts.
type contextNode struct {
	context    uint32 // zero where empty
	generation uint16 // of its last use
	total      uint8
	counts     [edges]uint8
	// next has a key's id, or twice a stride, plus one for a write.
	next [edges]uint32
}

// A graph is a set-associative table of nodes.
type graph [][ways]contextNode

func setIndex(hash uint32, sets int) int {
	index, _ := bits.Mul32(hash, uint32(sets))
	return int(index)
}

func (n *contextNode) inWindow(generation uint16) bool {
	return n.context != 0 && generation-n.generation <= windowGenerations
}

func (g graph) find(context uint32, generation uint16) *contextNode {
	set := &g[setIndex(context, len(g))]
	for i := range set {
		if set[i].context == context && set[i].inWindow(generation) {
			return &set[i]
		}
	}
	return nil
}

// add inserts a node. It replaces one that has left the window, or else the least used of its set.
func (g graph) add(n contextNode) {
	set := &g[setIndex(n.context, len(g))]
	least := 0
	for i := range set {
		if !set[i].inWindow(n.generation) {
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

// countNext counts an access that followed the context. It returns the index that its edge had, or -1 if it is new.
func (n *contextNode) countNext(next uint32) int {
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

func (n *contextNode) counted() (sum int) {
	for _, count := range n.counts {
		sum += int(count)
	}
	return sum
}

// nodeClasses is the number of classes of node that are calibrated separately.
const nodeClasses = 5 * 3

// class classifies a node by how often it was seen, and by how much of that its edges account for.
func (n *contextNode) class() int {
	frequency := min(4, bits.Len8(n.total-1))
	switch {
	case n.counts[0] == n.total:
		return 3 * frequency
	case 4*n.counted() >= 3*int(n.total) && n.counts[0] > 1:
		return 3*frequency + 1
	}
	return 3*frequency + 2
}

// A calibration is how often the next access was on one of the edges, for nodes of one order and class.
// It turns a node's counts into calibrated probabilities.
type calibration struct{ hits, tries float32 }

func (r *calibration) add(hit bool) {
	const memory = 1024
	r.hits += float32(bit(hit))
	r.tries++
	if r.tries >= memory {
		r.hits, r.tries = r.hits/2, r.tries/2
	}
}

func (r *calibration) hitProbability() float32 { return (r.hits + 0.5) / (r.tries + 2) }

// A nameTable finds a key by its id. It is set-associative, like a graph.
type nameTable [][ways]keyName

type keyName struct {
	id         uint32
	generation uint16
	uses       uint16
	key        string
}

func (ns nameTable) find(id uint32) *keyName {
	set := &ns[setIndex(id, len(ns))]
	for i := range set {
		if set[i].id == id {
			return &set[i]
		}
	}
	return nil
}

func (ns nameTable) put(id uint32, key string, generation uint16) {
	if n := ns.find(id); n != nil {
		n.generation, n.uses = generation, min(n.uses+1, maxTotal)
		return
	}
	set := &ns[setIndex(id, len(ns))]
	least := 0
	for i := range set {
		if generation-set[i].generation > windowGenerations {
			set[i].uses = 0
		}
		if set[i].uses <= set[least].uses {
			least = i
		}
	}
	copy(set[1:least+1], set[:least])
	set[0] = keyName{id, generation, 1, key}
}
