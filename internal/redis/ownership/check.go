package ownership

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A Cause is why a log and a node do not belong together.
type Cause string

// The causes.
const (
	// LogBehind is a log that lacks a record which the node has seen: a restored backup, or a second copy.
	LogBehind Cause = "log-behind"
	// OtherFleet is a node that another control log has claimed.
	OtherFleet Cause = "other-fleet"
	// WrongServer is an address that leads to another node of the fleet, or to a server whose record cannot be read.
	WrongServer Cause = "wrong-server"
)

// A Mismatch is the error for a node that this log must not route to, copy from or delete on.
type Mismatch struct {
	Cause Cause
	text  string
}

func (m *Mismatch) Error() string { return m.text }

func mismatchf(cause Cause, format string, args ...any) error {
	return &Mismatch{cause, fmt.Sprintf(format, args...)}
}

// CauseOf returns the cause of a [Mismatch], and "" for any other error.
func CauseOf(err error) Cause {
	if m, ok := errors.AsType[*Mismatch](err); ok {
		return m.Cause
	}
	return ""
}

func behind(node, format string, args ...any) error {
	return mismatchf(LogBehind, "the control log is behind node %s, %s. It is an old backup or a second copy: "+
		"use the current --data-dir or --brokers, or if they are lost, run `foreshard recover`", node, fmt.Sprintf(format, args...))
}

// Check returns a [Mismatch] if the log must not be used with the node whose marker this is. It
// asks Kafka only if the node is ahead of what has been read; any other error is that Kafka did not answer.
func Check(ctx context.Context, log control.Log, node string, marker store.Marker) error {
	if CheckState(log.State(), node, marker) != nil {
		state, err := log.Sync(ctx)
		if err != nil {
			return err
		}
		if err := CheckState(state, node, marker); err != nil {
			return err
		}
	}
	r, _ := readPosition(marker) // CheckState has read it
	if r == nil || r.predatesFence(log.State(), node) {
		return nil
	}
	id, err := log.RecordID(ctx, r.Offset)
	if err == nil && id != r.RecordID {
		return behind(node, "which has seen a different record at offset %d", r.Offset)
	}
	return err
}

// CheckState is [Check] for a caller that has only a state, which it must have read after the
// marker. It misses an old log that has since grown past the node's offset.
func CheckState(state *control.State, node string, marker store.Marker) error {
	r, err := readPosition(marker)
	if err != nil {
		return mismatchf(WrongServer, "node %s: %v", node, err)
	}
	markerFleet, markerEpoch := marker.Written()
	switch owner := FleetOf(marker); {
	case owner != "" && owner != state.FleetID:
		return otherFleet(node, owner)
	case markerFleet == state.FleetID && markerEpoch > state.Epoch:
		return behind(node, "which is at epoch %d where the log ends at epoch %d", markerEpoch, state.Epoch)
	case r == nil:
		return nil
	case r.Offset >= state.Next && !r.predatesFence(state, node), r.Epoch > state.Epoch:
		return behind(node, "which has seen offset %d and epoch %d where the log ends at offset %d and epoch %d", r.Offset, r.Epoch, state.Next-1, state.Epoch)
	case r.Node != node && state.NodeIndex(r.Node) >= 0:
		return mismatchf(WrongServer, "the server at node %[1]s's address has the data of node %[2]s: "+
			"correct the address with `foreshard node replace %[1]s=HOST:PORT`", node, r.Node)
	}
	return nil
}

// predatesFence reports whether the node's data is from before the log last fenced it, as after a restart from a
// snapshot. Its offset may then be one of the log that a recovery has replaced.
func (p *Position) predatesFence(state *control.State, node string) bool {
	member, _ := state.Node(node)
	return p.Epoch < member.Fence
}

// FleetOf returns the id of the fleet that has claimed a node, or "". A node that only an older release has used has a marker, but no record.
func FleetOf(marker store.Marker) string {
	if r, _ := readPosition(marker); r != nil {
		return r.FleetID
	}
	fleetID, _ := marker.Written()
	return fleetID
}

// CheckUnused returns a [Mismatch] if any fleet has claimed the node.
func CheckUnused(node string, marker store.Marker) error {
	if owner := FleetOf(marker); owner != "" {
		return otherFleet(node, owner)
	}
	return nil
}

func otherFleet(node, fleetID string) error {
	return mismatchf(OtherFleet, "node %s belongs to a fleet (id %s) that has another control log. Use that fleet's --data-dir, --brokers or --server; "+
		"if its log is lost, run `foreshard recover`. To give the node to another fleet, stop that one and run DEL %s %s on it",
		node, fleetID, store.MarkerKey, store.TokensKey)
}
