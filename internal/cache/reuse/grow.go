package reuse

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

const (
	minLeaf       = 50
	featuresTried = 5
	// minGain keeps chance from splitting a node: it is a chi-square over the bins.
	minGain = 25
	// priorRows is how many rows a node's parent counts for in its hazards.
	priorRows = 100
)

// A row is a sample as a tree sees it.
type row struct {
	features features
	// outcome is twice the number of bins that the key stayed unused for, plus one if it was used in the next.
	outcome uint8
}

// outcomes counts rows by their outcome.
type outcomes [2 * (Bins + 1)]int32

// risks counts, for each bin, the rows that reached it unused and those that were used in it.
type risks struct {
	reached, used [Bins]float32
	rows          int32
}

func (o *outcomes) risks() (r risks) {
	r.rows = o[2*Bins]
	for i := Bins - 1; i >= 0; i-- {
		r.used[i], r.reached[i] = float32(o[2*i+1]), float32(r.rows+o[2*i+1])
		r.rows += o[2*i] + o[2*i+1]
	}
	return r
}

// A Lesson is a copy of a learner's samples, from which one tree is grown.
type Lesson struct {
	rows   []row
	random *rand.Rand
	tree   *tree
}

// Study grows the tree. It takes a few milliseconds, and shares nothing with the learner.
func (l *Lesson) Study() {
	l.tree = &tree{rows: len(l.rows)}
	l.grow(l.rows, nil, 0)
}

func (l *Lesson) grow(rows []row, parent *Hazard, depth int) {
	var counted outcomes
	for i := range rows {
		counted[rows[i].outcome]++
	}
	all := counted.risks()
	hazard := all.hazard(parent)
	best := split{gain: minGain}
	if depth < maxDepth && all.rows >= 2*minLeaf {
		for _, feature := range l.random.Perm(featureCount)[:featuresTried] {
			if s := bestSplit(rows, uint8(feature), &all); s.gain > best.gain {
				best = s
			}
		}
	}
	if best.left == 0 {
		l.tree.addLeaf(hazard)
		return
	}
	cut := 0
	for i := range rows {
		if best.left>>rows[i].features[best.feature]&1 != 0 {
			rows[cut], rows[i] = rows[i], rows[cut]
			cut++
		}
	}
	at := len(l.tree.nodes)
	l.tree.nodes = append(l.tree.nodes, best.node)
	l.grow(rows[:cut], &hazard, depth+1)
	l.tree.nodes[at].next = uint16(len(l.tree.nodes))
	l.grow(rows[cut:], &hazard, depth+1)
}

// hazard leans on the parent's where rows are few. For ages that few rows have reached, that is scaled by
// how the node has differed from its parent at the ages just before; the root leans on the bin before.
func (r *risks) hazard(parent *Hazard) (h Hazard) {
	const priorUses, keep = 5, 0.7
	var seen, expected float32
	for i := range h {
		var prior float32
		switch {
		case parent != nil:
			prior = min(max(parent[i], 0.9), parent[i]*(seen+priorUses)/(expected+priorUses))
			seen, expected = seen*keep+r.used[i], expected*keep+r.reached[i]*parent[i]
		case i > 0:
			prior = h[i-1]
		}
		h[i] = (r.used[i] + priorRows*prior) / (r.reached[i] + priorRows)
	}
	return h
}

type split struct {
	node
	gain float32
}

// bestSplit finds the cut of a feature's values that best tells the hazards apart.
func bestSplit(rows []row, feature uint8, all *risks) (best split) {
	var byValue [levels]outcomes
	var present uint32
	for i := range rows {
		value := rows[i].features[feature] % levels
		byValue[value][rows[i].outcome]++
		present |= 1 << value
	}
	order := make([]uint8, 0, levels)
	for value := range uint8(levels) {
		if present>>value&1 != 0 {
			order = append(order, value)
		}
	}
	ordered := feature != prefix && feature != weekday
	if !ordered {
		sortByUse(order, &byValue, all)
	}

	var left outcomes
	var mask uint32
	for _, value := range order[:len(order)-1] {
		for i, n := range &byValue[value] {
			left[i] += n
		}
		mask |= 1 << value
		if ordered {
			mask = 1<<(value+1) - 1
		}
		if side := left.risks(); side.rows >= minLeaf && all.rows-side.rows >= minLeaf {
			if gain := all.gain(&side); gain > best.gain {
				best = split{node{left: mask, feature: feature}, gain}
			}
		}
	}
	return best
}

// sortByUse orders values that have no order of their own by how much more their keys are used than expected.
func sortByUse(values []uint8, byValue *[levels]outcomes, all *risks) {
	var excess [levels]float32
	for _, value := range values {
		r := byValue[value].risks()
		for i := range Bins {
			excess[value] += (r.used[i] - r.reached[i]*all.used[i]/max(1, all.reached[i])) / float32(r.rows)
		}
	}
	slices.SortStableFunc(values, func(a, b uint8) int { return cmp.Compare(excess[a], excess[b]) })
}

// gain sums, over the bins, the chi-square of use against the side of the split.
func (r *risks) gain(side *risks) (sum float32) {
	for i := range Bins {
		reached, used, on := r.reached[i], r.used[i], side.reached[i]
		if on > 0 && on < reached && used > 0 && used < reached {
			surplus := side.used[i]*reached - used*on
			sum += surplus / (used * (reached - used)) * surplus / (on * (reached - on)) * reached
		}
	}
	return sum
}
