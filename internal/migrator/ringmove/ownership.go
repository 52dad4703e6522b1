package ringmove

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// checkOwnership fails unless the log may be used with the node.
func (e *Executor) checkOwnership(ctx context.Context, n *node) error {
	marker, err := n.Marker(ctx)
	if err != nil {
		return fmt.Errorf("node %s: %w", n.name, err)
	}
	if err := ownership.CheckNode(ctx, e.Control, e.Nodes, n.name, marker); err != nil {
		return err
	}
	e.warnIfRestored(n.name, marker)
	return nil
}

// warnIfRestored tells the operator of a node that has restarted from a snapshot older than its slots. Its record is about to be replaced.
func (e *Executor) warnIfRestored(name string, marker store.Marker) {
	state := e.Control.State()
	if _, sameRun := marker.Epoch(state.FleetID); sameRun {
		return
	}
	record, _ := ownership.Read(marker) // one that is damaged says nothing
	if record == nil {
		return
	}
	if gained := state.Placement.ByNode()[name].Without(record.Slots); len(gained) > 0 {
		e.Log.Warn("a node has restarted with data from before it got some slots, so their keys may be missing", "node", name, "slots", gained.Len())
	}
}

// recordOwnership tells the node how far the log has come. No older log is used with it afterwards.
func (e *Executor) recordOwnership(ctx context.Context, n *node) error {
	_, err := ownership.Refresh(ctx, e.Control, e.Nodes, n, n.name, ownership.LatestOffset)
	return err
}

// excludeOtherLogs runs before a move writes anything. Two copies of one log could each move slots
// between nodes of their own, and never meet, so every move is also recorded on the fleet's first node that answers.
func (j *job) excludeOtherLogs(ctx context.Context) error {
	clients, err := j.owner.Clients(ctx)
	if err != nil && !errors.Is(err, store.ErrUnsupported) { // the probe names all that is not allowed
		return fmt.Errorf("node %s: %w", j.owner.name, err)
	}
	if err := checkNoOtherRouters(j.owner, j.Control.State().FleetID, clients); err != nil || j.reverse {
		return err
	}
	for _, member := range j.Control.State().Nodes {
		n, err := j.open(ctx, member.Name)
		if err == nil {
			err = j.recordOwnership(ctx, n)
			n.Close()
		}
		if err == nil || ownership.CauseOf(err) == ownership.LogBehind {
			return err
		}
	}
	return nil
}

// checkNoOtherRouters fails if a router that follows another log is connected, since no fence of this one holds it.
func checkNoOtherRouters(n *node, fleetID string, clients []store.Client) error {
	for _, c := range clients {
		if other := c.RouterFleet(); other != "" && other != fleetID {
			return permanentf("a proxy or router of another fleet (id %s) is connected to node %s from %s, and would go on using the slots there: stop it",
				other, n.name, c.Addr)
		}
	}
	return nil
}

// reportMismatch logs once that the log and a node do not belong together.
func (e *Executor) reportMismatch(reported map[string]ownership.Cause, name string, err error) {
	cause := ownership.CauseOf(err)
	if cause != "" && reported[name] != cause {
		e.Log.Error("nothing is moved to or from a node", "node", name, "error", err)
	}
	reported[name] = cause
	if cause == "" {
		delete(reported, name)
	}
}
