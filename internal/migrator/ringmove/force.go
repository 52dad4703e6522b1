package ringmove

import (
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// rollBackIfEmpty forces a rollback from an owner that has restarted with none of a move's keys, and
// reports whether it did. Routers have sent it no command for them since, so nothing is lost
// that was not already. Where it has some, only an operator can say which node's are better.
// A replica that Sentinel has promoted without the seal has only what the copy had before the switch.
// Between two caches that may evict any key there is no such choice, since the slots begin empty.
func (e *Executor) rollBackIfEmpty(ctx context.Context, owner *node, move *control.Move) bool {
	if owner.initial.RunID == move.Run {
		return false
	}
	former, err := e.open(ctx, move.Copy())
	if err != nil {
		return false
	}
	defer former.Close()
	if sealed, _ := e.sealed(ctx, former, move); !sealed && !former.evictsOwnKeys() {
		return false
	}
	bothEvictAny := former.evictsOwnKeys() && owner.evictable() == store.EvictsAny
	// An owner that evicts its seal may have been sent commands since it restarted.
	if !bothEvictAny && (owner.evictsOwnKeys() || !e.hasSentinels(owner.name) && e.mayHaveKeys(ctx, owner, move)) {
		return false
	}
	e.Log.Warn("returning to the copy, because the new owner has lost its keys", "id", move.ID, "node", owner.name)
	r := move.Step(control.KindRollback)
	r.Forced, r.Reason = true, "node "+owner.name+" restarted without its keys"
	if e.hasSentinels(owner.name) {
		r.Reason = "node " + owner.name + " failed over or restarted without all its keys"
	}
	_, err = e.Append(ctx, r)
	return err == nil
}

func (e *Executor) mayHaveKeys(ctx context.Context, n *node, move *control.Move) bool {
	within := e.newJob().inSlots(move.Slots)
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		keys, next, err := n.Scan(ctx, cursor, maxPageKeys)
		if err != nil || slices.ContainsFunc(keys, within) {
			return true
		}
		cursor = next
	}
	return false
}

// forceRollback returns the slots to the copy as it is, if the owner is dead or has lost its data.
// From a healthy owner, it is a rollback like any other, and loses nothing.
func (e *Executor) forceRollback(ctx context.Context, move *control.Move, release func()) {
	owner, err := e.open(ctx, move.Owner())
	if err == nil {
		defer owner.Close()
		sealed, err := e.sealed(ctx, owner, move)
		if err != nil {
			// It answers, so it may well have everything.
			e.ReportTrouble(ctx, move.ID, fmt.Errorf("node %s: %w", owner.name, err))
			e.RetryAfter(move.ID, ownerRetry)
			return
		}
		if sealed {
			e.transfer(ctx, move.Owner(), []*control.Move{move}, release, func() {})
			return
		}
	}
	if c, ok := e.claimTransfer(ctx, move); ok {
		if err := e.switchToCopy(ctx, c, move, owner); err != nil {
			e.failAttempt(ctx, c, err)
		}
	}
}

// switchToCopy has no owner to fence if that is dead. Cleaning fences it when it is back.
func (e *Executor) switchToCopy(ctx context.Context, c claims.Claim, move *control.Move, owner *node) error {
	newOwner, err := e.open(ctx, move.Copy())
	if err != nil {
		return err
	}
	defer newOwner.Close()
	if err := e.grantToken(ctx, c, newOwner); err != nil {
		return err
	}
	if sealed, err := e.sealed(ctx, newOwner, move); err != nil {
		return err
	} else if !sealed && !newOwner.evictsOwnKeys() {
		return permanentf("node %s has lost its copy since the switch", newOwner.name)
	}
	if err := e.dropStale(ctx, c, move, newOwner); err != nil {
		return err
	}
	if _, err := e.Step(ctx, c, control.KindShadow, nil); err != nil {
		return err
	}
	_, err = e.freezeAndSwitch(ctx, c, newOwner, func(ctx context.Context, frozen *control.State) error {
		if owner == nil {
			return nil
		}
		return e.fence(ctx, owner, frozen)
	})
	return err
}

// dropStale deletes the evictable keys from a cache that runs full. The owner's last changes may not have been
// mirrored, and there a miss is better than an old value.
func (e *Executor) dropStale(ctx context.Context, c claims.Claim, move *control.Move, n *node) error {
	if !n.runsFull() {
		return nil
	}
	j, evictable := e.newJob(), n.evictable()
	task := &moveTask{Claim: c, slots: move.Slots, copy: n}
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		keys, next, err := n.Scan(ctx, cursor, maxPageKeys)
		if err == nil {
			_, err = j.dropEvictable(ctx, task, n, evictable, j.keysOf(task, keys))
		}
		if err != nil {
			return err
		}
		cursor = next
	}
	return nil
}
