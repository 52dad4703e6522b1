package ringmove

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// maxAttempts is how often a transfer is begun before it is given up.
const maxAttempts = 5

// permanentError marks an error that another attempt would meet again.
type permanentError struct{ error }

func permanentf(format string, args ...any) error { return permanentError{fmt.Errorf(format, args...)} }

// failAttempt ends this attempt at a transfer. The move is aborted if the cause would recur, and
// otherwise left to be claimed again, from the start.
func (e *Executor) failAttempt(ctx context.Context, c claims.Claim, cause error) {
	move, err := e.Claimed(c)
	if err != nil || errors.Is(cause, claims.ErrLost) {
		e.RetryAfter(c.MoveID, claims.FirstRetry)
		return
	}
	if errors.As(cause, &permanentError{}) || errors.Is(cause, store.ErrUnsupported) || errors.Is(cause, store.ErrFull) || ownership.CauseOf(cause) != "" {
		e.Abort(ctx, move, cause.Error())
		return
	}
	if move.Phase == control.Frozen {
		_, _ = e.Step(ctx, c, control.KindShadow, nil) // failing that, the deadline thaws it
	}
	e.ReportTrouble(ctx, c.MoveID, cause)
	e.RetryAfter(c.MoveID, claims.FirstRetry<<min(max(move.Attempts-1, 0), maxAttempts))
}
