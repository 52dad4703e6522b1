package decide

import (
	"encoding/json"
	"fmt"
	"regexp"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Plan is a set of moves, why they are wanted, and what is expected of them.
type Plan struct {
	ID string `json:"id"`
	// Time is the end of the last window that the plan knew of.
	Time   time.Time          `json:"time"`
	Cause  Cause              `json:"cause"`
	Reason string             `json:"reason"`
	Moves  []control.Transfer `json:"moves"`
	// Churn is the part of all keys that the moves are thought to carry.
	Churn  float64     `json:"churn"`
	Before Expectation `json:"before"`
	After  Expectation `json:"after"`
	// Unfixed says what will still be wrong afterwards.
	Unfixed []string `json:"unfixed,omitempty"`
}

// An Expectation is what the forecast holds for one placement.
type Expectation struct {
	// Imbalance is the busiest node's load over its share, averaged over the horizon by load.
	Imbalance float64 `json:"imbalance"`
	// Fanout is the mean number of nodes touched by keys that are used together, and Hops the mean
	// cost of the further nodes, racks and zones. They are zero where affinity played no part.
	Fanout float64 `json:"fanout,omitempty"`
	Hops   float64 `json:"hops,omitempty"`
	Peaks  []Peak  `json:"peaks"`
}

// A Peak is a node's highest forecast load, in accesses per second.
type Peak struct {
	Node string    `json:"node"`
	Load float64   `json:"load"`
	Time time.Time `json:"time,omitzero"`
}

// A Cause is why a plan was made, or why none was.
type Cause string

// The causes of a plan, most urgent first.
const (
	Draining  Cause = "draining"
	Capacity  Cause = "capacity"
	Imbalance Cause = "imbalance"
	Fanout    Cause = "fanout"
)

// The causes of having no plan.
const (
	NoLoad    Cause = "no-load"
	Paused    Cause = "paused"
	Balanced  Cause = "balanced"
	Uncertain Cause = "uncertain"
	Dismissed Cause = "dismissed"
	InFlight  Cause = "in-flight"
	NoBudget  Cause = "no-budget"
	NoGain    Cause = "no-gain"
)

// Admission returns the record that turns the plan into moves.
func (p *Plan) Admission(origin string) control.Record {
	r := control.Admit(control.Plan{ID: p.ID, Reason: p.Reason, Origin: origin, Moves: p.Moves})
	r.Action = "approve"
	return r
}

// Slots returns how many slots the plan moves.
func (p *Plan) Slots() (slots int) {
	for _, m := range p.Moves {
		slots += m.Slots.Len()
	}
	return slots
}

var isOwnPlan = regexp.MustCompile(`^p-[0-9a-f]{8}$`).MatchString

// planID depends on nothing but the plan, so that two planners that decide alike are admitted once.
func planID(at time.Time, moves []control.Transfer) string {
	encoded, _ := json.Marshal(moves) // strings and ranges always encode
	return fmt.Sprintf("p-%08x", uint32(xxhash.Sum64(fmt.Append(encoded, at.UnixNano()))))
}

// transfers turns a placement into one transfer for each pair of nodes that slots move between.
func (v *planningView) transfers(placement []int) []control.Transfer {
	// Slots of moves in flight are fixed, so every slot that changes node here starts at its owner.
	var changed []ring.Slot
	for slot, to := range placement {
		if to != v.problem.Slots[slot].Node {
			changed = append(changed, ring.Slot(slot))
		}
	}
	return v.state.TransfersOf(ring.RangesOf(changed), func(slot ring.Slot) string { return v.name(placement[slot]) })
}

// placementAfter returns the placement that a plan would lead to, or nil if it can no longer be made.
func (v *planningView) placementAfter(plan *Plan) []int {
	placement := v.problem.Placement()
	for _, m := range plan.Moves {
		from, to := v.state.NodeIndex(m.From), v.state.NodeIndex(m.To)
		if from < 0 || to < 0 || v.state.Nodes[to].Draining {
			return nil
		}
		for slot := range m.Slots.All() {
			if int(slot) >= len(placement) || placement[slot] != from || v.problem.Slots[slot].Fixed {
				return nil
			}
			placement[slot] = to
		}
	}
	return placement
}
