package clustermove

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// mustWait reports whether the checks hold up a move that has no claim yet, and tells operators why. A claim would
// keep every other move off both its nodes. What else is amiss is for an attempt to find.
func (e *Executor) mustWait(ctx context.Context, move *control.Move) bool {
	j := e.newJob(claims.Claim{MoveID: move.ID}, move)
	j.surveyor.Name = store.ClientPrefix + "-preflight" // no mover's name, since it changes nothing
	j.move.Log = slog.New(slog.DiscardHandler)          // an attempt logs the warnings, once
	defer j.surveyor.Close()
	session, err := j.begin(ctx)
	if err != nil || session.source == nil || session.target == nil {
		return false
	}
	err = session.checkReady(ctx)
	if !errors.Is(err, preflight.ErrWait) {
		return false
	}
	j.withShortTimeout(ctx, func(ctx context.Context) { e.ReportTrouble(ctx, move.ID, err) })
	return true
}

// checkReady fails if the target fails the checks, or a replica keeps a slot's stale copies from being deleted.
func (s *Session) checkReady(ctx context.Context) error {
	found, err := s.inspectEnds(ctx)
	if err != nil {
		return err
	}
	if err := found.Err(); err != nil {
		return err
	}
	returned, err := s.findReturned(ctx, slices.Collect(s.Slots.All()))
	if err != nil || len(returned) == 0 {
		return err
	}
	for _, p := range s.primaries() {
		if err := s.replicated(ctx, p, nil); err != nil {
			return waitsToClear(returned[0], err)
		}
	}
	return nil
}

// heldUp returns a move that could begin if this one ended, which waits for a replica and has no slot open. The log has no
// record by which a move gives up its nodes and goes on later, so it can only end, with the slots that have arrived.
func (j *job) heldUp(move *control.Move, session *Session, cause error) *control.Move {
	state := j.Control.State()
	if move.Phase == control.Cleaning || state.Paused || !errors.Is(cause, preflight.ErrWait) || session == nil || !session.reconciled || session.keepLock {
		return nil
	}
	for _, other := range state.Active() {
		// One with the same target would wait for the same replica.
		if other.Phase == control.Planned && other.Claim == 0 && other.Copy() != move.Copy() && (other.Touches(move.From) || other.Touches(move.To)) {
			return other
		}
	}
	return nil
}
