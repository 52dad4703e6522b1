// Package control holds the fleet's one source of truth: the records of the control log, and
// the pure function that folds them into the placement and the state of every move.
package control

import (
	"cmp"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A State is the fold of the control log up to an offset. It is never changed: [Apply]
// returns a new one. The zero State is that of an empty log.
type State struct {
	// Next is the offset after the last record folded in.
	Next int64 `json:"next"`
	// FleetID tells this fleet from any other that has used the same nodes.
	FleetID string `json:"fleet_id"`
	// Epoch rises with every record that changes how a command is routed.
	Epoch     int64           `json:"epoch"`
	Placement *ring.Placement `json:"-"`
	Nodes     []Node          `json:"nodes"`
	// Plans are the unfinished plans and the latest finished ones, oldest first.
	// Their transfers are not kept: they have become Moves.
	Plans  []Plan  `json:"plans"`
	Moves  []*Move `json:"moves"`
	Paused bool    `json:"paused"`
	// Database is the one on the nodes that has the fleet's keys.
	Database int `json:"database,omitempty"`
	// Home is set while a pool's slots may move only to where twemproxy has them.
	Home bool `json:"home,omitempty"`
	// Actions are the latest, oldest first.
	Actions []Action `json:"actions,omitempty"`
	// Replicas are a cluster's, and Placed is the offset of the last record that changed its nodes or slots.
	Replicas []Member `json:"replicas,omitempty"`
	Placed   int64    `json:"placed,omitempty"`

	kind       FleetKind
	eventsOnly bool
	recovered  int64   // Next after the last recover record that this reader has folded
	frozen     []*Move // the frozen ones of Moves, so that routing need not search all
	// rehashes counts the changes of hashing that this reader has folded. rehashedAt is the epoch that the last began.
	rehashes, rehashedAt int64
}

// A Plan is a set of moves decided together.
type Plan struct {
	ID     string `json:"id"`
	Reason string `json:"reason,omitempty"`
	// Origin says who approved the plan.
	Origin string     `json:"origin,omitempty"`
	Time   time.Time  `json:"time,omitzero"`
	Moves  []Transfer `json:"moves,omitempty"`
	// Forced plans also move keys whose dumps are known to be incomplete. The fold does not look at it.
	Forced bool `json:"forced,omitempty"`
}

// A Transfer is what a plan says of one move.
type Transfer struct {
	From  string      `json:"from"`
	To    string      `json:"to"`
	Slots ring.Ranges `json:"slots"`
}

// Created reports whether the fleet exists. Until then it has no placement.
func (s *State) Created() bool { return s.Placement != nil }

// Space returns the fleet's slots, or the default ones before it is created.
func (s *State) Space() ring.Space {
	if !s.Created() {
		return ring.Space{}
	}
	return s.Placement.Space()
}

// Node returns the node with the given name.
func (s *State) Node(name string) (Node, bool) {
	if at := s.NodeIndex(name); at >= 0 {
		return s.Nodes[at], true
	}
	return Node{}, false
}

// NodeIndex returns the place in Nodes of the node with the given name, or -1.
func (s *State) NodeIndex(name string) int {
	for i := range s.Nodes {
		if s.Nodes[i].Name == name {
			return i
		}
	}
	return -1
}

// Move returns the move with the given id, or nil.
func (s *State) Move(id string) *Move {
	if at := s.moveIndex(id); at >= 0 {
		return s.Moves[at]
	}
	return nil
}

func (s *State) moveIndex(id string) int {
	return slices.IndexFunc(s.Moves, func(m *Move) bool { return m.ID == id })
}

// PlanOf returns the plan that a move is part of.
func (s *State) PlanOf(m *Move) Plan {
	if at := slices.IndexFunc(s.Plans, func(p Plan) bool { return p.ID == m.Plan }); at >= 0 {
		return s.Plans[at]
	}
	return Plan{}
}

// MovesWhere returns the moves that match, oldest first.
func (s *State) MovesWhere(match func(*Move) bool) []*Move {
	var moves []*Move
	for _, m := range s.Moves {
		if match(m) {
			moves = append(moves, m)
		}
	}
	return moves
}

// Active returns the moves that are not done.
func (s *State) Active() []*Move { return s.MovesWhere((*Move).Active) }

// Busy returns the slots that are in an active move, and so can be in no other.
func (s *State) Busy() ring.Ranges {
	var busy ring.Ranges
	for _, m := range s.Active() {
		busy = append(busy, m.Slots...)
	}
	return busy.Union(nil)
}

// Frozen returns the move that holds slot frozen, or nil.
func (s *State) Frozen(slot ring.Slot) *Move {
	for _, m := range s.frozen {
		if m.Slots.Contains(slot) {
			return m
		}
	}
	return nil
}

// MayHold reports whether keys of slot belong on node: as their owner, or as a move's copy.
func (s *State) MayHold(node string, slot ring.Slot) bool {
	return s.Placement.Owner(slot) == node || slices.ContainsFunc(s.Moves, func(m *Move) bool {
		return m.Active() && m.Phase != Planned && m.Copy() == node && m.Slots.Contains(slot)
	})
}

// Transfers returns how many claimed moves are sending data to or from node.
func (s *State) Transfers(node string) int {
	return len(s.MovesWhere(func(m *Move) bool { return m.Claim != 0 && m.Transferring() && m.Touches(node) }))
}

// TransfersOf groups slots by their owner and by the node that target chooses for them, in the
// order of Nodes. Slots that are to stay are left out.
func (s *State) TransfersOf(slots ring.Ranges, target func(ring.Slot) string) []Transfer {
	byEnds := map[[2]string][]ring.Slot{}
	for slot := range slots.All() {
		if ends := [2]string{s.Placement.Owner(slot), target(slot)}; ends[0] != ends[1] {
			byEnds[ends] = append(byEnds[ends], slot)
		}
	}
	var transfers []Transfer
	for ends, slots := range byEnds {
		transfers = append(transfers, Transfer{From: ends[0], To: ends[1], Slots: ring.RangesOf(slots)})
	}
	slices.SortFunc(transfers, func(a, b Transfer) int {
		return cmp.Or(s.NodeIndex(a.From)-s.NodeIndex(b.From), s.NodeIndex(a.To)-s.NodeIndex(b.To))
	})
	return transfers
}
