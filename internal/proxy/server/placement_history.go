package server

import (
	"slices"
	"sync"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// keptEpochs is how many epochs a placementHistory covers. A move takes two.
const keptEpochs = 2048

// A placementHistory records which slots have changed owner recently, so that SCAN can revisit them.
type placementHistory struct {
	mu     sync.Mutex
	latest *control.State
	// since is the epoch from which all changes are recorded, each key has kept its slot, and each node its index in State.Nodes.
	since   int64
	changes []ownerChange
}

// An ownerChange holds the slots that moved in the epochs (after, upTo], including any that moved and came back.
type ownerChange struct {
	after, upTo int64
	slots       ring.Ranges
}

func (h *placementHistory) observe(state *control.State) {
	h.mu.Lock()
	defer h.mu.Unlock()
	before := h.latest
	if before != nil && state.Epoch <= before.Epoch {
		return
	}
	h.latest = state
	// A change of prefixes gives keys other slots, so those that have moved no longer tell which keys have.
	if before == nil || state.Space() != before.Space() || !state.RoutesAlike(before) ||
		len(state.Nodes) < len(before.Nodes) || !slices.EqualFunc(before.Nodes, state.Nodes[:len(before.Nodes)], sameServer) {
		h.since, h.changes = state.Epoch, nil
		return
	}
	if state.Placement != before.Placement {
		h.changes = append(h.changes, ownerChange{before.Epoch, state.Epoch, movedSlots(before, state)})
	}
	h.since = max(h.since, state.Epoch-keptEpochs)
	h.changes = slices.DeleteFunc(h.changes, func(c ownerChange) bool { return c.upTo <= h.since })
}

func movedSlots(before, after *control.State) ring.Ranges {
	var slots ring.Ranges
	had := before.Placement.ByNode()
	for node, has := range after.Placement.ByNode() {
		slots = append(slots, has.Without(had[node])...)
	}
	for _, m := range after.Moves {
		if earlier := before.Move(m.ID); m.Switches > 0 && (earlier == nil || earlier.Switches != m.Switches) {
			slots = append(slots, m.Slots...)
		}
	}
	return slots.Union(nil)
}

// movedBetween returns a superset of the slots that moved in the epochs (after, upTo]. known is false if the
// history does not reach back that far.
func (h *placementHistory) movedBetween(after, upTo int64) (slots ring.Ranges, known bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, c := range h.changes {
		if c.upTo > after && c.after < upTo {
			slots = append(slots, c.slots...)
		}
	}
	return slots.Union(nil), after >= h.since
}
