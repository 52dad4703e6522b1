package operate

import (
	"context"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster"
)

// latest returns the state with all that has happened before the call, in a cluster too.
func (o Operator) latest(ctx context.Context) (*control.State, error) {
	state, err := o.Control.Sync(ctx)
	if err != nil || state.Kind() != control.Cluster {
		return state, err
	}
	follower := cluster.NewFollower(o.Control, o.Servers, o.Origin)
	defer follower.Close()
	return follower.Refresh(ctx)
}

// stateForNodeChange returns the latest state, or refuses if the fleet's nodes cannot be changed through Foreshard.
func (o Operator) stateForNodeChange(ctx context.Context) (*control.State, error) {
	state, err := o.Control.Sync(ctx)
	if err != nil {
		return nil, err
	}
	if err := state.Kind().CheckNodesEditable(); err != nil {
		return nil, control.Refusal{Cause: err}
	}
	return state, nil
}

// clusterRollback returns the record that takes the slots of a cluster's move back.
func clusterRollback(m *control.Move) (control.Record, error) {
	switch {
	case m.RollingBack() || m.Outcome == control.RolledBack:
		return control.Record{}, refusef("move %s is being rolled back, or has been", m.ID)
	case m.Active():
		return control.Record{}, refusef("move %[1]s has not ended: `foreshard cancel --wait %[1]s` stops it, and what has moved can then be rolled back", m.ID)
	case m.Outcome == control.Aborted:
		return control.Record{}, refusef("move %s was aborted, and moved no slot", m.ID)
	}
	return m.Step(control.KindRollback), nil
}
