package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
)

var routes = map[string]func(fleetCall, context.Context) (any, error){
	"GET /v1/status":     fleetCall.status,
	"GET /v1/control":    fleetCall.snapshot,
	"GET /v1/actions":    fleetCall.actions,
	"GET /v1/plans":      fleetCall.plans,
	"GET /v1/plans/{id}": fleetCall.plan,
	"GET /v1/load":       fleetCall.load,
	"GET /v1/heatmap":    fleetCall.heatMap,
	"GET /v1/groups":     fleetCall.groups,
	"GET /v1/stages":     fleetCall.stages,

	"POST /v1/plans":               unlessAdvising(fleetCall.move),
	"POST /v1/plans/{id}/approve":  fleetCall.approve,
	"POST /v1/plans/{id}/cancel":   fleetCall.cancel,
	"POST /v1/plans/{id}/rollback": unlessAdvising(fleetCall.rollback),
	"POST /v1/plans/{id}/finish":   unlessAdvising(fleetCall.finish),
	"POST /v1/pause":               fleetCall.pause,
	"POST /v1/resume":              fleetCall.resume,

	"POST /v1/prefixes/add":    unlessAdvising(fleetCall.addPrefixes),
	"POST /v1/prefixes/remove": unlessAdvising(fleetCall.removePrefixes),
	"POST /v1/home":            unlessAdvising(fleetCall.goHome),
	"POST /v1/home/leave":      fleetCall.leaveHome,

	"POST /v1/nodes":                      unlessAdvising(fleetCall.addNode),
	"POST /v1/nodes/{id}/set":             fleetCall.setNode,
	"POST /v1/nodes/{id}/drain":           unlessAdvising(fleetCall.drainNode),
	"POST /v1/nodes/{id}/replace":         fleetCall.replaceNode,
	"POST /v1/nodes/{id}/accept-replicas": unlessAdvising(fleetCall.acceptReplicas),
	"POST /v1/nodes/{id}/remove":          fleetCall.removeNode,
}

// unlessAdvising refuses an action in advise mode, which promises never to move or delete keys.
func unlessAdvising(action func(fleetCall, context.Context) (any, error)) func(fleetCall, context.Context) (any, error) {
	return func(c fleetCall, ctx context.Context) (any, error) {
		if c.planner.Mode() == planner.Advise {
			return nil, planner.ErrAdviseOnly
		}
		return action(c, ctx)
	}
}

func (c fleetCall) status(context.Context) (any, error) {
	state := c.Control.State()
	status := statusOf(c.fleet, state, c.view.Outlook())
	for i, node := range state.Nodes {
		status.Nodes[i].ReplicaOf = c.view.ReplicaOf(node)
	}
	status.Now, status.Interval = c.now.UTC(), c.planner.Interval().Seconds()
	if err := c.storageErr(); err != nil {
		status.Storage = err.Error()
	}
	return status, nil
}

func (c fleetCall) snapshot(ctx context.Context) (any, error) {
	state, err := c.Control.Sync(ctx)
	if err != nil {
		return nil, err
	}
	snapshot, err := state.Snapshot()
	return json.RawMessage(snapshot), err
}

func (c fleetCall) plans(context.Context) (any, error) {
	limit, err := limitOf(c.query, math.MaxInt)
	if err != nil {
		return nil, err
	}
	seen := map[string]int{}
	return slices.DeleteFunc(plansOf(c.Control.State(), c.planner.Proposals()), func(p Plan) bool {
		seen[p.Status]++
		return p.Status != Running && seen[p.Status] > limit
	}), nil
}

// plan takes a move's id too, and then answers with that move alone in its plan.
func (c fleetCall) plan(context.Context) (any, error) {
	state := c.Control.State()
	move := state.Move(c.id)
	for _, plan := range plansOf(state, c.planner.Proposals()) {
		if move != nil && plan.ID == move.Plan {
			plan.Moves = movesOf(state, []*control.Move{move})
			return plan, nil
		}
		if plan.ID == c.id {
			return plan, nil
		}
	}
	return nil, fmt.Errorf("%w plan or move %q: `foreshard plans` lists them", operate.ErrUnknown, c.id)
}

func (c fleetCall) move(ctx context.Context) (any, error) {
	c.Forced = c.Force
	return c.planResult(c.Move(ctx, c.Slots, c.To))
}

func (c fleetCall) approve(ctx context.Context) (any, error) {
	for _, proposal := range c.planner.Proposals() {
		if proposal.ID == c.id && proposal.Status == planner.Proposed && c.planner.Mode() != planner.Advise {
			if err := c.CheckMoves(ctx, c.Control.State(), proposal.Moves); err != nil {
				return nil, err
			}
		}
	}
	return c.planResult(c.id, c.planner.Approve(ctx, c.id, c.Origin))
}

func (c fleetCall) cancel(ctx context.Context) (any, error) {
	moves, err := c.Cancel(ctx, c.id)
	if errors.Is(err, operate.ErrUnknown) {
		if dismissal := c.planner.Dismiss(ctx, c.id, c.Origin); !errors.Is(dismissal, planner.ErrNoProposal) {
			return Result{}, dismissal
		}
	}
	return movesResult(moves, err)
}

func (c fleetCall) rollback(ctx context.Context) (any, error) {
	return movesResult(c.Rollback(ctx, c.id, c.Force))
}

func (c fleetCall) finish(ctx context.Context) (any, error) { return movesResult(c.Finish(ctx, c.id)) }
func (c fleetCall) pause(ctx context.Context) (any, error)  { return Result{}, c.SetPaused(ctx, true) }
func (c fleetCall) resume(ctx context.Context) (any, error) { return Result{}, c.SetPaused(ctx, false) }

func (c fleetCall) addNode(ctx context.Context) (any, error) {
	node, err := operate.ParseNode(c.Node)
	if err != nil {
		return nil, badRequest(err)
	}
	return c.planResult(c.AddNode(ctx, node))
}

func (c fleetCall) setNode(ctx context.Context) (any, error) {
	return Result{}, c.SetNode(ctx, c.id, c.Attributes)
}

func (c fleetCall) drainNode(ctx context.Context) (any, error) {
	c.Loads, c.PlaceDrain = c.planner.SlotLoads(), c.planner.PlaceDrain
	return c.planResult(c.DrainNode(ctx, c.id))
}

func (c fleetCall) replaceNode(ctx context.Context) (any, error) {
	if c.Node == "" {
		return Result{}, c.ReplaceNode(ctx, c.id, c.Addr, c.Force)
	}
	node, err := operate.ParseNode(c.Node)
	if err != nil {
		return nil, badRequest(err)
	}
	node.Name = c.id
	return Result{}, c.ReplaceNodeWith(ctx, node, c.Force)
}

func (c fleetCall) acceptReplicas(ctx context.Context) (any, error) {
	return Result{}, c.AcceptReplicas(ctx, c.id)
}

func (c fleetCall) removeNode(ctx context.Context) (any, error) {
	c.Loads = c.planner.SlotLoads()
	return c.RemoveNode(ctx, c.id, c.Lose)
}

func (c fleetCall) planResult(id string, err error) (any, error) {
	return Result{Plan: id, Warnings: c.Preflight.Warnings}, err
}

func movesResult(moves []string, err error) (any, error) { return Result{Moves: moves}, err }
