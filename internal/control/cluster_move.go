package control

import (
	"fmt"
	"slices"
	"time"
)

// In a cluster, slots change their owner one after another while the move is copying, and leave
// no copy behind. So a move has no freeze and no grace period: it ends by saying which slots
// have arrived, and a rollback begins it anew, the other way.
var clusterSteps = map[Kind]step{
	KindClaim:    {from: []Phase{Planned, Copying, Cleaning}},
	KindReport:   {from: []Phase{Planned, Copying, Cleaning}},
	KindCopy:     {from: []Phase{Planned}, to: Copying, claimed: true},
	KindAbort:    {from: []Phase{Planned, Copying}},
	KindFinish:   {from: []Phase{Copying, Cleaning}, claimed: true},
	KindRollback: {from: []Phase{Done}, to: Planned},
}

// InStartedMove reports whether a cluster's node is in a move that has begun. It can be in only one:
// importing slots raises its configEpoch, so if it were also exporting it could win those slots
// back, and their target would delete the migrated keys.
func (s *State) InStartedMove(node string) bool {
	return slices.ContainsFunc(s.Moves, func(m *Move) bool {
		return m.Active() && m.Touches(node) && (m.Claim != 0 || m.Phase != Planned)
	})
}

// advanceInCluster applies the effects of a cluster's step to m, which is a copy of before.
func (s *State) advanceInCluster(before, m *Move, offset int64, r Record) error {
	switch r.Kind {
	case KindClaim:
		if m.Phase == Planned && m.Claim == 0 {
			if s.Paused && !m.RollingBack() {
				return ErrPaused
			}
			if s.InStartedMove(m.From) || s.InStartedMove(m.To) {
				return fmt.Errorf("move %s must wait: a cluster's node takes part in one move at a time", m.ID)
			}
		}
		m.Claim, m.Migrator = offset, r.Origin
	case KindReport:
		m.Last, m.Trouble = before.Last, r.Reason
	case KindAbort:
		m.abortInCluster(r.Reason, r.Time)
	case KindFinish:
		return s.finishInCluster(m, offset, r)
	case KindRollback:
		return s.reverse(m)
	}
	return nil
}

// abortInCluster ends a cluster's move as soon as none of its slots is open.
func (m *Move) abortInCluster(reason string, at time.Time) {
	m.setAbortReason(reason)
	if m.Phase == Planned {
		m.enter(Done, at)
	} else {
		m.enter(Cleaning, at)
	}
}

// finishInCluster ends a move of which r.Slots have arrived. If others have not, they become a move of their own,
// which was aborted for r.Reason.
func (s *State) finishInCluster(m *Move, offset int64, r Record) error {
	if len(r.Slots.Without(m.Slots)) > 0 {
		return fmt.Errorf("slots %s are not all move %s's", r.Slots, m.ID)
	}
	if m.Phase == Copying {
		m.abortInCluster(r.Reason, r.Time)
	}
	if len(r.Slots) == 0 {
		m.enter(Done, r.Time)
		return nil
	}
	if left := m.Slots.Without(r.Slots); len(left) > 0 {
		s.splitOff(m, left, offset).enter(Done, r.Time)
	}
	m.Switches++
	m.setReason("")
	m.enter(Done, r.Time)
	s.Placement, s.Placed, s.Epoch = s.Placement.Assign(m.Slots, m.Owner()), offset, s.Epoch+1
	return nil
}

func (s *State) reverse(m *Move) error {
	if m.Outcome != Moved {
		return fmt.Errorf("move %s was %s, and has nothing to undo", m.ID, m.Outcome)
	}
	if err := s.checkTransfer(Transfer{From: m.To, To: m.From, Slots: m.Slots}); err != nil {
		return fmt.Errorf("move %s cannot be undone: %w", m.ID, err)
	}
	if err := s.checkFree(m.Slots, s.Busy()); err != nil {
		return err
	}
	m.Outcome, m.Progress = "", Progress{}
	m.setReason("")
	return nil
}
