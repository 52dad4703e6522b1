package control

import (
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// maxActiveMoves bounds the state; a plan that would pass it is refused.
	maxActiveMoves = 4096
	// keptDoneMoves is how many finished moves stay in the state, for people to look at.
	keptDoneMoves = 200
)

// Apply folds the record at offset into s. Every reader of the log computes the same result.
// If the record is refused, the error says why, and the new state differs from s only in Next.
func Apply(s *State, offset int64, r Record) (*State, error) {
	next := s.Skip(offset)
	if err := next.apply(offset, r); err != nil {
		return s.Skip(offset), err
	}
	next.settlePrefixes()
	next.noteRehash(s, r)
	next.noteAction(r)
	next.forgetOldPlans()
	next.index()
	return next, nil
}

// Skip returns s moved past an offset that holds no record to apply.
func (s *State) Skip(offset int64) *State {
	next := *s
	next.Next = offset + 1
	return &next
}

func (s *State) apply(offset int64, r Record) error {
	if r.Kind == KindCreate {
		return s.createWithHashing(r)
	}
	if r.Kind == KindRecover {
		return s.recover(r)
	}
	if !s.Created() {
		return errors.New("the fleet does not exist yet")
	}
	switch r.Kind {
	case KindAdmit:
		return s.admit(offset, r)
	case KindAddNode, KindSetNode, KindReplaceNode, KindRemoveNode:
		return s.changeNode(offset, r)
	case KindNote:
		return nil
	case KindPause, KindResume:
		s.Paused = r.Kind == KindPause
		return nil
	}
	return s.kind.rules().apply(s, offset, r)
}

func (s *State) admit(offset int64, r Record) error {
	if r.Plan == nil || len(r.Plan.Moves) == 0 {
		return errors.New("the plan has no moves")
	}
	plan := *r.Plan
	if err := s.kind.rules().checkMovable(); err != nil {
		return err
	}
	switch {
	case !plainName.MatchString(plan.ID):
		return fmt.Errorf("%q is not a plan id: %s", plan.ID, plainNameRule)
	case slices.ContainsFunc(s.Plans, func(p Plan) bool { return p.ID == plan.ID }):
		return fmt.Errorf("plan %s is approved already", plan.ID)
	case len(s.Active())+len(plan.Moves) > maxActiveMoves:
		return fmt.Errorf("plan %s would make more than %d moves at once", plan.ID, maxActiveMoves)
	}
	busy := s.Busy()
	s.Moves = slices.Clone(s.Moves)
	for i, transfer := range plan.Moves {
		if err := s.checkTransfer(transfer); err != nil {
			return err
		}
		if err := s.checkHome(transfer.Slots, transfer.To); err != nil {
			return err
		}
		if err := s.checkFree(transfer.Slots, busy); err != nil {
			return err
		}
		busy = busy.Union(transfer.Slots)
		s.Moves = append(s.Moves, &Move{
			ID: fmt.Sprintf("%s.%d", plan.ID, i+1), Plan: plan.ID, Transfer: transfer,
			Phase: Planned, Last: offset, Began: r.Time, Since: r.Time,
		})
	}
	plan.Moves, plan.Time = nil, r.Time
	s.Plans = append(slices.Clip(s.Plans), plan)
	return nil
}

func (s *State) checkFree(slots, busy ring.Ranges) error {
	taken := slots.Without(slots.Without(busy))
	if len(taken) == 0 {
		return nil
	}
	slot := taken[0].First
	other := s.MovesWhere(func(m *Move) bool { return m.Active() && m.Slots.Contains(slot) })[0]
	return fmt.Errorf("slot %d is in move %s, which is still %s", slot, other.ID, other.Phase)
}

func (s *State) checkTransfer(t Transfer) error {
	target, known := s.Node(t.To)
	switch {
	case !known:
		return fmt.Errorf("there is no node named %q", t.To)
	case target.Draining:
		return fmt.Errorf("node %s is draining, and takes no slots", t.To)
	case t.From == t.To:
		return fmt.Errorf("slots cannot move from %s to itself", t.To)
	case len(t.Slots) == 0:
		return fmt.Errorf("the move to %s has no slots", t.To)
	}
	for slot := range t.Slots.All() {
		if int(slot) >= s.Space().Len() {
			return fmt.Errorf("there is no slot %d: the last is %d", slot, s.Space().Len()-1)
		}
		if owner := s.Placement.Owner(slot); owner != t.From {
			return fmt.Errorf("slot %d is on %s, not on %q", slot, owner, t.From)
		}
	}
	return nil
}

// forgetOldPlans drops whole finished plans, oldest first, but never the latest of them.
func (s *State) forgetOldPlans() {
	if len(s.Moves) <= keptDoneMoves {
		return
	}
	unfinished := map[string]bool{}
	active := s.Active()
	for _, m := range active {
		unfinished[m.Plan] = true
	}
	for len(s.Moves)-len(active) > keptDoneMoves && len(s.Plans) > len(unfinished)+1 {
		at := slices.IndexFunc(s.Plans, func(p Plan) bool { return !unfinished[p.ID] })
		oldest := s.Plans[at].ID
		s.Plans = slices.Delete(slices.Clone(s.Plans), at, at+1)
		s.Moves = s.MovesWhere(func(m *Move) bool { return m.Plan != oldest })
	}
}

func (s *State) index() {
	s.frozen = s.MovesWhere(func(m *Move) bool { return m.Phase == Frozen })
}
