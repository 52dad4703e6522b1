package clustermove

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// actionConflict is in the history of a move that has kept both values of a key.
const actionConflict = "conflict"

// conflict aborts the move before a value is set aside, so that the reason outlives this migrator.
// The next claim finishes the open slots.
func (j *job) conflict(ctx context.Context, reason string) error {
	move, err := j.Claimed(j.Claim)
	if err != nil || hadConflict(j.Control.State(), move) {
		return err
	}
	r := move.Abort(reason)
	if j.move.Ending {
		r = control.Record{Kind: control.KindNote, Move: move.ID, Reason: reason}
	}
	r.Action = actionConflict
	if _, err := j.Append(ctx, r); err != nil {
		return err
	}
	j.Log.Warn("a key is on both ends", "id", move.ID, "reason", reason)
	_, err = j.Claimed(j.Claim)
	return err
}

// hadConflict looks no further back than the move's abort, since its rollback has the same id.
func hadConflict(state *control.State, move *control.Move) bool {
	return move.Phase == control.Cleaning && slices.ContainsFunc(state.Actions, func(a control.Action) bool {
		return a.Action == actionConflict && a.Subject == move.ID && !a.Time.Before(move.Since)
	})
}

// finish records which slots have arrived.
func (j *job) finish(ctx context.Context, session *Session, move *control.Move) error {
	arrived := session.Arrived
	// A move of which every slot has arrived keeps no reason. So one that must fail leaves its last
	// slot out, and the placement learns of that as of anyone else's reshard.
	mustFail := hadConflict(j.Control.State(), move) || session.beforeRejection != nil
	if mustFail && len(move.Slots.Without(arrived)) == 0 {
		last := arrived[len(arrived)-1].Last
		arrived = arrived.Without(ring.Ranges{{First: last, Last: last}})
	}
	state, err := j.Step(ctx, j.Claim, control.KindFinish, func(r *control.Record) {
		r.Slots, r.Reason, r.Progress = arrived, cmp.Or(j.move.Stopped, j.move.Refusal), &j.progress
	})
	if err != nil {
		return err
	}
	j.Meter.Finished(state.Move(move.ID))
	if len(arrived) > 0 || move.Switches == 0 { // a rollback that has moved nothing can be run again
		marking, cancel := j.Clock.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		session.markEnded(marking, j.ended)
	}
	return nil
}
