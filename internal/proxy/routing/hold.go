package routing

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// abortGrace is how long commands are still held after a freeze's deadline, while its abort is being written.
const abortGrace = 500 * time.Millisecond

// A freeze is timed from when this router saw it, so that no two clocks are compared.
type freeze struct {
	deadline time.Time
	aborting bool
}

func (r *Router) freezeOf(move *control.Move) *freeze {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.freezes[move.Last] == nil {
		r.freezes[move.Last] = &freeze{deadline: r.Clock.Now().Add(move.Deadline.Sub(move.Since))}
	}
	return r.freezes[move.Last]
}

// hold waits until slot is not frozen. Only the control log says who owns it afterwards, so hold fails if the log
// stays silent past the deadline.
func (r *Router) hold(ctx context.Context, slot ring.Slot) error {
	began := r.Clock.Now()
	if r.Held != nil {
		defer func() { r.Held(r.Clock.Now().Sub(began)) }()
	}
	for state := r.Control.State(); ctx.Err() == nil; {
		move := state.Frozen(slot)
		if move == nil {
			return nil
		}
		left := r.freezeOf(move).deadline.Add(abortGrace).Sub(r.Clock.Now())
		if left <= 0 {
			return fmt.Errorf("slot %d is frozen by move %s, and the control log does not answer", slot, move.ID)
		}
		state = r.Control.Wait(ctx, state, left)
	}
	return ctx.Err()
}

// abortOverdue aborts the freezes that are past their deadline, in case their migrator has died.
func (r *Router) abortOverdue(ctx context.Context, state *control.State) {
	frozen := state.MovesWhere(func(m *control.Move) bool { return m.Phase == control.Frozen })
	for _, move := range frozen {
		f := r.freezeOf(move)
		if r.Clock.Now().Before(f.deadline) || !r.setAborting(f, true) {
			continue
		}
		r.Log.Warn("aborting an overdue freeze", "id", move.ID)
		abort := move.Abort(control.OverdueFreeze)
		abort.Origin, abort.Time = r.Name, r.Clock.Now().UTC()
		r.Clock.Go(func() {
			if _, err := r.Control.Append(ctx, abort); err != nil && !control.Refused(err) {
				r.Clock.Sleep(ctx, time.Second)
				r.setAborting(f, false)
			}
		})
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.freezes, func(offset int64, _ *freeze) bool {
		return offset < state.Next && !slices.ContainsFunc(frozen, func(m *control.Move) bool { return m.Last == offset })
	})
}

// setAborting reports whether the flag changed.
func (r *Router) setAborting(f *freeze, aborting bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	changed := f.aborting != aborting
	f.aborting = aborting
	return changed
}
