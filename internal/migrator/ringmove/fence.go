package ringmove

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const fencePoll = 500 * time.Microsecond

// fence returns once no router can reach node with a command routed before its fence in state.
// A router that connects from now on reads the marker; one that is connected shows by its
// name that all its earlier commands have run, or is killed.
func (e *Executor) fence(ctx context.Context, n *node, state *control.State) error {
	if err := e.raiseMarker(ctx, n, state); err != nil {
		return err
	}
	member, _ := state.Node(n.name)
	began := e.Clock.Now()
	for {
		clients, err := n.Clients(ctx)
		if err := checkNoOtherRouters(n, state.FleetID, clients); err != nil {
			return err
		}
		stale := slices.DeleteFunc(clients, func(c store.Client) bool {
			epoch, isRouter := c.RouterEpoch(state.FleetID)
			return !isRouter || epoch >= member.Fence
		})
		if err != nil || len(stale) == 0 {
			return err
		}
		waited := e.Clock.Now().Sub(began)
		if waited < e.Config.FenceWait {
			e.Clock.Sleep(ctx, max(fencePoll, waited/4))
			continue
		}
		for _, c := range stale {
			e.Log.Warn("killing the connection of a router that has not seen the freeze", "node", n.name, "client", c.ID)
			e.Meter.KilledRouter()
			if err := n.Kill(ctx, c.ID); err != nil {
				return err
			}
		}
		return nil
	}
}

// raiseMarker brings the node's marker up to its fence in state, and its ownership record up to the log's epoch.
func (e *Executor) raiseMarker(ctx context.Context, n *node, state *control.State) error {
	for tries := 0; ; tries++ {
		marker, err := ownership.Refresh(ctx, e.Control, e.Nodes, n, n.name, ownership.LatestEpoch)
		if err != nil {
			return err
		}
		if tries > maxRestores && marker.Evictable == store.EvictsAny {
			return errEvictsAtOnce
		}
		epoch, known := marker.Epoch(state.FleetID)
		if !known {
			// How high the lost marker stood, only a state from after this point can say. A later
			// fence replaces the placeholder, and so makes the swap below fail.
			placeholder := e.uniqueID()
			if _, err := n.SwapMarker(ctx, marker.Value, placeholder); err != nil {
				return err
			}
			state, err = e.Control.Sync(ctx)
			if err != nil {
				return err
			}
			marker.Value = placeholder
		}
		member, ok := state.Node(n.name)
		if !ok {
			return claims.ErrLost
		}
		if known && epoch >= member.Fence {
			return nil
		}
		if swapped, err := n.SwapMarker(ctx, marker.Value, marker.At(state.FleetID, member.Fence)); swapped || err != nil {
			return err
		}
	}
}

// uniqueID returns a text that no migrator has used.
func (e *Executor) uniqueID() string {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.serial++
	return fmt.Sprintf("%s#%d", e.Name, e.serial)
}

// grantToken puts the claim's token on the nodes, which replaces the previous holder's, and
// then has the log confirm the claim. In the other order, a migrator that was paused in between
// would put its token on a node that has since become the owner.
func (e *Executor) grantToken(ctx context.Context, c claims.Claim, nodes ...*node) error {
	for _, n := range nodes {
		if err := e.recordOwnership(ctx, n); err != nil {
			return err
		}
		if err := n.Grant(ctx, c.Token); err != nil {
			return err
		}
		if n.evictable() == store.EvictsAny { // the token must not be there without the pins
			if _, err := e.tokens(ctx, n); err != nil {
				return err
			}
		}
	}
	_, err := e.Step(ctx, c, control.KindReport, nil)
	return err
}
