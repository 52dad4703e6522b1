package reuse

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

const (
	minLeaf       = 50
	featuresTried = 5
	// minGain is the least chi-square over the bins that splits a node, so that noise does not.
	minGain = 25
	// priorRows is the weight, in rows, of the parent's hazards in those of a node.
	priorRows = 100
)

// A trainingRow is a sample's features and outcome.
type trainingRow struct {
	features features
	// outcome is twice the number of bins that the key stayed unused for, plus one if it was used in the next.
	outcome uint8
}

// outcomes counts rows by their outcome.
type outcomes [2 * (Bins + 1)]int32

// riskTable counts, for each bin, the rows that reached it unused and those that were used in it.
type riskTable struct {
	reached, used [Bins]float32
	rows          int32
}

func (o *outcomes) risks() (r riskTable) {
	r.rows = o[2*Bins]
	for i := Bins - 1; i >= 0; i-- {
		r.used[i], r.reached[i] = float32(o[2*i+1]), float32(r.rows+o[2*i+1])
		r.rows += o[2*i] + o[2*i+1]
	}
	return r
}

// A TrainingJob is a copy of a learner's samples, from which one tree is grown.
type TrainingJob struct {
	rows   []trainingRow
	random *rand.Rand
	tree   *tree
}

// Run grows the tree. It takes a few milliseconds, and shares nothing with the learner.
func (j *TrainingJob) Run() {
	j.tree = &tree{rows: len(j.rows)}
	j.grow(j.rows, nil, 0)
}

func (j *TrainingJob) grow(rows []trainingRow, parent *Hazard, depth int) {
	var counted outcomes
	for i := range rows {
		counted[rows[i].outcome]++
	}
	all := counted.risks()
	hazard := all.hazard(parent)
	best := split{gain: minGain}
	if depth < maxDepth && all.rows >= 2*minLeaf {
		for _, feature := range j.random.Perm(featureCount)[:featuresTried] {
			if s := bestSplit(rows, uint8(feature), &all); s.gain > best.gain {
				best = s
			}
		}
	}
	if best.left == 0 {
		j.tree.addLeaf(hazard)
		return
	}
	cut := 0
	for i := range rows {
		if best.left>>rows[i].features[best.feature]&1 != 0 {
			rows[cut], rows[i] = rows[i], rows[cut]
			cut++
		}
	}
	at := len(j.tree.nodes)
	j.tree.nodes = append(j.tree.nodes, best.treeNode)
	j.grow(rows[:cut], &hazard, depth+1)
	j.tree.nodes[at].next = uint16(len(j.tree.nodes))
	j.grow(rows[cut:], &hazard, depth+1)
}

// hazard estimates a node's hazards, smoothed toward a prior where rows are few. The prior is the parent's hazard,
// scaled by how the node differed from its parent in the preceding bins. The root's prior is the previous bin.
func (r *riskTable) hazard(parent *Hazard) (h Hazard) {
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
	treeNode
	gain float32
}

// bestSplit finds the cut of a feature's values that best tells the hazards apart.
func bestSplit(rows []trainingRow, feature uint8, all *riskTable) (best split) {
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
				best = split{treeNode{left: mask, feature: feature}, gain}
			}
		}
	}
	return best
}

// sortByUse orders the values of a categorical feature by how much more their keys are used than expected.
func sortByUse(values []uint8, byValue *[levels]outcomes, all *riskTable) {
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
func (r *riskTable) gain(side *riskTable) (sum float32) {
	for i := range Bins {
		reached, used, on := r.reached[i], r.used[i], side.reached[i]
		if on > 0 && on < reached && used > 0 && used < reached {
			surplus := side.used[i]*reached - used*on
			sum += surplus / (used * (reached - used)) * surplus / (on * (reached - on)) * reached
		}
	}
	return sum
}
