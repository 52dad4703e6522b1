package ringmove

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
)

// transfer takes moves away from their owner, from the claim to the switch.
func (e *Executor) transfer(ctx context.Context, owner string, moves []*control.Move, release, endScan func()) {
	j := e.newJob()
	defer j.close()
	j.reverse, j.endScan = moves[0].RollingBack(), endScan
	for _, move := range moves {
		// Before the claim, so that waiting uses up no attempt. A freeze is ended first: clients wait for that.
		if move.Phase != control.Frozen && j.mustWait(ctx, move) {
			continue
		}
		if c, ok := e.claimTransfer(ctx, move); ok {
			j.addTask(c, move.Slots).mayWrite = move.Phase != control.Planned
		}
	}
	release()
	j.monitored = time.Time{} // it looks again before the first freeze
	if len(j.tasks) == 0 {
		return
	}
	err := j.prepare(ctx, owner)
	if err == nil {
		err = j.copy(ctx)
	}
	if err == nil {
		err = j.shadowAndSwitch(ctx)
	}
	j.fail(ctx, err)
}

// claimTransfer begins another attempt at a move, or aborts it if there have been enough.
func (e *Executor) claimTransfer(ctx context.Context, move *control.Move) (claims.Claim, bool) {
	if move.Attempts >= maxAttempts {
		reason := fmt.Sprintf("gave up after %d attempts", move.Attempts)
		if move.Trouble != "" {
			reason += ": " + move.Trouble
		}
		e.Abort(ctx, move, reason)
		return claims.Claim{}, false
	}
	c, err := e.Acquire(ctx, move)
	if err != nil {
		e.RetryAfter(move.ID, claims.FirstRetry)
	}
	return c, err == nil
}

// prepare checks the nodes and grants the claims' tokens. It subscribes to the owner's changes before
// anything is read, so that no change falls between a scan and the mirror.
func (j *job) prepare(ctx context.Context, owner string) (err error) {
	j.owner, err = j.connect(ctx, owner)
	if err != nil {
		return err
	}
	if err := j.excludeOtherLogs(ctx); err != nil {
		return err
	}
	err = j.forEachTask(ctx, func(task *moveTask) error {
		move, err := j.Claimed(task.Claim)
		if err != nil {
			return err
		}
		task.copy, err = j.connect(ctx, move.Copy())
		if err != nil {
			return err
		}
		if err := j.checkPair(ctx, j.owner, task.copy); err != nil {
			return err
		}
		if err := j.checkTask(ctx, task); err != nil {
			return err
		}
		if j.reverse {
			if err := j.checkSeal(ctx, j.owner, move); err != nil {
				return err
			}
		}
		return j.grantToken(ctx, task.Claim, j.owner, task.copy)
	})
	if err != nil {
		return err
	}
	j.watcher, err = j.Nodes.Watch(ctx, j.owner.addr, j.inSlots(j.allSlots()))
	return err
}

// copyNodes returns the nodes that the tasks copy to.
func (j *job) copyNodes() []*node {
	return slices.DeleteFunc(slices.Clone(j.nodes), func(n *node) bool {
		return !slices.ContainsFunc(j.tasks, func(task *moveTask) bool { return task.copy == n })
	})
}

// copy makes each task's slots on its target what they are on the owner.
func (j *job) copy(ctx context.Context) error {
	// What a target has of a begun move is from an earlier attempt, and is brought up to date or
	// deleted. What it has of a new one is somebody's data.
	for _, target := range j.copyNodes() {
		if err := j.revokeEnded(ctx, target); err != nil {
			return err
		}
		err := j.scan(ctx, target, progressSpan{}, func(task *moveTask, keys []string) (copyStats, error) {
			if task.mayWrite {
				return j.syncLasting(ctx, task, keys)
			}
			return copyStats{}, j.checkUnused(ctx, task, keys)
		})
		if err != nil {
			return err
		}
	}
	err := j.forEachTask(ctx, func(task *moveTask) error {
		if task.mayWrite {
			return nil
		}
		if err := j.advance(ctx, task, control.KindCopy); err != nil {
			return err
		}
		task.mayWrite = true
		return j.leavePinned(ctx, task)
	})
	if err != nil {
		return err
	}
	j.passBegan = j.Clock.Now()
	return j.scan(ctx, j.owner, progressSpan{0, 1}, func(task *moveTask, keys []string) (copyStats, error) {
		copied, err := j.copyPage(ctx, task, keys, nil)
		task.evictedAtCopy = task.copy.evicted
		task.progress.Keys += int64(copied.keys)
		task.progress.Bytes += int64(copied.bytes)
		return copied, err
	})
}
