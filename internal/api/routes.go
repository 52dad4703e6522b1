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

var routes = map[string]func(call, context.Context) (any, error){
	"GET /v1/status":     call.status,
	"GET /v1/control":    call.snapshot,
	"GET /v1/actions":    call.actions,
	"GET /v1/plans":      call.plans,
	"GET /v1/plans/{id}": call.plan,
	"GET /v1/load":       call.load,
	"GET /v1/heatmap":    call.heatMap,
	"GET /v1/groups":     call.groups,
	"GET /v1/stages":     call.stages,

	"POST /v1/plans":               moving(call.move),
	"POST /v1/plans/{id}/approve":  call.approve,
	"POST /v1/plans/{id}/cancel":   call.cancel,
	"POST /v1/plans/{id}/rollback": moving(call.rollback),
	"POST /v1/plans/{id}/finish":   moving(call.finish),
	"POST /v1/pause":               call.pause,
	"POST /v1/resume":              call.resume,

	"POST /v1/nodes":              moving(call.addNode),
	"POST /v1/nodes/{id}/set":     call.setNode,
	"POST /v1/nodes/{id}/drain":   moving(call.drainNode),
	"POST /v1/nodes/{id}/replace": call.replaceNode,
	"POST /v1/nodes/{id}/remove":  call.removeNode,
}

// moving marks an action that would have keys moved or deleted, which advise mode promises not to.
func moving(action func(call, context.Context) (any, error)) func(call, context.Context) (any, error) {
	return func(c call, ctx context.Context) (any, error) {
		if c.planner.Mode() == planner.Advise {
			return nil, planner.ErrAdviseOnly
		}
		return action(c, ctx)
	}
}

func (c call) status(context.Context) (any, error) {
	status := statusOf(c.fleet, c.Control.State(), c.view.Outlook())
	status.Now, status.Interval = c.now.UTC(), c.planner.Interval().Seconds()
	return status, nil
}

func (c call) snapshot(ctx context.Context) (any, error) {
	state, err := c.Control.Sync(ctx)
	if err != nil {
		return nil, err
	}
	snapshot, err := state.Snapshot()
	return json.RawMessage(snapshot), err
}

func (c call) plans(context.Context) (any, error) {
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
func (c call) plan(context.Context) (any, error) {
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

func (c call) move(ctx context.Context) (any, error) { return planned(c.Move(ctx, c.Slots, c.To)) }

func (c call) approve(ctx context.Context) (any, error) {
	return planned(c.id, c.planner.Approve(ctx, c.id, c.Origin))
}

func (c call) cancel(ctx context.Context) (any, error) {
	moves, err := c.Cancel(ctx, c.id)
	if errors.Is(err, operate.ErrUnknown) {
		if dismissal := c.planner.Dismiss(ctx, c.id, c.Origin); !errors.Is(dismissal, planner.ErrNoProposal) {
			return Result{}, dismissal
		}
	}
	return changed(moves, err)
}

func (c call) rollback(ctx context.Context) (any, error) {
	return changed(c.Rollback(ctx, c.id, c.Force))
}

func (c call) finish(ctx context.Context) (any, error) { return changed(c.Finish(ctx, c.id)) }
func (c call) pause(ctx context.Context) (any, error)  { return Result{}, c.SetPaused(ctx, true) }
func (c call) resume(ctx context.Context) (any, error) { return Result{}, c.SetPaused(ctx, false) }

func (c call) addNode(ctx context.Context) (any, error) {
	node, err := operate.ParseNode(c.Node)
	if err != nil {
		return nil, badRequest(err)
	}
	return planned(c.AddNode(ctx, node))
}

func (c call) setNode(ctx context.Context) (any, error) {
	return Result{}, c.SetNode(ctx, c.id, c.Attributes)
}

func (c call) drainNode(ctx context.Context) (any, error) {
	c.Loads = c.planner.SlotLoads()
	return planned(c.DrainNode(ctx, c.id))
}

func (c call) replaceNode(ctx context.Context) (any, error) {
	return Result{}, c.ReplaceNode(ctx, c.id, c.Addr, c.Force)
}

func (c call) removeNode(ctx context.Context) (any, error) {
	c.Loads = c.planner.SlotLoads()
	return c.RemoveNode(ctx, c.id, c.Lose)
}

func planned(id string, err error) (any, error)      { return Result{Plan: id}, err }
func changed(moves []string, err error) (any, error) { return Result{Moves: moves}, err }
