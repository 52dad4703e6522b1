package ownership

import (
	"context"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// MayBeEvicted reports whether a node lacks its record, and an eviction may be why.
func MayBeEvicted(marker store.Marker) bool {
	return stored(marker) == "" && (marker.Evictable == store.EvictsAny || marker.Evicted > 0)
}

// CheckNode is [Check] for a node that may have no record, because it is new, has lost its data or has evicted that. The rest of
// the fleet then speaks for it, so that an old log or another fleet's cannot claim it.
func CheckNode(ctx context.Context, log control.Log, dialer store.Dialer, node string, marker store.Marker) error {
	if err := Check(ctx, log, node, marker); err != nil || stored(marker) != "" {
		return err
	}
	return checkEveryNode(ctx, log, dialer)
}

// checkEveryNode compares the log with the record of each node that answers. If none has one, it goes by the
// names of the routers' connections, which cannot be evicted.
func checkEveryNode(ctx context.Context, log control.Log, dialer store.Dialer) error {
	var recorded, ours bool
	var foreign error
	clients := map[string][]store.Client{}
	for _, node := range log.State().Nodes {
		conn, err := dialer.Open(ctx, node.Addr)
		if err != nil {
			continue
		}
		marker, err := conn.Marker(ctx)
		if err == nil && MayBeEvicted(marker) {
			clients[node.Name], _ = conn.Clients(ctx) // a router's user may not list them
		}
		conn.Close()
		if err != nil {
			continue
		}
		switch err := Check(ctx, log, node.Name, marker); CauseOf(err) {
		case LogBehind:
			return err
		case OtherFleet:
			foreign = err
		case "":
			recorded, ours = recorded || stored(marker) != "", ours || FleetOf(marker) != ""
		case WrongServer:
		}
	}
	// The record that is written next must be no older than the one that was evicted.
	state, err := log.Sync(ctx)
	if err != nil || recorded {
		return err
	}
	for _, node := range state.Nodes {
		for _, c := range clients[node.Name] {
			epoch, isOurs := c.RouterEpoch(state.FleetID)
			if isOurs && epoch > state.Epoch {
				return behind(node.Name, "where a proxy or router is at epoch %d and the log ends at epoch %d", epoch, state.Epoch)
			}
			if !isOurs && c.RouterFleet() != "" {
				foreign = otherFleet(node.Name, c.RouterFleet())
			}
		}
	}
	if ours {
		return nil
	}
	return foreign
}

// Refresh is [Update] with the check of [CheckNode].
func Refresh(ctx context.Context, log control.Log, dialer store.Dialer, conn store.Fences, node string, scope Scope) (store.Marker, error) {
	return update(ctx, log, conn, node, scope, func(marker store.Marker) error { return CheckNode(ctx, log, dialer, node, marker) })
}
