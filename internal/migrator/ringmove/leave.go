package ringmove

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// errThawed ends a freeze in which a slot had to be left. The other slots get another.
var errThawed = errors.New("the freeze was ended early")

// leaveSlots gives up the slots of keys that cannot be moved, and goes on with the rest. why is the first key's reason.
func (j *job) leaveSlots(ctx context.Context, task *moveTask, keys []string, why error) error {
	slots := make([]ring.Slot, len(keys))
	for i, key := range keys {
		slots[i] = j.slotOf(key)
	}
	if j.reverse {
		return permanentError{why}
	}
	return j.leaveRanges(ctx, task, ring.RangesOf(slots), errors.New(control.StayReason(why.Error())))
}

func (j *job) leaveRanges(ctx context.Context, task *moveTask, slots ring.Ranges, why error) error {
	move, err := j.Claimed(task.Claim)
	if err != nil {
		return err
	}
	if len(task.slots.Without(slots)) == 0 || j.reverse {
		return permanentError{why}
	}
	if move.Phase == control.Frozen { // in which the log allows no split
		if _, err := j.Step(ctx, task.Claim, control.KindShadow, nil); err != nil {
			return err
		}
	}
	j.Log.Warn("leaving slots where they are", "id", task.MoveID, "slots", slots.Len(), "reason", why)
	_, err = j.split(ctx, task, slots, why.Error())
	return err
}

// nameKeys is the subject of a sentence about the first of keys.
func (j *job) nameKeys(keys ...string) string {
	first := fmt.Sprintf("key %.200q", j.KeyName(keys[0]))
	switch len(keys) {
	case 1:
		return first
	case 2:
		return fmt.Sprintf("%s, like %.200q,", first, j.KeyName(keys[1]))
	}
	return fmt.Sprintf("%s, like %.200q and %d more,", first, j.KeyName(keys[1]), len(keys)-2)
}

// forced reports whether the operator has insisted on the move, or on its rollback.
func (e *Executor) forced(id string) bool {
	state := e.Control.State()
	move := state.Move(id)
	return move != nil && (move.Forced || state.PlanOf(move).Forced)
}

// insist tells the operator how to move keys all the same.
func (j *job) insist() string {
	if j.reverse {
		return "`foreshard rollback --force` insists"
	}
	return "`foreshard move --force` insists"
}

// leaveUnmovable leaves the slots of entries that must stay, and reports whether there were any.
func (j *job) leaveUnmovable(ctx context.Context, task *moveTask, entries []store.Entry) (bool, error) {
	var opaque []string
	for _, entry := range entries {
		if entry.Oversized() {
			limit := "--max-key-bytes"
			if entry.Memory <= j.Config.MaxKeyBytes {
				limit = "the proto-max-bulk-len of node " + task.copy.name
			}
			why := fmt.Errorf("%s takes %d bytes, more than %s", j.nameKeys(entry.Key), entry.Memory, limit)
			return true, j.leaveSlots(ctx, task, []string{entry.Key}, why)
		}
		if entry.Opaque {
			opaque = append(opaque, entry.Key)
		}
	}
	// A key that becomes unmovable later has changed, and so is read again.
	unmovable, err := j.owner.Unmovable(ctx, opaque, task.filter)
	if err != nil || len(unmovable) == 0 {
		return false, err
	}
	var keys []string
	reason := unmovable[0].Reason
	for _, u := range unmovable {
		if u.Reason == reason {
			keys = append(keys, u.Key)
		}
	}
	return true, j.leaveSlots(ctx, task, keys, fmt.Errorf("%s %s", j.nameKeys(keys...), reason))
}

// leaveRefused leaves the slots of the keys that a write to the copy could not restore. It returns any other error.
func (j *job) leaveRefused(ctx context.Context, task *moveTask, err error) error {
	var refused store.RestoreError
	if !errors.As(err, &refused) {
		return err
	}
	why := fmt.Errorf("%s cannot be restored on node %s: %s", j.nameKeys(refused.Keys...), task.copy.name, refused.Reason)
	return j.leaveSlots(ctx, task, refused.Keys, why)
}

// leaveMismatched leaves the slots of keys that differ although they have just been copied.
func (j *job) leaveMismatched(ctx context.Context, task *moveTask, keys []string) error {
	return j.leaveSlots(ctx, task, keys, fmt.Errorf("%w after it was copied again: does something else write to node %s? "+
		"If it is of a module's type that cannot be compared, %s", j.mismatchError(task, keys...), task.copy.name, j.insist()))
}
