package operate

import (
	"context"
	"errors"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
)

// claimNodes writes the ownership record of a new ring on each of its nodes. Of two fleets that
// are created on one node at the same moment, it fails for one.
func (o Operator) claimNodes(ctx context.Context) error {
	for _, node := range o.Control.State().Nodes {
		conn, err := o.Nodes.Open(ctx, node.Addr)
		if err != nil {
			return err
		}
		_, err = ownership.Update(ctx, o.Control, conn, node.Name, ownership.Routing)
		if err = errors.Join(err, conn.Close()); err != nil {
			return err
		}
	}
	return nil
}

// checkUnused refuses nodes that a fleet has claimed.
func (o Operator) checkUnused(ctx context.Context, nodes []control.Node) error {
	for _, node := range nodes {
		marker, err := ownership.MarkerAt(ctx, o.Nodes, node.Addr)
		if err != nil {
			return err
		}
		if err := ownership.CheckUnused(node.Name, marker); err != nil {
			return control.Refusal{Cause: err}
		}
	}
	return nil
}

// checkOwnership refuses a server that is another fleet's, or has the data of another node of this one.
func (o Operator) checkOwnership(ctx context.Context, node control.Node) error {
	marker, err := ownership.MarkerAt(ctx, o.Nodes, node.Addr)
	if err == nil {
		err = ownership.Check(ctx, o.Control, node.Name, marker)
	}
	if err != nil {
		return control.Refusal{Cause: err}
	}
	return nil
}

// release lets a node that has left the fleet join another. One that does not answer keeps its record.
func (o Operator) release(ctx context.Context, node control.Node) {
	if o.checkOwnership(ctx, node) != nil {
		return
	}
	if conn, err := o.Nodes.Open(ctx, node.Addr); err == nil {
		_ = ownership.Clear(ctx, conn) // whoever wants the node next is told what to delete
		conn.Close()
	}
}
