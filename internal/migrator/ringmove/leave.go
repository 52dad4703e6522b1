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
	move, err := j.Claimed(task.Claim)
	if err != nil {
		return err
	}
	each := make([]ring.Slot, len(keys))
	for i, key := range keys {
		each[i] = j.slotOf(key)
	}
	slots := ring.RangesOf(each)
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
func (j *job) forced(task *moveTask) bool {
	state := j.Control.State()
	move := state.Move(task.MoveID)
	return move != nil && (move.Forced || state.PlanOf(move).Forced)
}

// insist tells the operator how to move keys all the same.
func (j *job) insist() string {
	if j.reverse {
		return "`foreshard rollback --force` insists"
	}
	return "`foreshard move --force` insists"
}

// unmovable returns keys among the entries whose slots must stay, and the first one's reason.
func (j *job) unmovable(entries []store.Entry) (keys []string, why error) {
	for _, entry := range entries {
		if entry.Oversized() {
			return []string{entry.Key}, fmt.Errorf("%s takes %d bytes, more than --max-key-bytes", j.nameKeys(entry.Key), entry.Memory)
		}
	}
	return nil, nil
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
