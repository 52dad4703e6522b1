package operate

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// timeToFinish is what a search for stale keys leaves of a request's time. A dead node must be removable from a pool of any size.
const timeToFinish = 5 * time.Second

// setStaleKeysAside does for the slots of a pool's dead node what a move does on its target: keys that an ejection has left on
// their new owners must not come back. It returns the nodes that it had no time to search to the end.
func (o Operator) setStaleKeysAside(ctx context.Context, state *control.State, newOwners []control.Transfer) (unchecked []string, _ error) {
	complete, failures := make([]bool, len(newOwners)), make([]error, len(newOwners))
	var searching sync.WaitGroup
	for i, newOwner := range newOwners {
		node, _ := state.Node(newOwner.To)
		searching.Go(func() { complete[i], failures[i] = o.setAsideOn(ctx, node, newOwner.Slots) })
	}
	searching.Wait()
	for i, newOwner := range newOwners {
		if !complete[i] {
			unchecked = append(unchecked, newOwner.To)
		}
	}
	return unchecked, cmp.Or(failures...)
}

func (o Operator) setAsideOn(ctx context.Context, node control.Node, slots ring.Ranges) (complete bool, _ error) {
	s, err := Auditor{Nodes: o.Nodes, State: o.Control.Sync, Running: true}.open(ctx, node)
	if err != nil {
		return false, err
	}
	defer s.conn.Close()
	keeper, can := s.conn.(store.StaleKeeper)
	if !can {
		return false, nil
	}
	token := store.Token{Name: "v1/audit/" + rand.Text(), Value: "audit"}
	if err := s.conn.Grant(ctx, token); err != nil {
		return false, fmt.Errorf("node %s: %w", node.Name, err)
	}
	defer func() { _ = s.conn.Revoke(ctx, token) }() // one that is left lets nobody do anything
	deadline, limited := ctx.Deadline()
	for more := true; more; more = !s.done && (!limited || time.Until(deadline) > timeToFinish) {
		keys, state, err := s.next(ctx)
		if err != nil {
			return false, err
		}
		keys = slices.DeleteFunc(keys, func(key string) bool { return !slots.Contains(state.Space().Slot([]byte(key))) })
		if len(keys) == 0 {
			continue
		}
		if err := keeper.SetAside(ctx, token, keys); err != nil {
			return false, fmt.Errorf("node %s: %w", node.Name, err)
		}
	}
	return s.done, nil
}
