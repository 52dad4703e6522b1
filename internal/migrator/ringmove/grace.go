package ringmove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// ownerRetry is how often an owner that fails is checked again.
const ownerRetry = time.Second

// A reverseWatch follows the new owner's changes from before the switch. Only the migrator that
// made the switch has one.
type reverseWatch struct {
	claim   claims.Claim
	watcher store.Watcher
	// profile is the new owner's from before the copy.
	profile store.Profile
	// lacksKeys is set if the new owner may lack keys that the former one has.
	lacksKeys bool
}

// An ownerHistory is what a grace period remembers from one look at the owner to the next.
type ownerHistory struct {
	first store.Profile
	goal  replicaGoal
}

// grace runs a switched move's grace period, until its cleaning or its rollback.
func (e *Executor) grace(ctx context.Context, id string, t *reverseWatch) {
	unmirrored := errors.New("changes since the switch were not followed")
	var history ownerHistory
	if t != nil {
		history.first = t.profile
		unmirrored = e.mirrorBack(ctx, t, &history)
		if errors.Is(unmirrored, claims.ErrLost) {
			return
		}
	}
	var nextLook time.Time
	for state := e.Control.State(); ctx.Err() == nil; state = e.Control.Wait(ctx, state, claims.PollInterval) {
		move := state.Move(id)
		if move == nil || move.Phase != control.Switched || !e.Serves(state.NodeIndex(move.From)) {
			return
		}
		if e.Clock.Now().Before(nextLook) {
			continue
		}
		err := e.checkOwner(ctx, move, &history)
		if err == nil && unmirrored != nil && !e.graceIsOver(move) {
			err = fmt.Errorf("the copy is no longer mirrored, so a rollback would copy again: %w", unmirrored)
		}
		if err != nil && !control.Refused(err) {
			e.ReportTrouble(ctx, id, err)
		}
		nextLook = e.Clock.Now().Add(min(ownerRetry, max(e.Config.Grace, claims.PollInterval)))
	}
}

// graceIsOver is never true while the fleet is paused, and at once after a rollback.
func (e *Executor) graceIsOver(move *control.Move) bool {
	return !move.AtTarget() || !e.Control.State().Paused && e.Clock.Now().Sub(move.Since) >= e.Config.Grace
}

// checkOwner gives up the copy when its time is over, but not while it may be the only one, or would be after a failover.
func (e *Executor) checkOwner(ctx context.Context, move *control.Move, history *ownerHistory) error {
	owner, err := e.open(ctx, move.Owner())
	if err != nil {
		return fmt.Errorf("the copy on %s is kept until the owner answers: %w", move.Copy(), err)
	}
	defer owner.Close()
	if err := e.checkSeal(ctx, owner, move); err != nil {
		if errors.As(err, &permanentError{}) && e.rollBackIfEmpty(ctx, owner, move) {
			return nil
		}
		return err
	}
	if !e.graceIsOver(move) {
		return nil
	}
	owner.firstProfile = history.first
	if err := e.checkReplicated(ctx, owner, move.ID, &history.goal); err != nil {
		return fmt.Errorf("the copy on %s is kept until the owner's replicas have the keys, or until `foreshard finish %s`: %w", move.Copy(), move.ID, err)
	}
	if err := cmp.Or(e.checkOldCopyUnused(ctx, move), e.confirmPrimaries(ctx, owner)); err != nil {
		return err
	}
	_, err = e.Append(ctx, move.Step(control.KindClean))
	return err
}

// mirrorBack keeps the former owner up to date until the grace period is over and the owner's replicas
// have the keys. If a rollback is asked for, the copy is there already, and only has to be verified.
// A former owner that runs full keeps only what it cannot evict, so a rollback to it copies again.
func (e *Executor) mirrorBack(ctx context.Context, t *reverseWatch, history *ownerHistory) error {
	j := e.newJob()
	j.watcher, j.reverse = t.watcher, true
	defer j.close()
	move, err := e.Claimed(t.claim)
	var nextLook time.Time
	needed := func() bool {
		if !e.graceIsOver(move) || e.Clock.Now().Before(nextLook) {
			return true
		}
		err := e.checkOwner(ctx, move, history)
		if !errors.Is(err, preflight.ErrWait) {
			return false
		}
		e.ReportTrouble(ctx, move.ID, err)
		nextLook = e.Clock.Now().Add(ownerRetry)
		return true
	}
	if err != nil || move.Phase == control.Switched && !needed() {
		return err
	}
	task := j.addTask(t.claim, move.Slots)
	task.mayWrite, task.progress = true, move.Progress
	j.owner, err = j.connect(ctx, move.Owner())
	if err != nil {
		return err
	}
	task.copy, err = j.connect(ctx, move.Copy())
	if err != nil {
		return err
	}
	for cursor, pruned := uint64(0), false; move.Phase == control.Switched && needed(); {
		began := e.Clock.Now()
		if err := j.collect(); err != nil {
			return err
		}
		changed := task.pending
		task.pending = nil
		if _, err := j.syncLasting(ctx, task, changed); err != nil {
			return err
		}
		if !pruned && (t.lacksKeys || j.owner.runsFull() || task.copy.runsFull()) {
			cursor, err = j.prune(ctx, task, cursor)
			if err != nil {
				return err
			}
			pruned = cursor == 0
		}
		// A fifth of the time at most, so that a large key which keeps changing does not block both nodes.
		e.Clock.Sleep(ctx, min(max(mirrorEvery, 4*e.Clock.Now().Sub(began)), ownerRetry))
		if ctx.Err() != nil {
			return ctx.Err()
		}
		move, err = e.Claimed(t.claim)
		if err != nil {
			return err
		}
	}
	if move.RollingBack() && !move.Forced && task.copy.lost == store.EvictsNothing {
		err := j.checkSeal(ctx, j.owner, move)
		if err == nil {
			err = j.checkTask(ctx, task)
		}
		if err == nil {
			err = j.shadowAndSwitch(ctx)
		}
		j.fail(ctx, err)
		return claims.ErrLost
	}
	return nil
}

// prune deletes from a page of the former owner's keys those that a forced rollback must not bring back: what it
// could evict, if it runs full, and what the owner lacks. The owner announces no DEL of a key that it was never given.
func (j *job) prune(ctx context.Context, task *moveTask, cursor uint64) (next uint64, err error) {
	keys, next, err := task.copy.Scan(ctx, cursor, maxPageKeys)
	if err != nil {
		return 0, fmt.Errorf("node %s: %w", task.copy.name, err)
	}
	evictable := store.EvictsNothing
	if task.copy.runsFull() {
		evictable = task.copy.evictable()
	}
	_, err = j.dropEvictable(ctx, task, j.owner, evictable, j.keysOf(task, keys))
	return next, err
}
