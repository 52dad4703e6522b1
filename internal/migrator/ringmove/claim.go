package ringmove

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// errLost ends the work on a move that was cancelled, aborted or taken over.
var errLost = errors.New("the claim on the move is lost")

// A claim is this migrator's right to work on a move, until the log or a node says otherwise.
type claim struct {
	move   string
	offset int64
	token  store.Token
}

func claimOf(fleetID string, move *control.Move) claim {
	return claim{move: move.ID, offset: move.Claim, token: store.MoveToken(fleetID, move.ID, move.Claim)}
}

func (m *Migrator) append(ctx context.Context, r control.Record) (*control.State, error) {
	r.Origin, r.Time = m.Name, m.Clock.Now().UTC()
	return m.Control.Append(ctx, r)
}

// claim takes a move, from whoever has it.
func (m *Migrator) claim(ctx context.Context, move *control.Move) (claim, error) {
	r := move.Step(control.KindClaim)
	r.Limit = m.cfg.MovesPerNode
	state, err := m.append(ctx, r)
	if err != nil {
		return claim{}, err
	}
	return claimOf(state.FleetID, state.Move(move.ID)), nil
}

// claimed returns the move as it is now, if c is still the claim on it.
func (m *Migrator) claimed(c claim) (*control.Move, error) {
	move := m.Control.State().Move(c.move)
	if move == nil || move.Claim != c.offset {
		return nil, errLost
	}
	return move, nil
}

// step takes a claimed move one step on, after fill has completed the record.
func (m *Migrator) step(ctx context.Context, c claim, kind control.Kind, fill func(*control.Record)) (*control.State, error) {
	move, err := m.claimed(c)
	if err != nil {
		return nil, err
	}
	r := move.Step(kind)
	if fill != nil {
		fill(&r)
	}
	state, err := m.append(ctx, r)
	if errors.Is(err, control.ErrStale) {
		return nil, errLost
	}
	if err == nil && kind != control.KindReport {
		m.Log.Info("move", "id", c.move, "step", kind, "from", move.From, "to", move.To, "slots", move.Slots.Len())
	}
	return state, err
}

// arm puts the claim's token on the nodes, which ends the previous holder's power there, and
// then has the log confirm the claim. In the other order, a migrator that was paused in between
// would arm itself on a node that has since become the owner.
func (m *Migrator) arm(ctx context.Context, c claim, nodes ...*node) error {
	for _, n := range nodes {
		if err := n.Grant(ctx, c.token); err != nil {
			return err
		}
	}
	_, err := m.step(ctx, c, control.KindReport, nil)
	return err
}

// reportTrouble tells operators what holds a move up, once.
func (m *Migrator) reportTrouble(ctx context.Context, id string, trouble error) {
	move := m.Control.State().Move(id)
	if ctx.Err() != nil || move == nil || !move.Active() || move.Trouble == trouble.Error() {
		return
	}
	m.Log.Warn("move is held up", "id", id, "phase", move.Phase, "error", trouble)
	r := move.Step(control.KindReport)
	r.Reason = trouble.Error()
	_, _ = m.append(ctx, r) // a report that does not land loses nothing
}

// hopeless marks an error that another attempt would meet again.
type hopeless struct{ error }

func hopelessf(format string, args ...any) error { return hopeless{fmt.Errorf(format, args...)} }

// giveUp ends this attempt at a transfer. The move is aborted if the cause would recur, and
// otherwise left to be claimed again, from the start.
func (m *Migrator) giveUp(ctx context.Context, c claim, cause error) {
	move, err := m.claimed(c)
	if err != nil || errors.Is(cause, errLost) {
		m.rest(c.move, firstRetry)
		return
	}
	if errors.As(cause, &hopeless{}) || errors.Is(cause, store.ErrUnsupported) || errors.Is(cause, store.ErrFull) {
		m.abort(ctx, move, cause.Error())
		return
	}
	if move.Phase == control.Frozen {
		_, _ = m.step(ctx, c, control.KindShadow, nil) // failing that, the deadline thaws it
	}
	m.reportTrouble(ctx, c.move, cause)
	m.rest(c.move, firstRetry<<min(max(move.Attempts-1, 0), maxAttempts))
}

func (m *Migrator) abort(ctx context.Context, move *control.Move, reason string) {
	state, err := m.append(ctx, move.Abort(reason))
	if err != nil {
		return // whoever looks at the move next finds the cause again
	}
	m.Log.Warn("move aborted", "id", move.ID, "reason", reason)
	if after := state.Move(move.ID); after != nil && !after.Active() {
		m.Meter.Finished(after)
	}
}
