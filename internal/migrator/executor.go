package migrator

import (
	"context"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/migrator/clustermove"
	"github.com/foreshard/foreshard/internal/migrator/ringmove"
)

func executorFor(kind control.FleetKind, worker *claims.Worker) claims.Executor {
	switch kind {
	case control.Ring:
		return ringmove.New(worker)
	case control.Cluster:
		return clustermove.New(worker)
	}
	return watchedExecutor{}
}

// watchedExecutor does nothing: a watched fleet admits no move, and its nodes get no key of Foreshard's.
type watchedExecutor struct{}

func (watchedExecutor) Maintain(context.Context) {}
func (watchedExecutor) Dispatch(context.Context) {}
