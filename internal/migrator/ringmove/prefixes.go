package ringmove

import (
	"context"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/store"
)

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
	tokenOf := func(key string) store.Token { return store.Marker{Tokens: tokens}.Token(store.PinPrefix + key) }
	routes := func(key string) bool {
		return strings.HasSuffix(tokenOf(key).Value, store.RoutingKey) && state.Space().SharesSlot([]byte(key))
	}
	for _, pin := range store.Pins(tokens) {
		// A script's first pin is that of the key by which it is routed, and the next is about to follow.
		slots := pin.Slots(state.Space())
		if len(pin.Keys) < 2 || slots.Len() > 1 || state.Placement.Owner(slots[0].First) != n.name || !slices.ContainsFunc(pin.Keys, routes) {
			continue
		}
		for _, key := range pin.Keys {
			if err := n.Revoke(ctx, tokenOf(key)); err != nil {
				return err
			}
		}
	}
	return nil
}
