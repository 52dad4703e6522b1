package ringmove

import (
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// A twemproxy pool has keys on servers where twemproxy no longer looks for them, from ejected hosts and earlier resizes.
// On a source they stop no move. On a target they would come back to life, and may be the only copy, so they are renamed.

func (j *job) inPool() bool { return j.space.Hashing().Twemproxy != nil }

// revokeEnded must precede a pool's copy. A move that ends while planned leaves its token, with which a migrator that
// was only paused could set aside keys that have arrived since.
func (j *job) revokeEnded(ctx context.Context, target *node) error {
	if !j.inPool() {
		return nil
	}
	return j.revoke(ctx, target, func(id string) bool { return j.hasEnded(ctx, id) })
}

// setAside takes a target's keys of a new move out of use, where the fleet and the node allow that.
func (j *job) setAside(ctx context.Context, task *moveTask, keys []string) (done bool, _ error) {
	keeper, can := task.copy.Store.(store.StaleKeeper)
	if !can || !j.inPool() {
		return false, nil
	}
	j.Log.Info("setting aside stale keys of the twemproxy pool", "node", task.copy.name, "keys", len(keys), "prefix", store.StalePrefix)
	if err := j.withToken(ctx, task.Claim, task.copy, func() error { return keeper.SetAside(ctx, task.Token, keys) }); err != nil {
		return false, fmt.Errorf("node %s: %w", task.copy.name, err)
	}
	return true, nil
}

// withoutArrived drops the keys that a script keeps on the task's target, and that a prefix is about to bring there anyway.
func (j *job) withoutArrived(ctx context.Context, task *moveTask, keys []string) ([]string, error) {
	gathering := func(key string) bool { return store.IsGathering(j.space, key) }
	if !slices.ContainsFunc(keys, gathering) {
		return keys, nil
	}
	err := j.readPins(ctx, task.copy)
	return slices.DeleteFunc(keys, func(key string) bool { return gathering(key) && task.copy.isPinned(key) }), err
}

// unpinColocated removes the pins of each script whose keys a prefix has since brought into one slot of the node.
func (e *Executor) unpinColocated(ctx context.Context, n *node, tokens []store.Token) error {
	state := e.Control.State()
	if len(state.Space().Colocated()) == 0 {
		return nil
	}
	for _, pin := range store.Pins(tokens) {
		// A script's first pin is that of the key by which it is routed, and the next is about to follow.
		slots := pin.Slots(state.Space())
		if len(pin.Keys) < 2 || slots.Len() > 1 || state.Placement.Owner(slots[0].First) != n.name || !state.Space().SharesSlot([]byte(pin.Keys[0])) {
			continue
		}
		for _, key := range pin.Keys {
			if err := n.Revoke(ctx, store.Marker{Tokens: tokens}.Token(store.PinPrefix+key)); err != nil {
				return err
			}
		}
	}
	return nil
}
