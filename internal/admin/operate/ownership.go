package operate

import (
	"context"
	"errors"
	"fmt"
	"slices"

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
		_, err = ownership.Update(ctx, o.Control, conn, node.Name, ownership.LatestEpoch)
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

// misaddressed returns those of the matching nodes whose address now leads to another node's server, or another fleet's.
func (o Operator) misaddressed(ctx context.Context, state *control.State, match func(control.Node) bool) []control.Node {
	ctx, cancel := context.WithTimeout(ctx, statsTimeout)
	defer cancel()
	return slices.DeleteFunc(slices.Clone(state.Nodes), func(node control.Node) bool {
		if !match(node) {
			return true
		}
		cause := ownership.CauseOf(o.checkOwnership(ctx, node))
		return cause != ownership.WrongServer && cause != ownership.OtherFleet
	})
}

// CheckUnclaimedKeys is for a ring that was created in advise mode, and so has not claimed its nodes. Their clients
// may have gone on sharding keys another way, which the placement would now hide.
func (o Operator) CheckUnclaimedKeys(ctx context.Context) error {
	state := o.Control.State()
	if state.Epoch > 1 || o.checkUnused(ctx, state.Nodes) != nil {
		return nil //nolint:nilerr // a node that is claimed, or does not answer, is no reason not to start
	}
	if err := o.checkAllKeys(ctx, state, false); err != nil {
		return fmt.Errorf("%w. Stop the old clients, and run `foreshard adopt` with the fleet's --node flags", err)
	}
	return nil
}
