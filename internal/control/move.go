package control

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A Phase is how far a move has come.
type Phase string

// The phases of a move, in order.
const (
	// Planned moves have written nothing to their target.
	Planned   Phase = "planned"
	Copying   Phase = "copying"
	Shadowing Phase = "shadowing"
	// Frozen slots are served by no node: routers hold their commands.
	Frozen Phase = "frozen"
	// Switched is the grace period, in which the source is kept up to date for a rollback.
	Switched Phase = "switched"
	Cleaning Phase = "cleaning"
	Done     Phase = "done"
)

// An Outcome is how a move ended. It is settled once the move is cleaning.
type Outcome string

// The outcomes of a move.
const (
	Moved      Outcome = "moved"
	Aborted    Outcome = "aborted"
	RolledBack Outcome = "rolled-back"
)

// A Move takes a set of slots from one node to another.
type Move struct {
	ID   string `json:"id"`
	Plan string `json:"plan"`
	Transfer
	Phase   Phase   `json:"phase"`
	Outcome Outcome `json:"outcome,omitempty"`
	// Reason says why the move, or its rollback, was aborted, or why a migrator rolled it back.
	Reason string `json:"reason,omitempty"`
	// Cancelled is set if the abort was an operator's, and RollbackFailed if it ended a rollback.
	Cancelled      bool `json:"-"`
	RollbackFailed bool `json:"-"`
	// MustStay is set if it was aborted because of a key, which another try would not move either.
	MustStay bool `json:"-"`
	// Trouble says what is holding the move up in this phase.
	Trouble string `json:"trouble,omitempty"`
	// Switches counts the changes of owner: one for the move, and one more for a rollback.
	Switches int `json:"switches,omitempty"`
	// Seal is the claim under which the last switch was made, and Run the run_id of the new owner then.
	Seal int64  `json:"seal,omitempty"`
	Run  string `json:"run,omitempty"`
	// Forced rollbacks take the copy as it is, if the owner is dead or has lost its data.
	Forced bool `json:"forced,omitempty"`

	// Last is the offset of the move's latest record, which its next record must name.
	Last int64 `json:"last"`
	// Claim is the offset of the claim in force, or zero. It is the migrator's token on the nodes.
	Claim    int64  `json:"claim,omitempty"`
	Migrator string `json:"migrator,omitempty"`
	// Attempts counts the claims under which the transfer was begun.
	Attempts int `json:"attempts,omitempty"`
	// Deadline is when anyone may abort a freeze.
	Deadline time.Time `json:"deadline,omitzero"`
	Progress Progress  `json:"progress,omitzero"`
	// Began is when the move was planned, and Since when it entered its phase.
	Began time.Time `json:"began"`
	Since time.Time `json:"since"`
}

// Progress is how much a migrator has copied.
type Progress struct {
	Keys  int64 `json:"keys"`
	Bytes int64 `json:"bytes"`
	// Scanned is the part of the phase's scan that is behind it, from 0 to 1.
	Scanned float64 `json:"scanned"`
	// Due is when the migrator expects to switch, or zero if it cannot tell yet.
	Due time.Time `json:"due,omitzero"`
}

// Active reports whether the move still holds its slots.
func (m *Move) Active() bool { return m.Phase != Done }

// Transferring reports whether the move is on its way to a switch.
func (m *Move) Transferring() bool { return slices.Contains(transferring, m.Phase) }

// RollingBack reports whether the move is on its way to undo a switch.
func (m *Move) RollingBack() bool { return m.Switches > 0 && m.Transferring() }

// KeepsCopy reports whether the move has switched, and its former owner's copy still exists.
func (m *Move) KeepsCopy() bool { return m.Switches > 0 && m.Outcome == "" }

// AtTarget reports whether To owns the slots.
func (m *Move) AtTarget() bool { return m.Switches%2 == 1 }

// Touches reports whether node is one of the move's two ends.
func (m *Move) Touches(node string) bool { return m.From == node || m.To == node }

// Owner returns the end of the move that owns its slots.
func (m *Move) Owner() string {
	if m.AtTarget() {
		return m.To
	}
	return m.From
}

// Copy returns the other end, the only node on which a migrator may change the slots' keys.
func (m *Move) Copy() string {
	if m.AtTarget() {
		return m.From
	}
	return m.To
}

func (m *Move) enter(phase Phase, at time.Time) {
	m.Phase, m.Since = phase, at
	m.Deadline, m.Progress.Scanned, m.Trouble = time.Time{}, 0, ""
	if phase != Shadowing {
		m.Progress.Due = time.Time{}
	}
	if phase != Cleaning && phase != Done {
		return
	}
	m.Claim = 0
	switch {
	case m.AtTarget():
		m.Outcome = Moved
	case m.Switches > 0:
		m.Outcome = RolledBack
	default:
		m.Outcome = Aborted
	}
}

// Failed reports whether the move or its rollback was given up for a cause other than an operator's cancel.
func (m *Move) Failed() bool { return m.Reason != "" && !m.Cancelled }

func (m *Move) setReason(reason string) {
	m.Reason, m.Cancelled, m.RollbackFailed = reason, false, false
	m.MustStay = strings.HasPrefix(reason, mustStayCode)
}

func (m *Move) setAbortReason(reason string) {
	m.setReason(reason)
	if m.RollingBack() {
		m.Reason, m.RollbackFailed = rollbackFailedPrefix+reason, true
	}
}

// abort leaves the slots with their owner.
func (m *Move) abort(reason string, at time.Time) {
	m.setAbortReason(reason)
	switch {
	case m.RollingBack():
		// Not to cleaning: if the owner's failure is the reason, the copy is all that is left.
		m.Forced, m.Claim = false, 0
		m.enter(Switched, at)
	case m.Phase == Planned:
		m.enter(Done, at) // nothing on the target is this move's to delete
	default:
		m.enter(Cleaning, at)
	}
}

var transferring = []Phase{Planned, Copying, Shadowing, Frozen}

// A step is one kind of record about a move: where it is legal, and where it leads.
type step struct {
	from []Phase
	// to is empty where the phase stays, or depends on the move.
	to Phase
	// claimed steps are for the holder of the claim alone; the others are for anyone.
	claimed bool
}

var ringSteps = map[Kind]step{
	KindClaim:    {from: []Phase{Planned, Copying, Shadowing, Frozen, Cleaning}},
	KindReport:   {from: []Phase{Planned, Copying, Shadowing, Switched, Cleaning}},
	KindCopy:     {from: []Phase{Planned}, to: Copying, claimed: true},
	KindShadow:   {from: []Phase{Copying, Frozen}, to: Shadowing, claimed: true},
	KindSplit:    {from: []Phase{Copying, Shadowing}, claimed: true},
	KindFreeze:   {from: []Phase{Shadowing}, to: Frozen, claimed: true},
	KindSwitch:   {from: []Phase{Frozen}, to: Switched, claimed: true},
	KindRollback: {from: []Phase{Switched}, to: Copying},
	KindAbort:    {from: transferring},
	KindClean:    {from: []Phase{Switched}, to: Cleaning},
	KindFinish:   {from: []Phase{Cleaning}, to: Done, claimed: true},
}

const (
	// OverdueFreeze is the reason that routers and migrators give when they abort a freeze.
	OverdueFreeze = "the freeze outlived its deadline"

	rollbackFailedPrefix = "rollback failed: "
	cancelledPrefix      = "cancelled by "
)

// mustStayCode begins a reason as an error code begins a Redis error. Version 1 has no field for it, and no user's text comes first.
const mustStayCode = "must stay: "

// StayReason returns the reason with which an abort sets [Move.MustStay].
func StayReason(why string) string { return mustStayCode + why }

// ErrStale is the refusal of a record that was written without knowing of a later one.
var ErrStale = errors.New("the move has changed since")

// advance takes a move one step on. The kind of fleet gives the legal steps, and their effects on a copy of the move.
func (s *State) advance(offset int64, r Record, steps map[Kind]step, effects func(before, m *Move, offset int64, r Record) error) error {
	step, known := steps[r.Kind]
	before := s.Move(r.Move)
	switch {
	case !known:
		return fmt.Errorf("%q is not a kind of record for this fleet", r.Kind)
	case before == nil:
		return fmt.Errorf("there is no move %q", r.Move)
	case r.Prev != before.Last, step.claimed && (r.Claim == 0 || r.Claim != before.Claim):
		return fmt.Errorf("move %s: %w", before.ID, ErrStale)
	case !slices.Contains(step.from, before.Phase):
		return fmt.Errorf("move %s is %s, which allows no %s", before.ID, before.Phase, r.Kind)
	}
	m := s.edit(before, offset)
	if err := effects(before, m, offset, r); err != nil {
		return err
	}
	if r.Action == ActionCancel {
		m.Cancelled = true
	}
	if r.Progress != nil {
		m.Progress = *r.Progress
	}
	if step.to != "" {
		m.enter(step.to, r.Time)
	}
	if r.Kind == KindFreeze {
		m.Deadline = r.Deadline
	}
	if (before.Phase == Frozen) != (m.Phase == Frozen) {
		s.Epoch++
	}
	return nil
}

// advanceInRing applies the effects of a ring's step to m, which is a copy of before.
func (s *State) advanceInRing(before, m *Move, offset int64, r Record) error {
	switch r.Kind {
	case KindClaim:
		return s.claim(m, offset, r)
	case KindReport:
		// Reports change nothing that others decide by, so they make no record stale.
		m.Last, m.Trouble = before.Last, r.Reason
	case KindSplit:
		return s.split(m, offset, r)
	case KindFreeze:
		if s.Paused && !m.RollingBack() {
			return ErrPaused
		}
		s.Nodes = slices.Clone(s.Nodes)
		s.Nodes[s.NodeIndex(m.Owner())].Fence = s.Epoch + 1
	case KindSwitch:
		m.Switches, m.Seal, m.Run = m.Switches+1, m.Claim, r.Run
		s.Placement = s.Placement.Assign(m.Slots, m.Owner())
	case KindRollback:
		m.Forced, m.Attempts = r.Forced, 0
		m.setReason(r.Reason)
		if !r.Forced { // a forced one may be all that saves the keys
			return s.checkHome(m.Slots, m.Copy())
		}
	case KindAbort:
		m.abort(r.Reason, r.Time)
	}
	return nil
}

// ErrPaused is the refusal of a step that must wait until the fleet is resumed.
var ErrPaused = errors.New("moves are paused")

// claim starts a transfer over, because only the last holder knew which keys had changed.
func (s *State) claim(m *Move, offset int64, r Record) error {
	if m.Phase == Planned && m.Claim == 0 {
		if s.Paused {
			return ErrPaused
		}
		if r.Limit > 0 && max(s.Transfers(m.From), s.Transfers(m.To)) >= r.Limit {
			return fmt.Errorf("move %s must wait: a node may take part in %d moves at once", m.ID, r.Limit)
		}
	}
	m.Claim, m.Migrator = offset, r.Origin
	if m.Transferring() {
		m.Attempts++
		if m.Phase != Planned {
			m.enter(Copying, r.Time)
		}
	}
	return nil
}

// split makes a move of its own from some of m's slots. With a reason, that move is aborted.
func (s *State) split(m *Move, offset int64, r Record) error {
	if m.RollingBack() || len(r.Slots) == 0 || len(m.Slots.Without(r.Slots)) == 0 || len(r.Slots.Without(m.Slots)) > 0 {
		return fmt.Errorf("slots %s cannot be split from move %s", r.Slots, m.ID)
	}
	if part := s.splitOff(m, r.Slots, offset); r.Reason != "" {
		part.abort(r.Reason, r.Time)
	}
	return nil
}

// splitOff takes some slots from m, and returns the new move that has them.
func (s *State) splitOff(m *Move, slots ring.Ranges, offset int64) *Move {
	part := *m
	part.ID = fmt.Sprintf("%s.%d", m.Plan, 1+len(s.MovesWhere(func(other *Move) bool { return other.Plan == m.Plan })))
	part.Slots, part.Last, part.Progress = slots, offset, Progress{}
	m.Slots = m.Slots.Without(slots)
	s.Moves = append(s.Moves, &part)
	return &part
}

// edit returns a copy of m that has taken its place in s, as changed by the record at offset.
func (s *State) edit(m *Move, offset int64) *Move {
	changed := *m
	changed.Last = offset
	s.Moves = slices.Clone(s.Moves)
	s.Moves[s.moveIndex(m.ID)] = &changed
	return &changed
}
