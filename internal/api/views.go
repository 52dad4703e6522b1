package api

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
)

func statusOf(fleet string, state *control.State, outlook fleetview.Outlook) Status {
	status := Status{
		Fleet: fleet, Epoch: state.Epoch, Slots: state.Space().Len(), Paused: state.Paused, Home: state.Home, Kind: string(state.Kind()),
		Moves: movesOf(state, state.Active()), Outlook: outlook,
	}
	owned := state.Placement.ByNode()
	for _, n := range state.Nodes {
		status.Nodes = append(status.Nodes, Node{
			Name: n.Name, Addr: n.Addr, ID: n.ID, Replicas: replicasOf(state, n), Weight: n.Weight, Zone: n.Zone, Rack: n.Rack, Capacity: n.Capacity,
			Draining: n.Draining, Slots: owned[n.Name].Len(), Ranges: owned[n.Name], Service: n.Sentinel.Service, Sentinels: n.Sentinel.List(),
		})
	}
	return status
}

func replicasOf(state *control.State, n control.Node) (addrs []string) {
	for _, replica := range state.Replicas {
		if replica.Of == n.ID {
			addrs = append(addrs, replica.Addr)
		}
	}
	return addrs
}

func idOf(state *control.State, name string) string {
	node, _ := state.Node(name)
	return node.ID
}

func movesOf(state *control.State, moves []*control.Move) []Move {
	views := make([]Move, len(moves))
	for i, m := range moves {
		views[i] = Move{
			ID: m.ID, Transfer: m.Transfer, Owner: m.Owner(), Phase: m.Phase, RollingBack: m.RollingBack(), Outcome: m.Outcome,
			Cancelled: m.Cancelled, RollbackFailed: m.RollbackFailed,
			FromID: idOf(state, m.From), ToID: idOf(state, m.To), Reason: m.Reason, Trouble: m.Trouble, Migrator: m.Migrator,
			Keys: m.Progress.Keys, Bytes: m.Progress.Bytes, Scanned: m.Progress.Scanned, Since: m.Since,
		}
		if left := time.Until(m.Progress.Due); !m.Progress.Due.IsZero() && left > -time.Minute {
			views[i].SecondsToSwitch = new(max(left, 0).Round(100 * time.Millisecond).Seconds())
		}
	}
	return views
}

// plansOf joins the planner's proposals with the control log's plans: what waits for approval,
// then what is approved, then what was dismissed or withdrawn, each newest first.
func plansOf(state *control.State, proposals []planner.Proposal) []Plan {
	var waiting, approved, dropped []Plan
	for _, p := range slices.Backward(state.Plans) {
		moves := state.MovesWhere(func(m *control.Move) bool { return m.Plan == p.ID })
		plan := Plan{ID: p.ID, Status: Done, Time: p.Time, Reason: p.Reason, Origin: p.Origin, Moves: movesOf(state, moves)}
		if slices.ContainsFunc(moves, (*control.Move).Active) {
			plan.Status = Running
		}
		approved = append(approved, plan)
	}
	for _, p := range proposals {
		plan := Plan{ID: p.ID, Status: string(p.Status), Time: p.Since, Reason: p.Reason, Origin: p.Origin, Note: p.Note, Outcome: p.Outcome}
		plan.Forecast = &Forecast{
			Before: p.Before, After: p.After, Unfixed: p.Unfixed, Churn: p.Churn,
			Resource: p.Resource, Promises: p.Promises, Keys: p.Keys, Bytes: p.Bytes, Seconds: p.Seconds, EvictedBytes: p.EvictedBytes,
		}
		for _, transfer := range p.Moves {
			plan.Moves = append(plan.Moves, Move{Transfer: transfer, FromID: idOf(state, transfer.From), ToID: idOf(state, transfer.To)})
		}
		switch at := slices.IndexFunc(approved, func(a Plan) bool { return a.ID == p.ID }); {
		case at >= 0:
			approved[at].Forecast, approved[at].Outcome = plan.Forecast, plan.Outcome
		case p.Status == planner.Proposed:
			waiting = append(waiting, plan)
		case p.Status != planner.Approved:
			dropped = append(dropped, plan)
		}
	}
	return append(append(append([]Plan{}, waiting...), approved...), dropped...)
}
