package ringmove

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// clean deletes the copies that ended moves have on a node, and finishes the moves.
func (e *Executor) clean(ctx context.Context, holder string, moves []*control.Move) {
	j := e.newJob()
	defer j.close()
	err := j.deleteCopies(ctx, holder, moves)
	for _, move := range moves {
		if err != nil && !errors.Is(err, claims.ErrLost) {
			e.ReportTrouble(ctx, move.ID, fmt.Errorf("cannot delete the copy: %w", err))
		}
		e.RetryAfter(move.ID, ownerRetry)
	}
}

func (j *job) deleteCopies(ctx context.Context, holder string, moves []*control.Move) error {
	// Before any claim, so that a node that stays down does not fill the log.
	n, err := j.connect(ctx, holder)
	if err != nil {
		return err
	}
	if n.initial.Replica {
		return fmt.Errorf("node %s %w", holder, n.initial.CheckStandalone())
	}
	if err := j.checkDeletable(ctx, n); err != nil {
		return err
	}
	// A forced rollback could not fence an owner that did not answer, and that may only have hung.
	if slices.ContainsFunc(moves, func(m *control.Move) bool { return m.Forced }) {
		if err := j.fence(ctx, n, j.Control.State()); err != nil {
			return err
		}
	}
	for _, move := range moves {
		c, err := j.Acquire(ctx, move)
		if err == nil {
			err = j.grantToken(ctx, c, n)
		}
		if err != nil && !control.Refused(err) {
			return err
		} else if err == nil {
			j.addTask(c, move.Slots)
		}
	}
	for cursor, more := uint64(0), len(j.tasks) > 0; more; more = cursor != 0 {
		var keys []string
		keys, cursor, err = n.Scan(ctx, cursor, maxPageKeys)
		if err != nil {
			return err
		}
		for _, task := range j.tasks {
			if err := j.deleteKeys(ctx, task.Claim, n, j.keysOf(task, keys)); err != nil {
				return err
			}
		}
	}
	if err := j.checkDeletable(ctx, n); err != nil {
		return err
	}
	if err := j.awaitDeletions(ctx, n); err != nil {
		return err
	}
	if err := j.confirmPrimaries(ctx, n); err != nil { // its successor may still have the copy
		return err
	}
	for _, task := range slices.Clone(j.tasks) {
		if err := j.finish(ctx, task, n); err != nil {
			return err
		}
	}
	return nil
}

// deleteKeys leaves the keys that are pinned, which are a script's.
func (e *Executor) deleteKeys(ctx context.Context, c claims.Claim, n *node, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	deletions := make([]store.Entry, len(keys))
	for i, key := range keys {
		deletions[i].Key = key
	}
	err := e.withToken(ctx, c, n, func() error { return n.Write(ctx, c.Token, deletions) })
	if !errors.As(err, &store.RestoreError{}) {
		return err
	}
	return nil
}

// finish takes the move's tokens off its nodes and frees its slots.
func (j *job) finish(ctx context.Context, task *moveTask, holder *node) error {
	move, err := j.Claimed(task.Claim)
	if err != nil {
		return err
	}
	ended := func(id string) bool { return id == task.MoveID }
	if err := j.revoke(ctx, holder, ended); err != nil {
		return err
	}
	// Tokens on the owner let nobody write, so one that is down can be tidied later.
	if owner, err := j.connect(ctx, move.Owner()); err == nil {
		_ = j.revoke(ctx, owner, ended)
	}
	state, err := j.Step(ctx, task.Claim, control.KindFinish, nil)
	if err != nil {
		return err
	}
	if done := state.Move(task.MoveID); done != nil {
		j.Meter.Finished(done)
	}
	return nil
}
