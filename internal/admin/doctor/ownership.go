package doctor

import (
	"context"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
)

// checkOwnership compares a ring's control log with each node's ownership record.
func (r *report) checkOwnership(ctx context.Context, target Target, state *control.State) {
	if state.Kind() != control.Ring {
		return
	}
	inParallel(r, state.Nodes, func(r *report, node control.Node) {
		marker, err := ownership.MarkerAt(ctx, target.Stores, node.Addr)
		if err != nil || ownership.CheckState(state, node.Name, marker) == nil {
			return // a node that does not answer is reported elsewhere
		}
		// A move may have gone on since the state was read.
		if later, _ := new(report).readFleet(ctx, target); later.Created() {
			if err := ownership.CheckState(later, node.Name, marker); err != nil {
				r.problem("node "+node.Name, "", "%v", err)
			}
		}
	})
}
