package migrator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

// stuckAfter is how long every pending move may be held up, with nothing new on the log, before a job fails.
const stuckAfter = time.Minute

// awaitIdle returns when no move is pending, or none can go on. The error names those that
// failed; one that an operator cancelled or paused has not.
func (s *Stage) awaitIdle(ctx context.Context) error {
	var failures []error
	state, err := s.env.Control.Sync(ctx)
	if err != nil {
		return err
	}
	for before, changed := state, time.Now(); ctx.Err() == nil; {
		for _, move := range state.Moves {
			// One that is split off may be done in its first record.
			if was := before.Move(move.ID); !move.Active() && move.Failed() && (was == nil || was.Active()) {
				failures = append(failures, fmt.Errorf("move %s failed: %s", move.ID, move.Reason))
			}
		}
		before = state
		workable := state.Pending()
		if len(workable) == 0 {
			s.env.Log.Info("no move is pending", "paused", len(state.Active()))
			return errors.Join(failures...)
		}
		if time.Since(changed) > stuckAfter && !slices.ContainsFunc(workable, s.progressing) {
			return errors.Join(append(failures, fmt.Errorf("move %s is stuck: %s", workable[0].ID, workable[0].Trouble))...)
		}
		if next := s.env.Control.Wait(ctx, state, time.Second); next != state {
			state, changed = next, time.Now()
		}
	}
	// Not the context's error, which would pass for a clean stop.
	return fmt.Errorf("stopped with %d moves pending", len(state.Active()))
}

// progressing is true throughout a grace period, which ends by itself whatever is amiss in it.
func (s *Stage) progressing(m *control.Move) bool {
	return m.Trouble == "" || m.Phase == control.Switched && time.Since(m.Since) < s.cfg.Grace+stuckAfter
}
