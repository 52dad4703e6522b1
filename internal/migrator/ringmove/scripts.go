package ringmove

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A script that uses keys which it has not declared finds them only on the node where it first ran.
// A proxy that notices such a script pins its slots. Where none has, the keys themselves give it away.

func (j *job) readPins(ctx context.Context) error {
	tokens, err := j.owner.Tokens(ctx)
	if err != nil {
		return fmt.Errorf("node %s: %w", j.owner.name, err)
	}
	j.pins = store.Pins(tokens)
	return nil
}

// leavePinned leaves the task's slots that are pinned to the owner.
func (j *job) leavePinned(ctx context.Context, task *moveTask) error {
	if move, err := j.Claimed(task.Claim); err != nil || move.Forced {
		return err
	}
	if err := j.readPins(ctx); err != nil {
		return err
	}
	var keys []string
	var reason string
	for _, pin := range j.pins {
		keys = append(keys, j.keysOf(task, pin.Keys)...)
		if reason == "" && len(keys) > 0 {
			reason = pin.Reason
		}
	}
	if len(keys) == 0 {
		return nil
	}
	return j.leaveSlots(ctx, task, keys, fmt.Errorf("%s is pinned to node %s: %s", j.nameKeys(keys...), j.owner.name, reason))
}

// stopForStrays aborts the moves if a page of the owner's keys has one that belongs elsewhere.
// Nothing tells which slot the script that made it runs in, so any of them could strand it.
func (j *job) stopForStrays(ctx context.Context, keys []string) error {
	if j.reverse || !slices.ContainsFunc(j.tasks, func(task *moveTask) bool { return !j.forced(task) }) {
		return nil
	}
	strays, err := j.strays(ctx, keys)
	if err != nil || len(strays) == 0 {
		return err
	}
	why := permanentf("%s is on node %s, which does not own its slot. If a script uses it without declaring it, a move "+
		"can cut the script off from it: `foreshard audit` lists such keys, `foreshard adopt` moves or discards them, and %s",
		j.nameKeys(strays...), j.owner.name, j.insist())
	return j.forEachTask(ctx, func(task *moveTask) error {
		if j.forced(task) {
			return nil
		}
		return why
	})
}

// strays returns those of the owner's keys that no slot, move or pin accounts for.
func (j *job) strays(ctx context.Context, keys []string) ([]string, error) {
	unaccounted := func(state *control.State) (left []string) {
		for _, key := range keys {
			pinned := func(pin store.Pin) bool { return slices.Contains(pin.Keys, key) }
			if !state.MayHold(j.owner.name, j.slotOf(key)) && !slices.ContainsFunc(j.pins, pinned) {
				left = append(left, key)
			}
		}
		return left
	}
	keys = unaccounted(j.Control.State())
	if len(keys) == 0 {
		return nil, nil
	}
	// Another move may have begun or been cleaned since the page was read. So a key counts only if
	// it exists at a time around which the log says nothing new of its slot.
	before, err := j.Control.Sync(ctx)
	if err != nil {
		return nil, err
	}
	gone, err := j.owner.Missing(ctx, keys)
	if err := errors.Join(err, j.readPins(ctx)); err != nil {
		return nil, err
	}
	after, err := j.Control.Sync(ctx)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(unaccounted(after), func(key string) bool {
		return slices.Contains(gone, key) || slices.ContainsFunc(after.Moves, func(m *control.Move) bool {
			return m.Last >= before.Next && m.Slots.Contains(j.slotOf(key))
		})
	}), nil
}
