package ringmove

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// ownerRetry is how often an owner that is unwell is looked at again.
const ownerRetry = time.Second

// A trail is what the migrator that made a switch has, and no other can get: the new owner's
// changes from the very first.
type trail struct {
	claim   claim
	watcher store.Watcher
}

// grace sees a switched move through to its cleaning or its rollback.
func (m *Migrator) grace(ctx context.Context, id string, t *trail) {
	unmirrored := errors.New("changes since the switch were not followed")
	if t != nil {
		unmirrored = m.mirrorBack(ctx, t)
		if errors.Is(unmirrored, errLost) {
			return
		}
	}
	var nextLook time.Time
	for state := m.Control.State(); ctx.Err() == nil; state = m.Control.Wait(ctx, state, lookEvery) {
		move := state.Move(id)
		if move == nil || move.Phase != control.Switched || !m.Serves(state.NodeIndex(move.From)) {
			return
		}
		if m.Clock.Now().Before(nextLook) {
			continue
		}
		err := m.lookAtOwner(ctx, move)
		if err == nil && unmirrored != nil && !m.graceIsOver(move) {
			err = fmt.Errorf("the copy is no longer mirrored, so a rollback would copy again: %w", unmirrored)
		}
		if err != nil && !control.Refused(err) {
			m.reportTrouble(ctx, id, err)
		}
		nextLook = m.Clock.Now().Add(min(ownerRetry, max(m.cfg.Grace, lookEvery)))
	}
}

// graceIsOver is never true while the fleet is paused, and at once after a rollback.
func (m *Migrator) graceIsOver(move *control.Move) bool {
	return !move.AtTarget() || !m.Control.State().Paused && m.Clock.Now().Sub(move.Since) >= m.cfg.Grace
}

// lookAtOwner gives up the copy when its time is over, but not while it may be the only one.
func (m *Migrator) lookAtOwner(ctx context.Context, move *control.Move) error {
	owner, err := m.open(ctx, move.Owner())
	if err != nil {
		return fmt.Errorf("the copy on %s is kept until the owner answers: %w", move.Copy(), err)
	}
	defer owner.Close()
	if err := m.checkSeal(ctx, owner, move); err != nil {
		if errors.As(err, &hopeless{}) && m.rescue(ctx, owner, move) {
			return nil
		}
		return err
	}
	if m.graceIsOver(move) {
		_, err = m.append(ctx, move.Step(control.KindClean))
	}
	return err
}

// mirrorBack keeps the former owner up to date until the grace period is over. If a rollback is
// asked for, the copy is there already, and only has to be verified.
func (m *Migrator) mirrorBack(ctx context.Context, t *trail) error {
	j := m.newJob()
	j.watcher, j.back = t.watcher, true
	defer j.close()
	move, err := m.claimed(t.claim)
	if err != nil || m.graceIsOver(move) {
		return err
	}
	l := j.add(t.claim, move.Slots)
	l.begun, l.progress = true, move.Progress
	j.owner, err = j.connect(ctx, move.Owner())
	if err != nil {
		return err
	}
	l.copy, err = j.connect(ctx, move.Copy())
	if err != nil {
		return err
	}
	for move.Phase == control.Switched && !m.graceIsOver(move) {
		began := m.Clock.Now()
		if err := j.collect(); err != nil {
			return err
		}
		if _, err := j.flush(ctx, l); err != nil {
			return err
		}
		// A fifth of the time at most, so that a large key which keeps changing does not block both nodes.
		m.Clock.Sleep(ctx, min(max(mirrorEvery, 4*m.Clock.Now().Sub(began)), ownerRetry))
		if ctx.Err() != nil {
			return ctx.Err()
		}
		move, err = m.claimed(t.claim)
		if err != nil {
			return err
		}
	}
	if move.RollingBack() && !move.Forced {
		err := j.checkSeal(ctx, j.owner, move)
		if err == nil {
			err = j.shadowAndSwitch(ctx)
		}
		j.fail(ctx, err)
		return errLost
	}
	return nil
}
