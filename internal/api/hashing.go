package api

import (
	"context"
	"errors"
)

var errNoPrefix = badRequest(errors.New("give at least one of prefixes"))

func (c fleetCall) addPrefixes(ctx context.Context) (any, error) {
	if len(c.Prefixes) == 0 {
		return nil, errNoPrefix
	}
	return c.planResult(c.Colocate(ctx, c.Prefixes))
}

func (c fleetCall) removePrefixes(ctx context.Context) (any, error) {
	if len(c.Prefixes) == 0 {
		return nil, errNoPrefix
	}
	return c.planResult(c.Uncolocate(ctx, c.Prefixes))
}

func (c fleetCall) goHome(ctx context.Context) (any, error)    { return c.planResult(c.GoHome(ctx)) }
func (c fleetCall) leaveHome(ctx context.Context) (any, error) { return Result{}, c.LeaveHome(ctx) }
