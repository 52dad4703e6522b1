package estimate

import (
	"cmp"
	"math"
	"slices"
)

const (
	// relaxation is the part of a window's expectation that ignores what slots brought from other nodes, so that
	// old differences fade unless samples confirm them.
	relaxation = 0.02
	// minDispersion keeps a slot's own samples from counting for nothing, however alike the slots look.
	minDispersion = 0.01
	// minPeers is how many hot slots it takes to tell what they differ by from chance.
	minPeers = 30
)

// A nodeEstimate is the work on one node in one window. Its slices are in the order of Slots.
type nodeEstimate struct {
	*Estimator
	Node
	w     Window
	total float64
	// sampleWeight is the number of requests that one sample stands for.
	sampleWeight float64
	// keys is at least 1. A slot without keys gets only misses, so such slots have an expectation of their own.
	keys       []float64
	empty, hot []bool
	// weights are the slots' estimated loads, but for a common factor.
	weights []float64
	// A slot's estimate is own times what was seen of it in this window, plus shared.
	own, shared []float64
}

func (e *Estimator) newNodeEstimate(w Window, node Node) *nodeEstimate {
	count := len(node.Slots)
	n := &nodeEstimate{
		Estimator: e, Node: node, w: w, keys: make([]float64, count), empty: make([]bool, count), hot: make([]bool, count),
		weights: make([]float64, count), own: make([]float64, count), shared: make([]float64, count),
	}
	for i, slot := range node.Slots {
		n.total += w.Requests[slot]
		n.keys[i], n.empty[i] = 1, w.Keys == nil || w.Keys[slot] == 0
		if !n.empty[i] {
			n.keys[i] = float64(w.Keys[slot])
		}
	}
	n.sampleWeight = n.findSampleWeight()
	return n
}

// findSampleWeight compares the window with the last. If one sample stands for q requests, then for each slot the
// squared difference of two windows is on average q times their sum. Real changes add to that, so it is capped by
// the small loads, none of which can be less than one sample.
func (n *nodeEstimate) findSampleWeight() float64 {
	var loads []float64
	earlier := 0.0
	for _, slot := range n.Slots {
		earlier += float64(n.Last[slot])
		if load := n.w.Requests[slot]; load > 0 {
			loads = append(loads, load)
		}
	}
	if len(loads) == 0 {
		return 1
	}
	slices.Sort(loads)
	small, sum, count := loads[len(loads)/2], 0.0, 0.0
	if earlier == 0 {
		if 2*len(loads) > len(n.Slots) {
			return min(1, small)
		}
		// The smallest loads are single samples. The usual one is too, unless few slots are in use.
		return max(loads[len(loads)/50], small/5)
	}
	for _, slot := range n.Slots {
		if now, before := n.w.Requests[slot], float64(n.Last[slot])*n.total/earlier; now+before > 0 {
			sum, count = sum+min((now-before)*(now-before)/(now+before), 16*small), count+1
		}
	}
	return max(min(sum/count, 2*small), min(1, small))
}

// learn adds the window to the evidence, and sets the slots' weights.
func (n *nodeEstimate) learn() {
	for _, slot := range n.Slots {
		n.Last[slot] = float32(n.w.Requests[slot])
	}
	if n.TotalsOnly {
		n.weighByKeys()
		return
	}
	for _, slot := range n.Slots {
		n.Seen[slot] += float32(n.w.Requests[slot])
	}
	// The expectation is made from the slots that are not hot, and hot is what lies far above the expectation.
	expected := make([]float64, len(n.Slots))
	for range 4 {
		n.expect(expected, true)
		n.expect(expected, false)
		for i, slot := range n.Slots {
			n.hot[i] = n.farAbove(float64(n.Seen[slot]), expected[i]*n.keys[i])
		}
	}
	for i, slot := range n.Slots {
		n.Expected[slot] = float32(expected[i])
	}
	n.shrink(true)
	n.shrink(false)
	n.shrinkHot()
}

// weighByKeys is for a node without samples. What was expected of its slots stays with them when they move, so
// the totals of the next nodes tell more and more about where the load is.
func (n *nodeEstimate) weighByKeys() {
	expected, noKeys := make([]float64, len(n.Slots)), !slices.Contains(n.empty, false)
	shapes, sum := n.shapes(noKeys)
	for i, slot := range n.Slots {
		if n.empty[i] == noKeys {
			expected[i] = float64(n.Expected[slot]) + n.total*shapes[i]/sum
		}
		n.weights[i] = expected[i] * n.keys[i]
		n.Expected[slot], n.Seen[slot], n.Variance[slot] = float32(expected[i]), float32(n.weights[i]), 1
	}
}

// shapes returns how busy a key of each slot, of the empty ones or of the others, is thought to be beside the rest,
// and the sum over the keys of the slots that are not hot.
func (n *nodeEstimate) shapes(empty bool) (shapes []float64, sum float64) {
	var earlier, keys float64
	for i, slot := range n.Slots {
		if n.empty[i] == empty {
			earlier, keys = earlier+float64(n.Expected[slot])*n.keys[i], keys+n.keys[i]
		}
	}
	shapes = make([]float64, len(n.Slots))
	for i, slot := range n.Slots {
		if n.empty[i] != empty {
			continue
		}
		shapes[i] = 1
		if earlier > 0 {
			shapes[i] = relaxation + (1-relaxation)*float64(n.Expected[slot])*keys/earlier
		}
		if !n.hot[i] {
			sum += shapes[i] * n.keys[i]
		}
	}
	return shapes, sum
}

// expect sets the requests, up to and with this window, that one key is expected to have had.
func (n *nodeEstimate) expect(expected []float64, empty bool) {
	shapes, sum := n.shapes(empty)
	cold := 0.0
	for i, slot := range n.Slots {
		if n.empty[i] == empty && !n.hot[i] {
			cold += n.w.Requests[slot]
		}
	}
	for i, slot := range n.Slots {
		if n.empty[i] != empty {
			continue
		}
		expected[i] = float64(n.Expected[slot])
		if sum > 0 {
			expected[i] += cold * shapes[i] / sum
		}
	}
}

// farAbove reports whether chance would give so many requests in fewer than about one slot of 100,000.
func (n *nodeEstimate) farAbove(seen, expected float64) bool {
	return seen > expected+4.5*math.Sqrt(n.sampleWeight*expected)+3*n.sampleWeight
}

// shrink weighs the empty slots or the others. Keys' rates are taken to have a gamma distribution, whose dispersion
// is what the slots' samples vary by beyond chance.
func (n *nodeEstimate) shrink(empty bool) {
	q := n.sampleWeight
	var excess, squares float64
	for i, slot := range n.Slots {
		if n.empty[i] == empty && !n.hot[i] {
			seen, expected := float64(n.Seen[slot]), float64(n.Expected[slot])*n.keys[i]
			excess, squares = excess+(seen-expected)*(seen-expected)-q*seen, squares+expected*expected/n.keys[i]
		}
	}
	dispersion := minDispersion
	if squares > 0 {
		dispersion = max(excess/squares, minDispersion)
	}
	for i, slot := range n.Slots {
		if n.empty[i] != empty {
			continue
		}
		seen, expected, prior := float64(n.Seen[slot]), float64(n.Expected[slot])*n.keys[i], q*n.keys[i]/dispersion
		if n.hot[i] {
			n.weights[i], n.Variance[slot] = seen, float32(q/seen)
			continue
		}
		n.weights[i], n.Variance[slot] = expected*(prior+seen)/(prior+expected), float32(min(q/(prior+seen), 100))
	}
	n.limitUnseen(empty)
}

// shrinkHot draws hot slots that are much alike toward their mean. Where many are hot, as with a small working set,
// the hottest of them were lucky too.
func (n *nodeEstimate) shrinkHot() {
	var hot []int
	for i := range n.Slots {
		if n.hot[i] {
			hot = append(hot, i)
		}
	}
	if len(hot) < minPeers {
		return
	}
	slices.SortFunc(hot, func(a, b int) int { return cmp.Compare(n.weights[a], n.weights[b]) })
	median := n.weights[hot[len(hot)/2]]
	peers := slices.DeleteFunc(hot, func(i int) bool { return n.farAbove(n.weights[i], median) || n.farAbove(median, n.weights[i]) })
	var mean, variance float64
	for _, i := range peers {
		mean += n.weights[i] / float64(len(peers))
	}
	for _, i := range peers {
		variance += (n.weights[i] - mean) * (n.weights[i] - mean) / float64(len(peers))
	}
	if len(peers) < minPeers || variance == 0 {
		return
	}
	own := max(1-n.sampleWeight*mean/variance, 0)
	for _, i := range peers {
		n.weights[i] = mean + own*(n.weights[i]-mean)
	}
}

// limitUnseen holds the slots that were never sampled to about the load of those sampled once (Good-Turing). Where a
// few slots are in use and the rest not at all, as with channels, a gamma distribution gives the unused ones far more.
func (n *nodeEstimate) limitUnseen(empty bool) {
	var unseen []int
	var weight, once float64
	for i, slot := range n.Slots {
		switch seen := float64(n.Seen[slot]); {
		case n.empty[i] != empty:
		case seen == 0:
			unseen, weight = append(unseen, i), weight+n.weights[i]
		case seen < 1.75*n.sampleWeight:
			once += seen
		}
	}
	if limit := once + math.Sqrt(once*n.sampleWeight) + n.sampleWeight; weight > limit {
		for _, i := range unseen {
			n.weights[i] *= limit / weight
		}
	}
}

// divide splits the node's total. A slot with many samples in this window, or with a sudden rise, keeps its own figure.
func (n *nodeEstimate) divide() {
	all := 0.0
	for _, weight := range n.weights {
		all += weight
	}
	rest, sum := n.total, 0.0
	for i, slot := range n.Slots {
		seen := n.w.Requests[slot]
		switch expected := n.total * n.weights[i] / all; {
		case all == 0:
			n.own[i] = 1
		case n.TotalsOnly:
		case n.farAbove(seen, expected):
			n.own[i] = 1
		default:
			// Squared, so that the few samples of a cold slot hardly count.
			shortfall := ownSamples * n.sampleWeight / expected
			n.own[i] = 1 / (1 + shortfall*shortfall)
		}
		rest, sum = rest-n.own[i]*seen, sum+(1-n.own[i])*n.weights[i]
	}
	for i := range n.Slots {
		if sum > 0 {
			n.shared[i] = max(rest, 0) * (1 - n.own[i]) * n.weights[i] / sum
		} else {
			n.own[i] = 1
		}
	}
}
