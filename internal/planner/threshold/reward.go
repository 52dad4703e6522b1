package threshold

// An Outcome is how well the fleet did over a period. Each figure but Churn lies between 0 and 1.
type Outcome struct {
	// Served is the part of the load that fitted within the nodes' capacities.
	Served float64 `json:"served"`
	// Overloaded is the part of the nodes that were beyond their capacity.
	Overloaded float64 `json:"overloaded"`
	// Delay is the part of the busiest node's load that an even load would have saved it. Where the nodes' latency
	// is measured, half of it is the part of a request's time that the quickest node would have saved.
	Delay float64 `json:"delay"`
	// Churn is the part of the keys moved, per day.
	Churn float64 `json:"churn"`
}

// Reward is 1 for a fleet that served everything, evenly, and moved nothing.
func (o Outcome) Reward() float64 {
	return o.Served - 0.25*o.Overloaded - 0.25*o.Delay - 0.25*o.Churn
}

// A NodeLoad is one node's load in one window.
type NodeLoad struct {
	Load float64
	// Share is the part of the fleet's load that the node should carry.
	Share float64
	// Capacity is in the unit of Load. Zero means not known.
	Capacity float64
}

// A Tally sums windows into an Outcome, each in proportion to its load. The zero Tally is empty.
type Tally struct {
	Windows int     `json:"windows"`
	Days    float64 `json:"days"`
	Load    float64 `json:"load"`
	// Sum holds Served, Overloaded and Delay times the load, and Churn times the days.
	Sum Outcome `json:"sum"`
}

// Add counts a window of the given length, in which the given part of the keys began to move.
func (t *Tally) Add(nodes []NodeLoad, days, churn float64) {
	t.Windows, t.Days, t.Sum.Churn = t.Windows+1, t.Days+days, t.Sum.Churn+churn
	total, imbalance := 0.0, 1.0
	for _, n := range nodes {
		total += n.Load
	}
	if total == 0 {
		return
	}
	for _, n := range nodes {
		if n.Share > 0 {
			imbalance = max(imbalance, n.Load/(n.Share*total))
		}
		t.Sum.Served += n.Load
		if n.Capacity > 0 && n.Load > n.Capacity {
			t.Sum.Served -= n.Load - n.Capacity
			t.Sum.Overloaded += total / float64(len(nodes))
		}
	}
	t.Load += total
	t.Sum.Delay += total * (1 - 1/imbalance)
}

// Merge counts the windows of another tally too.
func (t *Tally) Merge(other Tally) {
	t.Windows, t.Days, t.Load = t.Windows+other.Windows, t.Days+other.Days, t.Load+other.Load
	t.Sum.Served += other.Sum.Served
	t.Sum.Overloaded += other.Sum.Overloaded
	t.Sum.Delay += other.Sum.Delay
	t.Sum.Churn += other.Sum.Churn
}

// Outcome returns the mean over the windows counted.
func (t *Tally) Outcome() Outcome {
	o := Outcome{Served: 1}
	if t.Load > 0 {
		o = Outcome{Served: t.Sum.Served / t.Load, Overloaded: t.Sum.Overloaded / t.Load, Delay: t.Sum.Delay / t.Load}
	}
	if t.Days > 0 {
		o.Churn = t.Sum.Churn / t.Days
	}
	return o
}
