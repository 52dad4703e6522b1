package claims

import (
	"context"
	"errors"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// ErrLost ends the work on a move that was cancelled, aborted or taken over.
var ErrLost = errors.New("the claim on the move is lost")

// A Claim is this migrator's right to work on a move, until the log or a node says otherwise.
type Claim struct {
	MoveID string
	// Offset is that of the claim's record.
	Offset int64
	Token  store.Token
}

// ClaimOf returns the claim in force on a move.
func ClaimOf(fleetID string, move *control.Move) Claim {
	return Claim{MoveID: move.ID, Offset: move.Claim, Token: store.MoveToken(fleetID, move.ID, move.Claim)}
}

// Append writes a record in this migrator's name.
func (w *Worker) Append(ctx context.Context, r control.Record) (*control.State, error) {
	r.Origin, r.Time = w.Name, w.Clock.Now().UTC()
	return w.Control.Append(ctx, r)
}

// Acquire takes a move, from whoever has it.
func (w *Worker) Acquire(ctx context.Context, move *control.Move) (Claim, error) {
	r := move.Step(control.KindClaim)
	r.Limit = w.Config.MovesPerNode
	state, err := w.Append(ctx, r)
	if err != nil {
		return Claim{}, err
	}
	return ClaimOf(state.FleetID, state.Move(move.ID)), nil
}

// Claimed returns the move as it is now, if c is still the claim on it.
func (w *Worker) Claimed(c Claim) (*control.Move, error) {
	move := w.Control.State().Move(c.MoveID)
	if move == nil || move.Claim != c.Offset {
		return nil, ErrLost
	}
	return move, nil
}

// Step takes a claimed move one step on, after fill has completed the record.
func (w *Worker) Step(ctx context.Context, c Claim, kind control.Kind, fill func(*control.Record)) (*control.State, error) {
	move, err := w.Claimed(c)
	if err != nil {
		return nil, err
	}
	r := move.Step(kind)
	if fill != nil {
		fill(&r)
	}
	state, err := w.Append(ctx, r)
	if errors.Is(err, control.ErrStale) {
		return nil, ErrLost
	}
	if err == nil && kind != control.KindReport {
		w.Log.Info("move", "id", c.MoveID, "step", kind, "from", move.From, "to", move.To, "slots", move.Slots.Len())
	}
	return state, err
}

// ReportTrouble tells operators what holds a move up, once.
func (w *Worker) ReportTrouble(ctx context.Context, id string, trouble error) {
	move := w.Control.State().Move(id)
	if ctx.Err() != nil || move == nil || !move.Active() || move.Trouble == trouble.Error() {
		return
	}
	w.Log.Warn("move is held up", "id", id, "phase", move.Phase, "error", trouble)
	r := move.Step(control.KindReport)
	r.Reason = trouble.Error()
	_, _ = w.Append(ctx, r) // a report that does not land loses nothing
}

// Abort gives a move up, whoever has claimed it.
func (w *Worker) Abort(ctx context.Context, move *control.Move, reason string) {
	state, err := w.Append(ctx, move.Abort(reason))
	if err != nil {
		return // whoever looks at the move next finds the cause again
	}
	w.Log.Warn("move aborted", "id", move.ID, "reason", reason)
	if after := state.Move(move.ID); after != nil && !after.Active() {
		w.Meter.Finished(after)
	}
}
