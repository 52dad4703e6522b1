package decide

import (
	"encoding/json"
	"fmt"
	"regexp"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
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

	// Resource is the one that the plan is for. It is empty if the cause is no resource's.
	Resource resource.Kind `json:"resource,omitempty"`
	// Promises has one entry for each resource in use, the plan's own first.
	Promises []Promise `json:"promises,omitempty"`
	// Keys and Bytes are about how much the moves carry, and Seconds how long they take. They are zero if not known.
	Keys    int64   `json:"keys,omitempty"`
	Bytes   int64   `json:"bytes,omitempty"`
	Seconds float64 `json:"seconds,omitempty"`
	// EvictedBytes is about how much the targets, if they are full caches, will evict to make room.
	EvictedBytes int64 `json:"evicted_bytes,omitempty"`
}

// A Promise is what the nodes' own counters should show just after a plan. Its figures are the busiest node's use of
// one resource over its share.
type Promise struct {
	Resource resource.Kind `json:"resource"`
	Before   float64       `json:"before"`
	After    float64       `json:"after"`
	// Low and High bound After, allowing for the estimates' errors and for chance.
	Low  float64 `json:"low"`
	High float64 `json:"high"`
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
	// Ranges counts the ranges in a cluster's slot map.
	Ranges int `json:"ranges,omitempty"`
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
	// Fragmented is a cluster's slot map with far more ranges than its balance needs.
	Fragmented Cause = "fragmented"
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
	// AtHome means that a pool's slots are kept where twemproxy has them.
	AtHome Cause = "home"
	// Measuring is the wait for the last plan's outcome.
	Measuring Cause = "measuring"
	// Blocked means that the moves that would help were aborted for a cause that still stands.
	Blocked Cause = "blocked"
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
