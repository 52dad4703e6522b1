package ringmove

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const fencePoll = 500 * time.Microsecond

// fence returns once no router can reach the node with a command routed before its fence in state.
// A router that connects from now on reads the marker; one that is connected shows by its
// name that all its earlier commands have run, or is killed.
func (m *Migrator) fence(ctx context.Context, n *node, state *control.State) error {
	if err := m.raiseMarker(ctx, n, state); err != nil {
		return err
	}
	member, _ := state.Node(n.name)
	began := m.Clock.Now()
	for {
		clients, err := n.Clients(ctx)
		stragglers := slices.DeleteFunc(clients, func(c store.Client) bool {
			epoch, isRouter := c.RouterEpoch(state.FleetID)
			return !isRouter || epoch >= member.Fence
		})
		if err != nil || len(stragglers) == 0 {
			return err
		}
		waited := m.Clock.Now().Sub(began)
		if waited < m.cfg.FenceWait {
			m.Clock.Sleep(ctx, max(fencePoll, waited/4))
			continue
		}
		for _, c := range stragglers {
			m.Log.Warn("killing the connection of a router that has not seen the freeze", "node", n.name, "client", c.ID)
			m.Meter.KilledRouter()
			if err := n.Kill(ctx, c.ID); err != nil {
				return err
			}
		}
		return nil
	}
}

// raiseMarker brings the node's marker up to its fence in state.
func (m *Migrator) raiseMarker(ctx context.Context, n *node, state *control.State) error {
	for {
		marker, err := n.Marker(ctx)
		if err != nil {
			return err
		}
		epoch, known := marker.Epoch(state.FleetID)
		if !known {
			// How high the lost marker stood, only a state from after this point can say. A later
			// fence replaces the placeholder, and so makes the swap below fail.
			placeholder := m.unique()
			if _, err := n.SwapMarker(ctx, marker.Value, placeholder); err != nil {
				return err
			}
			state, err = m.Control.Sync(ctx)
			if err != nil {
				return err
			}
			marker.Value = placeholder
		}
		member, ok := state.Node(n.name)
		if !ok {
			return errLost
		}
		if known && epoch >= member.Fence {
			return nil
		}
		if swapped, err := n.SwapMarker(ctx, marker.Value, marker.At(state.FleetID, member.Fence)); swapped || err != nil {
			return err
		}
	}
}

// unique returns a text that no migrator has used.
func (m *Migrator) unique() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.serial++
	return fmt.Sprintf("%s#%d", m.Name, m.serial)
}
