package server

import (
	"slices"
	"sync"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// keptEpochs is how far back a history reaches. A move takes two.
const keptEpochs = 2048

// A history knows which slots have changed owner lately.
type history struct {
	mu     sync.Mutex
	latest *control.State
	// since is the epoch from which all changes are known, and no node has left its place.
	since   int64
	changes []change
}

// A change is of slots that have moved after one epoch and by another, if only there and back.
type change struct {
	after, by int64
	slots     ring.Ranges
}

func (h *history) note(state *control.State) {
	h.mu.Lock()
	defer h.mu.Unlock()
	before := h.latest
	if before != nil && state.Epoch <= before.Epoch {
		return
	}
	h.latest = state
	if before == nil || len(state.Nodes) < len(before.Nodes) || !slices.EqualFunc(before.Nodes, state.Nodes[:len(before.Nodes)], sameServer) {
		h.since, h.changes = state.Epoch, nil
		return
	}
	if state.Placement != before.Placement {
		h.changes = append(h.changes, change{before.Epoch, state.Epoch, moved(before, state)})
	}
	h.since = max(h.since, state.Epoch-keptEpochs)
	h.changes = slices.DeleteFunc(h.changes, func(c change) bool { return c.by <= h.since })
}

func moved(before, after *control.State) ring.Ranges {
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

// movedBetween returns at least the slots that moved after one epoch and by another, if it knows.
func (h *history) movedBetween(after, by int64) (slots ring.Ranges, known bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, c := range h.changes {
		if c.by > after && c.after < by {
			slots = append(slots, c.slots...)
		}
	}
	return slots.Union(nil), after >= h.since
}
