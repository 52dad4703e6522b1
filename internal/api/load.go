package api

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/heatmap"
	"github.com/foreshard/foreshard/pkg/ring"
)

func (c fleetCall) groups(context.Context) (any, error)     { return c.planner.Groups(), nil }
func (c fleetCall) stages(ctx context.Context) (any, error) { return c.view.Stages(ctx) }

func (c fleetCall) load(context.Context) (any, error) {
	view, err := c.heatView()
	if err != nil {
		return nil, err
	}
	return view.Loads(namesOf(c.Control.State())), nil
}

func (c fleetCall) heatMap(context.Context) (any, error) {
	view, err := c.heatView()
	if err != nil {
		return nil, err
	}
	state, node := c.Control.State(), c.query.Get("node")
	switch byNode, byRange := c.query.Has("node"), c.query.Has("slots"); {
	case byNode && byRange:
		return nil, badRequest(errors.New("give node or slots, not both"))
	case byRange:
		last := state.Space().Len() - 1
		slots, err := ring.ParseRanges(c.query.Get("slots"))
		if err != nil || len(slots) != 1 || int(slots[0].Last) > last {
			return nil, badRequest(fmt.Errorf("slots must be one range within 0-%d", last))
		}
		return view.ByRange(state.Placement, slots[0]), nil
	case !byNode:
		return view.ByNode(state.Placement, namesOf(state)), nil
	case state.NodeIndex(node) < 0:
		return nil, fmt.Errorf("%w node %.130q: `foreshard status` lists them", operate.ErrUnknown, node)
	}
	return view.ByNode(state.Placement, []string{node}), nil
}

func (c fleetCall) heatView() (heatmap.View, error) {
	step, err := strconv.ParseFloat(c.query.Get("step_seconds"), 64)
	if err != nil && c.query.Has("step_seconds") {
		return heatmap.View{}, badRequest(errors.New("step_seconds must be a number"))
	}
	view, err := c.planner.Heat().View(step)
	if err != nil {
		return view, badRequest(err)
	}
	return view, nil
}

func namesOf(state *control.State) (names []string) {
	for _, node := range state.Nodes {
		names = append(names, node.Name)
	}
	return names
}
