package operate

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Move plans the moves that bring slots to a node. It returns the plan's id, which is empty if
// they are there already.
func (o Operator) Move(ctx context.Context, slots ring.Ranges, to string) (string, error) {
	state, err := o.latest(ctx)
	if err != nil {
		return "", err
	}
	target, err := nodeNamed(state, to)
	if err != nil {
		return "", err
	}
	to = target.Name
	if last := state.Space().Len() - 1; len(slots) == 0 || int(slots[len(slots)-1].Last) > last {
		return "", refusef("slots %q: the fleet's are 0-%d", slots, last)
	}
	for _, move := range state.MovesWhere((*control.Move).Transferring) {
		// They are on the node, but on their way out.
		if move.Owner() == to && slots.Without(move.Slots).Len() < slots.Len() {
			return "", refusef("some of these slots are in move %s, which is still %s", move.ID, move.Phase)
		}
	}
	plan := o.plan("asked for by hand", state.TransfersOf(slots, func(ring.Slot) string { return to }))
	if plan == nil {
		return "", nil
	}
	if err := o.CheckMoves(ctx, state, plan.Moves); err != nil {
		return "", err
	}
	_, err = o.append(ctx, control.Admit(*plan))
	return plan.ID, err
}

// MovesOf returns the move with the given id, or the moves of the plan with it.
func MovesOf(state *control.State, id string) ([]*control.Move, error) {
	moves := state.MovesWhere(func(m *control.Move) bool { return m.ID == id || m.Plan == id })
	if len(moves) == 0 {
		return nil, fmt.Errorf("%w plan or move %q: `foreshard plans` lists them", ErrUnknown, id)
	}
	return moves, nil
}

// Cancel aborts those moves of id that have not switched, and returns their ids.
func (o Operator) Cancel(ctx context.Context, id string) ([]string, error) {
	return o.forEachMove(ctx, id, func(m *control.Move) (control.Record, error) {
		switch {
		case m.Transferring():
			return m.Cancel(o.Origin), nil
		case m.Phase == control.Switched && m.AtTarget():
			return control.Record{}, refusef("move %[1]s has switched: `foreshard rollback %[1]s` undoes it", m.ID)
		}
		return control.Record{}, refusef("move %s has ended", m.ID)
	})
}

// Rollback rolls back those moves of id that are in their grace period, and returns their ids.
// Where the owner is dead or has lost its data, a forced one returns to the copy as it is.
// In a cluster a rollback is a move back, of any move that has ended.
func (o Operator) Rollback(ctx context.Context, id string, forced bool) ([]string, error) {
	if o.Control.State().Kind() == control.Cluster {
		if _, err := o.latest(ctx); err != nil {
			return nil, err
		}
		return o.forEachMove(ctx, id, clusterRollback)
	}
	return o.forEachMove(ctx, id, func(m *control.Move) (control.Record, error) {
		r := m.Step(control.KindRollback)
		r.Forced = forced
		switch {
		case m.Phase == control.Switched && (m.AtTarget() || forced && m.Trouble != ""):
			return r, nil
		case m.RollingBack() || m.Switches > 0 && !m.AtTarget():
			return r, refusef("move %s is being rolled back, or has been", m.ID)
		case m.Transferring():
			return r, refusef("move %[1]s has not switched: `foreshard cancel %[1]s` stops it", m.ID)
		case m.Outcome == control.Aborted:
			return r, refusef("move %s was aborted, and its slots are still on %s", m.ID, m.From)
		}
		return r, refusef("the grace period of move %s is over: `foreshard move` takes its slots back to %s", m.ID, m.From)
	})
}

// Finish ends the grace period of id's moves at once, whatever state their owner is in, and returns their ids.
func (o Operator) Finish(ctx context.Context, id string) ([]string, error) {
	return o.forEachMove(ctx, id, func(m *control.Move) (control.Record, error) {
		if m.Phase != control.Switched {
			return control.Record{}, refusef("move %s is %s, and not in its grace period", m.ID, m.Phase)
		}
		return m.Step(control.KindClean), nil
	})
}

// forEachMove appends decide's record for every move of id that has one. It fails only if none has.
func (o Operator) forEachMove(ctx context.Context, id string, decide func(*control.Move) (control.Record, error)) (changed []string, err error) {
	state, err := o.Control.Sync(ctx)
	if err != nil {
		return nil, err
	}
	var refusal error
	// A migrator may advance or split the moves meanwhile, so each is looked at in the latest state.
	for handled := map[string]bool{}; ; {
		moves, err := MovesOf(state, id)
		if err != nil {
			return changed, err
		}
		for len(moves) > 0 && handled[moves[0].ID] {
			moves = moves[1:]
		}
		if len(moves) == 0 {
			break
		}
		move := moves[0]
		r, err := decide(move)
		if err == nil {
			state, err = o.append(ctx, r)
			if errors.Is(err, control.ErrStale) {
				continue
			}
		}
		handled[move.ID] = true
		switch {
		case err == nil:
			changed = append(changed, move.ID)
		case !control.Refused(err):
			return changed, err
		case refusal == nil:
			refusal = err
		}
	}
	if len(changed) == 0 {
		return nil, refusal
	}
	return changed, nil
}
