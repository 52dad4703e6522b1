package decide

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/control"
)

// minHold is the least time for which a failed move is not tried again unless something changes.
const minHold = 15 * time.Minute

// A hold keeps plans from moving slots between two nodes after such a move has failed. Other slots would fail
// the same way for as long as the cause stands, so it lasts until either node changes or an operator says resume.
// The cause may also be one that no sample shows, so it expires too, later after each failure.
type hold struct {
	From     string    `json:"from"`
	To       string    `json:"to"`
	Reason   string    `json:"reason"`
	Since    time.Time `json:"since"`
	Until    time.Time `json:"until"`
	Failures int       `json:"failures"`
	// Condition is a hash of the two nodes' settings, and TargetMemory what the target used once the move had ended.
	Condition    uint64 `json:"condition"`
	TargetMemory int64  `json:"target_memory"`
}

// noteHold takes the end of a move.
func (c *Core) noteHold(state *control.State, m *control.Move) {
	r := &c.resources
	at := slices.IndexFunc(r.Holds, func(h *hold) bool { return h.From == m.From && h.To == m.To })
	// A key that must stay keeps only its own slot, and a freeze that took too long says nothing about the next.
	lasting := m.Outcome == control.Aborted && m.Failed() && !m.MustStay && m.Reason != control.OverdueFreeze
	switch {
	case m.Outcome == control.Moved && at >= 0 && m.Began.After(r.Holds[at].Since):
		r.Holds = slices.Delete(r.Holds, at, at+1)
	case lasting && (at < 0 || m.Began.After(r.Holds[at].Since)):
		if at < 0 {
			at, r.Holds = len(r.Holds), append(r.Holds, &hold{From: m.From, To: m.To})
		}
		h := r.Holds[at]
		h.Reason, h.Since, h.Until = m.Reason, m.Since, c.now().Add(max(c.cfg.Backoff, minHold)<<min(h.Failures, maxDoublings))
		h.Condition, h.TargetMemory, h.Failures = c.conditionOf(state, h), 0, h.Failures+1
	}
}

func (c *Core) conditionOf(state *control.State, h *hold) uint64 {
	var facts []any
	for _, name := range []string{h.From, h.To} {
		node, _ := state.Node(name)
		facts = append(facts, node.Addr, node.ID)
		if known := c.resources.Nodes[name]; known != nil && known.Usage != nil {
			facts = append(facts, known.RunID, known.MaxMemory, known.Usage.EvictionPolicy, known.Usage.Servers)
		}
		if inspection := c.learned.Inspections[name]; inspection != nil {
			profile := inspection.Profile
			profile.Tokens = nil // the failed move itself changes them
			facts = append(facts, profile)
		}
	}
	encoded, _ := json.Marshal(facts) // these came from JSON
	return xxhash.Sum64(encoded)
}

// activeHolds ends the holds whose cause may have gone, and returns the others.
func (c *Core) activeHolds(state *control.State) (active []*hold) {
	r := &c.resources
	r.Holds = slices.DeleteFunc(r.Holds, func(h *hold) bool { return state.NodeIndex(h.From) < 0 || state.NodeIndex(h.To) < 0 })
	for _, h := range r.Holds {
		if !h.Until.After(c.now()) {
			continue
		}
		resumed := slices.ContainsFunc(state.Actions, func(a control.Action) bool { return a.Action == string(control.KindResume) && a.Time.After(h.Since) })
		// The failed move's own copy is no change.
		if target := c.resources.Nodes[h.To]; target.Moving || !target.Sampled.After(target.Changed) {
			h.TargetMemory = 0
		} else if h.TargetMemory == 0 {
			h.TargetMemory = target.UsedMemory
		}
		if resumed || c.conditionOf(state, h) != h.Condition || c.resources.Nodes[h.To].UsedMemory < h.TargetMemory*8/10 {
			h.Until = time.Time{}
			continue
		}
		active = append(active, h)
	}
	return active
}

func (h *hold) String() string {
	return fmt.Sprintf("a move from %s to %s was aborted (%s), and is not tried again before %s unless either node changes or you run `foreshard resume`",
		h.From, h.To, h.Reason, formatTime(h.Until))
}
