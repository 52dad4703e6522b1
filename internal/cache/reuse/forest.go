package reuse

import (
	"math"

	"github.com/foreshard/foreshard/internal/base/packed"
)

const (
	maxTrees = 6
	maxDepth = 7
)

// A Forest is an ensemble of survival trees. It never changes, and so is safe for concurrent use.
// The nil Forest is the untrained one.
type Forest struct {
	trees []*tree // oldest first
}

type tree struct {
	nodes  []treeNode
	leaves []Hazard
	// rows is how many samples it was grown on.
	rows int
}

// A treeNode sends the values of a feature whose bit is set in left to the node after it, and the others to
// the node at next. If left is zero it is a leaf, and next is its index among the leaves.
type treeNode struct {
	left    uint32
	next    uint16
	feature uint8
}

// Predict returns the mean of the trees' hazards for the time after a history's last access.
func (f *Forest) Predict(h *History) (mean Hazard) {
	for _, t := range f.trees {
		for i, hazard := range t.leaf(h) {
			mean[i] += hazard
		}
	}
	share := 1 / float32(len(f.trees))
	for i := range mean {
		mean[i] = min(1, mean[i]*share)
	}
	return mean
}

// TreeHazards returns each tree's own hazard, which the caller must not change.
func (f *Forest) TreeHazards(h *History) []*Hazard {
	hazards := make([]*Hazard, len(f.trees))
	for i, t := range f.trees {
		hazards[i] = t.leaf(h)
	}
	return hazards
}

func (t *tree) leaf(h *History) *Hazard {
	at := 0
	for n := t.nodes[0]; n.left != 0; n = t.nodes[at] {
		at++
		if n.left>>(h.features[n.feature]%levels)&1 == 0 {
			at = int(n.next)
		}
	}
	return &t.leaves[t.nodes[at].next]
}

// Samples returns the number of accesses that the newest tree has learned from.
func (f *Forest) Samples() int {
	if f == nil {
		return 0
	}
	return f.trees[len(f.trees)-1].rows
}

// withTree returns the forest with a new tree, less the oldest and any with under a third of the new one's rows.
func (f *Forest) withTree(newest *tree) *Forest {
	next := &Forest{}
	if f != nil {
		for _, t := range f.trees[max(0, len(f.trees)+1-maxTrees):] {
			if 3*t.rows >= newest.rows {
				next.trees = append(next.trees, t)
			}
		}
	}
	next.trees = append(next.trees, newest)
	return next
}

// Write adds the forest to a stored form.
func (f *Forest) Write(w *packed.Writer) {
	if f == nil {
		w.Count(0)
		return
	}
	w.Count(len(f.trees))
	for _, t := range f.trees {
		w.Count(t.rows)
		for _, n := range t.nodes {
			w.Uint(uint64(n.left))
			if n.left != 0 {
				w.Uint(uint64(n.feature))
				continue
			}
			// Square roots keep the small hazards, which decide what is evicted, precise.
			for _, hazard := range t.leaves[n.next] {
				w.Uint(uint64(math.Round(math.Sqrt(float64(hazard)) * hazardSteps)))
			}
		}
	}
}

const hazardSteps = 1<<14 - 1

// ReadForest reads what [Forest.Write] wrote.
func ReadForest(r *packed.Reader) *Forest {
	f := &Forest{}
	for range r.Count(maxTrees) {
		t := &tree{rows: r.Count(maxSamples)}
		t.readNode(r, 0)
		f.trees = append(f.trees, t)
	}
	if len(f.trees) == 0 {
		return nil
	}
	return f
}

func (t *tree) readNode(r *packed.Reader, depth int) {
	left := uint32(r.Uint(math.MaxUint32))
	r.Require(left == 0 || depth < maxDepth)
	if left == 0 || !r.OK() {
		var leaf Hazard
		for i := range leaf {
			root := float32(r.Uint(hazardSteps)) / hazardSteps
			leaf[i] = root * root
		}
		t.addLeaf(leaf)
		return
	}
	at := len(t.nodes)
	t.nodes = append(t.nodes, treeNode{left: left, feature: uint8(r.Uint(featureCount - 1))})
	t.readNode(r, depth+1)
	t.nodes[at].next = uint16(len(t.nodes))
	t.readNode(r, depth+1)
}

func (t *tree) addLeaf(h Hazard) {
	t.nodes = append(t.nodes, treeNode{next: uint16(len(t.leaves))})
	t.leaves = append(t.leaves, h)
}
