package api

import (
	"context"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
)

func (c fleetCall) actions(context.Context) (any, error) {
	actions := append([]control.Action{}, c.Control.State().Actions...)
	slices.Reverse(actions)
	return actions, nil
}
