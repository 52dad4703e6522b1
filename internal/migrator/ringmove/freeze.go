package ringmove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxRounds is how often the mirror tries to catch up before a slot is left behind.
const maxRounds = 10

// shadowAndSwitch takes complete copies through their checks, and then switches one move at a
// time, so that each freeze is short.
func (j *job) shadowAndSwitch(ctx context.Context) error {
	atLeast := j.Config.Shadow
	if j.reverse {
		atLeast = 0
	}
	err := j.shadow(ctx, atLeast)
	for err == nil {
		if err = j.mirrorFor(ctx, 0); err != nil || len(j.tasks) == 0 {
			break
		}
		now := j.Clock.Now()
		at := slices.IndexFunc(j.tasks, func(task *moveTask) bool { return !now.Before(task.nextCheck) })
		if at < 0 {
			j.endScan()
			err = j.mirrorFor(ctx, mirrorEvery)
			continue
		}
		task := j.tasks[at]
		failed := j.checkBeforeFreeze(ctx, task)
		if errors.Is(failed, preflight.ErrWait) {
			j.ReportTrouble(ctx, task.MoveID, failed)
			task.nextCheck = j.Clock.Now().Add(ownerRetry)
			continue
		}
		if failed == nil && !j.refreshed && task.hasAged() {
			err = j.refreshCopies(ctx)
			continue
		}
		if failed == nil {
			failed = j.cutOver(ctx, task)
		}
		if errors.Is(failed, control.ErrPaused) || errors.Is(failed, errThawed) {
			continue
		}
		if failed != nil {
			j.failAttempt(ctx, task.Claim, failed)
		}
		j.removeTask(task)
	}
	return err
}

func (j *job) cutOver(ctx context.Context, task *moveTask) error {
	if err := j.catchUp(ctx, task); err != nil {
		return err
	}
	if err := j.fitUnannouncedKeys(ctx, task); err != nil {
		return err
	}
	// The new owner's changes are followed from before it can have any.
	back, err := j.Nodes.Watch(ctx, task.copy.addr, j.inSlots(task.slots))
	if err != nil {
		return err
	}
	switched, err := j.freezeAndSwitch(ctx, task.Claim, task.copy, func(ctx context.Context, frozen *control.State) error {
		if err := j.fence(ctx, j.owner, frozen); err != nil {
			return fmt.Errorf("fencing node %s: %w", j.owner.name, err)
		}
		if err := j.finalCopy(ctx, task); err != nil {
			return err
		}
		if move, err := j.Claimed(task.Claim); err != nil || move.Phase != control.Frozen {
			return cmp.Or(err, errThawed)
		}
		if err := j.confirmPrimaries(ctx, j.owner, task.copy); err != nil {
			return err
		}
		if err := j.seal(ctx, task.Claim, j.owner); err != nil || j.owner.lost != store.EvictsAny {
			return err
		}
		// The owner may have been given its token again after a flush. Only the watcher can tell that from an eviction.
		return j.collectAll(ctx, task)
	})
	if err != nil {
		back.Close()
		return err
	}
	watch := &reverseWatch{task.Claim, back, task.copy.firstProfile, task.copy.lost != store.EvictsNothing}
	j.Start([]*control.Move{switched}, func(func()) { j.grace(ctx, task.MoveID, watch) })
	return nil
}

// freezeAndSwitch holds a move's slots while finalize makes the copy final, and then hands them over.
func (e *Executor) freezeAndSwitch(
	ctx context.Context, c claims.Claim, newOwner *node, finalize func(context.Context, *control.State) error,
) (*control.Move, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// Clients are waiting, so a migrator that is told to stop finishes this first.
	ctx = context.WithoutCancel(ctx)
	began := e.Clock.Now()
	frozen, err := e.Step(ctx, c, control.KindFreeze, func(r *control.Record) { r.Deadline = began.Add(e.Config.FreezeTimeout).UTC() })
	if err != nil {
		return nil, err
	}
	defer func() { e.Meter.Froze(e.Clock.Now().Sub(began)) }()
	if err := finalize(ctx, frozen); err != nil {
		return nil, err
	}
	if err := cmp.Or(e.seal(ctx, c, newOwner), e.checkNewOwner(ctx, newOwner)); err != nil {
		return nil, fmt.Errorf("node %s: %w", newOwner.name, err)
	}
	switched, err := e.Step(ctx, c, control.KindSwitch, func(r *control.Record) { r.Run = newOwner.initial.RunID })
	if err != nil {
		return nil, err
	}
	// From here on no log without the switch may be used. Failing this, maintenance and cleaning record it.
	_ = e.recordOwnership(ctx, newOwner)
	return switched.Move(c.MoveID), nil
}

// seal marks the node's keys as whole, and then makes sure that they were: a flush would have taken the token.
func (e *Executor) seal(ctx context.Context, c claims.Claim, n *node) error {
	move, err := e.Claimed(c)
	if err != nil {
		return err
	}
	seal := store.Seal(e.Control.State().FleetID, c.MoveID, c.Offset, move.Switches+1)
	if err := n.Grant(ctx, seal); err != nil {
		return err
	}
	return e.checkToken(ctx, c, n)
}

// checkNewOwner is the last check of a node before it is handed the slots.
func (e *Executor) checkNewOwner(ctx context.Context, newOwner *node) error {
	if err := e.refreshStats(ctx, newOwner); err != nil {
		return err
	}
	if err := newOwner.latest.CheckStandalone(); err != nil {
		return permanentError{err}
	}
	if newOwner.refuses {
		return fmt.Errorf("it is %w, and finds no keys to evict", store.ErrFull)
	}
	return newOwner.checkEvictions()
}

// finalCopy runs behind the fence, where the owner's keys no longer change.
func (j *job) finalCopy(ctx context.Context, task *moveTask) error {
	if err := j.leavePinned(ctx, task); err != nil {
		return err
	}
	if err := j.collectAll(ctx, task); err != nil {
		return err
	}
	if _, err := j.mirrorPending(ctx, task); err != nil {
		return err
	}
	unannounced := slices.Sorted(maps.Keys(task.unannounced))
	if _, err := j.syncKeys(ctx, task, unannounced); err != nil {
		return err
	}
	wrong, _, err := j.mismatches(ctx, task, j.keysOf(task, unannounced), true)
	if len(wrong) > 0 {
		j.Meter.Mismatch()
		return j.leaveMismatched(ctx, task, wrong)
	}
	return err
}

// catchUp mirrors in rounds, each of what changed during the one before, until one is small
// enough for a freeze.
func (j *job) catchUp(ctx context.Context, task *moveTask) error {
	for round := 1; ; round++ {
		if err := j.collectAll(ctx, task); err != nil {
			return err
		}
		copied, err := j.mirrorPending(ctx, task)
		switch cost, limit := copied.cost(), j.Config.FreezeBytes; {
		case err != nil:
			return err
		case cost <= limit/16, cost <= limit && round >= maxRounds/2:
			return nil
		case round < maxRounds:
			continue
		case !task.slots.Contains(j.slotOf(copied.largest.Key)):
			continue // its slot was left in this round
		case copied.largest.Size() < cost/16:
			return fmt.Errorf("node %s: %w", j.owner.name, store.ErrBacklog)
		}
		why := fmt.Errorf("key %.200q (%d bytes) changes faster than it can be copied within --freeze-bytes",
			j.KeyName(copied.largest.Key), copied.largest.Size())
		if err := j.leaveSlots(ctx, task, []string{copied.largest.Key}, why); err != nil {
			return err
		}
		round = 0
	}
}

// fitUnannouncedKeys cuts the task down to the slots whose streams one freeze can copy. The others go on as
// a move of their own, with a freeze of their own.
func (j *job) fitUnannouncedKeys(ctx context.Context, task *moveTask) error {
	costs, heaviest := map[ring.Slot]int{}, map[ring.Slot]string{}
	for _, key := range slices.Sorted(maps.Keys(task.unannounced)) {
		slot := j.slotOf(key)
		if costs[slot] == 0 || task.unannounced[key] > task.unannounced[heaviest[slot]] {
			heaviest[slot] = key
		}
		costs[slot] += task.unannounced[key]
	}
	total := 0
	for _, slot := range slices.Sorted(maps.Keys(costs)) {
		if costs[slot] > j.Config.FreezeBytes {
			why := fmt.Errorf("the streams and other keys of slot %d that change unannounced, such as %.200q, take %d bytes, more than --freeze-bytes",
				slot, j.KeyName(heaviest[slot]), costs[slot])
			if err := j.leaveSlots(ctx, task, []string{heaviest[slot]}, why); err != nil {
				return err
			}
			continue
		}
		total += costs[slot]
		if total > j.Config.FreezeBytes {
			return j.splitOffTask(ctx, task, task.slots.Without(ring.Ranges{{First: 0, Last: slot - 1}}))
		}
	}
	return nil
}

// splitOffTask hands some of the task's slots to a new task.
func (j *job) splitOffTask(ctx context.Context, task *moveTask, slots ring.Ranges) error {
	if j.reverse {
		return permanentf("its streams have grown past --freeze-bytes: `foreshard move` can take the slots back in parts")
	}
	unannounced, pending := maps.Clone(task.unannounced), task.pending
	part, err := j.split(ctx, task, slots, "")
	if err != nil {
		return err
	}
	later := j.addTask(claims.ClaimOf(j.Control.State().FleetID, part), slots)
	maps.DeleteFunc(unannounced, func(key string, _ int) bool { return !slots.Contains(j.slotOf(key)) })
	later.filter = task.filter
	later.copy, later.mayWrite, later.unannounced, later.pending = task.copy, true, unannounced, j.keysOf(later, pending)
	if err := j.grantSplitTask(ctx, later, task); err != nil {
		j.failAttempt(ctx, later.Claim, err)
		j.removeTask(later)
	}
	return nil
}

// grantSplitTask grants the token of a task that was split from another, whose token then proves that the copy has
// not been flushed since it was verified.
func (j *job) grantSplitTask(ctx context.Context, part, whole *moveTask) error {
	if err := j.grantToken(ctx, part.Claim, j.owner, part.copy); err != nil {
		return err
	}
	for _, n := range []*node{j.owner, part.copy} {
		if err := j.checkToken(ctx, whole.Claim, n); err != nil {
			return err
		}
	}
	return nil
}
