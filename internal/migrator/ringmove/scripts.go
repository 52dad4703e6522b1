package ringmove

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A script that uses keys which it has not declared finds them only on the node where it first ran.
// A proxy that notices such a script pins its slots. Where none has, the keys themselves give it away.

func (e *Executor) readPins(ctx context.Context, n *node) error {
	tokens, err := e.tokens(ctx, n)
	if err != nil {
		return fmt.Errorf("node %s: %w", n.name, err)
	}
	n.pins, n.acceptsStrays = store.Pins(tokens), preflight.AcceptsStrays(tokens)
	return nil
}

func (n *node) isPinned(key string) bool {
	return slices.ContainsFunc(n.pins, func(pin store.Pin) bool { return slices.Contains(pin.Keys, key) })
}

// checkDeletable fails while the node is pinned as a whole, since a script's keys cannot be told from copies there.
func (e *Executor) checkDeletable(ctx context.Context, n *node) error {
	if err := e.readPins(ctx, n); err != nil {
		return err
	}
	if at := slices.IndexFunc(n.pins, func(pin store.Pin) bool { return pin.All }); at >= 0 {
		return fmt.Errorf("node %s is pinned: %s", n.name, n.pins[at].Reason)
	}
	return nil
}

// leavePinned leaves the task's slots that are pinned on either node. The log splits no move that
// is still planned, so that one only ends here if it has no other slots.
func (j *job) leavePinned(ctx context.Context, task *moveTask) error {
	move, err := j.Claimed(task.Claim)
	if err != nil || move.Forced {
		return err
	}
	var copyErr error
	j.Clock.Both(func() { err = j.readPins(ctx, j.owner) }, func() { copyErr = j.readPins(ctx, task.copy) })
	if err := cmp.Or(err, copyErr); err != nil {
		return err
	}
	free := task.slots
	for _, n := range []*node{j.owner, task.copy} {
		for _, pin := range n.pins {
			if n == task.copy {
				pin = pin.OnTarget(j.space)
			}
			pinned := free.Without(free.Without(pin.Slots(j.space)))
			free = free.Without(pinned)
			if len(pinned) == 0 || !task.mayWrite && len(free) > 0 {
				continue
			}
			why := fmt.Errorf("node %s is pinned: %s", n.name, pin.Reason)
			if !pin.All {
				why = fmt.Errorf("%s is pinned to node %s: %s", j.nameKeys(j.keysOf(task, pin.Keys)...), n.name, pin.Reason)
			}
			if len(free) == 0 {
				return permanentError{why}
			}
			if err := j.leaveRanges(ctx, task, pinned, why); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkUnused refuses a target that has keys of a new move. They are somebody's data, unless a pin
// accounts for them, and then their slots are about to be left.
func (j *job) checkUnused(ctx context.Context, task *moveTask, keys []string) error {
	target := task.copy
	if len(keys) == 0 {
		return nil
	}
	if done, err := j.setAside(ctx, task, keys); done || err != nil {
		return err
	}
	if err := j.readPins(ctx, target); err != nil {
		return err
	}
	if keys := slices.DeleteFunc(keys, target.isPinned); len(keys) > 0 {
		return permanentf("node %s has key %.200q, whose slot it does not own: see `foreshard audit`", target.name, j.KeyName(keys[0]))
	}
	return nil
}

// stopForStrays aborts the moves if a page of the owner's keys has one that belongs elsewhere.
// Nothing tells which slot the script that made it runs in, so any of them could strand it.
func (j *job) stopForStrays(ctx context.Context, keys []string) error {
	if j.reverse || j.owner.acceptsStrays || j.inPool() || !slices.ContainsFunc(j.tasks, func(task *moveTask) bool { return !j.forced(task.MoveID) }) {
		return nil
	}
	strays, err := j.strays(ctx, keys)
	if err != nil || len(strays) == 0 || j.owner.acceptsStrays {
		return err
	}
	if err := preflight.RecordStrays(ctx, j.owner, strays); err != nil {
		return fmt.Errorf("node %s: %w", j.owner.name, err)
	}
	why := permanentf("%s is on node %s, which does not own its slot. If a script uses it without declaring it, a move "+
		"can cut the script off from it: %s; %s for one move",
		j.nameKeys(strays...), j.owner.name, preflight.StraysRemedy(j.owner.name), j.insist())
	return j.forEachTask(ctx, func(task *moveTask) error {
		if j.forced(task.MoveID) {
			return nil
		}
		return why
	})
}

// unaccounted returns those of the node's keys that no slot, move or pin accounts for.
func (n *node) unaccounted(state *control.State, keys []string) (left []string) {
	space := state.Space()
	for _, key := range keys {
		if !state.MayHold(n.name, space.Slot([]byte(key))) && !n.isPinned(key) {
			left = append(left, key)
		}
	}
	return left
}

// forgetStrays removes the node's record of stray keys once none of them is one any more.
func (e *Executor) forgetStrays(ctx context.Context, n *node, tokens []store.Token) error {
	keys, record := preflight.RecordedStrays(tokens)
	if len(keys) == 0 {
		return nil
	}
	n.pins = store.Pins(tokens)
	keys = n.unaccounted(e.Control.State(), keys)
	gone, err := n.Missing(ctx, keys)
	if err != nil || len(gone) < len(keys) {
		return err
	}
	return n.Revoke(ctx, record)
}

// strays returns those of the owner's keys that are certainly unaccounted for.
func (j *job) strays(ctx context.Context, keys []string) ([]string, error) {
	keys = j.owner.unaccounted(j.Control.State(), keys)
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
	if err := cmp.Or(err, j.readPins(ctx, j.owner)); err != nil {
		return nil, err
	}
	after, err := j.Control.Sync(ctx)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(j.owner.unaccounted(after, keys), func(key string) bool {
		return slices.Contains(gone, key) || slices.ContainsFunc(after.Moves, func(m *control.Move) bool {
			return m.Last >= before.Next && m.Slots.Contains(j.slotOf(key))
		})
	}), nil
}
