package estimate

// priorSamples is how many of a slot's own samples weigh as much as what its keys' size predicts of a request's cost.
const priorSamples = 2

// costEvidence is what is known of the cost of a request to each slot, in one resource.
type costEvidence struct {
	Windows float32 `json:"windows"`
	// Sum and Requests are decaying sums.
	Sum      []float32 `json:"sum"`
	Requests []float32 `json:"requests"`
	// Expected is the running mean of the costs that were predicted from the slot's nodes and the size of its keys.
	Expected []float32 `json:"expected"`
}

func newCostEvidence(slots int) *costEvidence {
	return &costEvidence{Sum: make([]float32, slots), Requests: make([]float32, slots), Expected: make([]float32, slots)}
}

func (c *costEvidence) decay(keep float32) {
	c.Windows = c.Windows*keep + 1
	scale(c.Sum, keep)
	scale(c.Requests, keep)
}

// correct learns from a node's costs in a window, and divides their total as the node's requests were divided.
func (c *costEvidence) correct(n *nodeEstimate, costs []float64) {
	rest := 0.0
	for i, slot := range n.Slots {
		c.Sum[slot] += float32(costs[slot])
		c.Requests[slot] += float32(n.w.Requests[slot])
		rest += (1 - n.own[i]) * costs[slot]
	}
	fixed, perByte := c.fit(n)
	shares, sum, prior := make([]float64, len(n.Slots)), 0.0, priorSamples*n.sampleWeight
	for i, slot := range n.Slots {
		switch predicted := float32(fixed + perByte*n.keySize(i)); {
		case c.Expected[slot] == 0:
			c.Expected[slot] = predicted
		case predicted > 0:
			c.Expected[slot] += (predicted - c.Expected[slot]) / c.Windows
		}
		cost := float64(c.Expected[slot])
		if !n.TotalsOnly {
			cost = (float64(c.Sum[slot]) + prior*cost) / (float64(c.Requests[slot]) + prior)
		}
		shares[i] = n.shared[i] * cost
		sum += shares[i]
	}
	for i, slot := range n.Slots {
		if sum > 0 {
			costs[slot] = n.own[i]*costs[slot] + rest*shares[i]/sum
		}
	}
}

func (n *nodeEstimate) keySize(i int) float64 {
	if n.empty[i] || n.w.Bytes == nil {
		return 0
	}
	return float64(n.w.Bytes[n.Slots[i]]) / n.keys[i]
}

// fit finds the cost of a request as a fixed part and a part for each byte of its key, by least squares over the
// node's slots that are not hot. Neither part is negative.
func (c *costEvidence) fit(n *nodeEstimate) (fixed, perByte float64) {
	var weight, x, y, xx, xy float64
	for i, slot := range n.Slots {
		if !n.hot[i] {
			requests, cost, size := float64(c.Requests[slot]), float64(c.Sum[slot]), n.keySize(i)
			weight, x, y, xx, xy = weight+requests, x+requests*size, y+cost, xx+requests*size*size, xy+cost*size
		}
	}
	if weight == 0 {
		return 0, 0
	}
	// Sizes that hardly differ tell nothing.
	if spread := xx - x*x/weight; spread > 0.01*xx {
		perByte = min(max((xy-x*y/weight)/spread, 0), y/x)
	}
	return max(y-perByte*x, 0) / weight, perByte
}
