package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

// A reader is one process's [control.Log]. It lags, and hears nothing while it is cut off.
type reader struct {
	*actor
	state       *control.State
	feed        wire
	waiting     []func()
	cutOffUntil time.Duration
}

// commit appends to the log, which is the world's one order of events.
func (w *world) commit(r control.Record) (*control.State, error) {
	if move := w.state.Move(r.Move); r.Kind == control.KindSwitch && move != nil && w.chance(20*w.faultRate) {
		w.emptiedAtSwitch[move.ID] = !w.owns(move.Copy())
		w.restart(move.Copy()) // at the worst moment, which chance alone would seldom find
	}
	before := w.state
	state, err := control.Apply(w.state, w.state.Next, r)
	w.state = state
	w.note("%s %s by %s %s (refused: %v)", r.Kind, r.Move, r.Origin, r.Reason, err)
	if err == nil {
		w.seen[r.Kind]++
		if r.Kind == control.KindSwitch {
			w.allowMisses(before.Move(r.Move))
		}
		if r.Forced {
			w.seen["rescue"]++
		}
	}
	for _, a := range w.actors {
		if l := a.log; !a.dead {
			l.feed.send(w.scheduler, l.delay(), func() { a.when(func() { l.receive(state) }) })
		}
	}
	return state, err
}

func (l *reader) delay() time.Duration {
	return max(l.world.delay(), l.cutOffUntil-l.elapsed)
}

func (l *reader) receive(state *control.State) {
	if state.Next > l.state.Next {
		l.state = state
	}
	for _, alarm := range l.waiting {
		l.after(0, alarm)
	}
	l.waiting = nil
}

func (l *reader) State() *control.State { return l.state }

func (l *reader) RecordID(_ context.Context, offset int64) (string, error) {
	return fmt.Sprint(offset), nil
}

func (l *reader) Wait(_ context.Context, seen *control.State, patience time.Duration) *control.State {
	if l.state.Next <= seen.Next {
		l.wait(func(alarm func()) {
			l.waiting = append(l.waiting, alarm)
			l.after(patience, alarm)
		})
	}
	return l.state
}

func (l *reader) catchUp(ctx context.Context, end *control.State) error {
	for l.state.Next < end.Next && ctx.Err() == nil {
		l.Wait(ctx, l.state, 100*time.Millisecond)
	}
	return ctx.Err()
}

func (l *reader) Sync(ctx context.Context) (*control.State, error) {
	l.step()
	l.Sleep(ctx, l.delay())
	if err := l.catchUp(ctx, l.world.state); err != nil {
		return nil, err
	}
	return l.state, nil
}

func (l *reader) Append(ctx context.Context, r control.Record) (*control.State, error) {
	l.step()
	var state *control.State
	var refusal error
	if l.world.faultNow() {
		l.after(l.upTo(time.Second), func() { _, _ = l.world.commit(r) })
		return nil, errors.New("the record is not confirmed, and may yet take effect")
	}
	l.wait(func(alarm func()) {
		l.after(l.delay(), func() {
			state, refusal = l.world.commit(r)
			alarm()
		})
	})
	if err := l.catchUp(ctx, state); err != nil {
		return nil, err
	}
	l.step()
	if refusal != nil {
		return state, control.Refusal{Cause: refusal}
	}
	return state, nil
}
