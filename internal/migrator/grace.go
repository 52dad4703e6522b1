package migrator

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/store"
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
	if t != nil {
		if err := m.mirrorBack(ctx, t); err != nil && !errors.Is(err, errLost) {
			m.reportTrouble(ctx, id, fmt.Errorf("the copy is no longer mirrored, so a rollback would copy again: %w", err))
		}
	}
	for state := m.Control.State(); ctx.Err() == nil; state = m.Control.Wait(ctx, state, lookEvery) {
		move := state.Move(id)
		if move == nil || move.Phase != control.Switched || !m.Serves(state.NodeIndex(move.From)) {
			return
		}
		if !m.graceIsOver(move) {
			continue
		}
		if err := m.release(ctx, move); err != nil && !control.Refused(err) {
			m.reportTrouble(ctx, id, err)
			m.Clock.Sleep(ctx, ownerRetry)
		}
	}
}

// graceIsOver is never true while the fleet is paused, and at once after a rollback.
func (m *Migrator) graceIsOver(move *control.Move) bool {
	return !move.AtTarget() || !m.Control.State().Paused && m.Clock.Now().Sub(move.Since) >= m.cfg.Grace
}

// release gives up the copy, but not while it may be the only one.
func (m *Migrator) release(ctx context.Context, move *control.Move) error {
	owner, err := m.open(ctx, move.Owner())
	if err != nil {
		return fmt.Errorf("the copy on %s is kept until the owner answers: %w", move.Copy(), err)
	}
	defer owner.Close()
	if err := m.checkSeal(ctx, owner, move); err != nil {
		return err
	}
	_, err = m.append(ctx, move.Step(control.KindClean))
	return err
}

// mirrorBack keeps the former owner up to date until the grace period is over. If a rollback is
// asked for, the copy is there already, and only has to be verified.
func (m *Migrator) mirrorBack(ctx context.Context, t *trail) error {
	j := m.newJob()
	j.watcher = t.watcher
	defer j.close()
	move, err := m.claimed(t.claim)
	if err != nil || m.graceIsOver(move) {
		return err
	}
	l := j.add(t.claim, move.Slots)
	l.begun, l.progress = true, move.Progress
	if j.owner, err = j.connect(ctx, move.Owner()); err != nil {
		return err
	}
	if l.copy, err = j.connect(ctx, move.Copy()); err != nil {
		return err
	}
	for move.Phase == control.Switched && !m.graceIsOver(move) {
		if err := j.collect(); err != nil {
			return err
		}
		if _, err := j.flush(ctx, l); err != nil {
			return err
		}
		if m.Clock.Sleep(ctx, mirrorEvery); ctx.Err() != nil {
			return ctx.Err()
		}
		if move, err = m.claimed(t.claim); err != nil {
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

// forceBack returns the slots to the copy as it is, because the owner is dead or has lost its data.
func (m *Migrator) forceBack(ctx context.Context, move *control.Move) {
	c, ok := m.claimTransfer(ctx, move)
	if !ok {
		return
	}
	heir, err := m.open(ctx, move.Copy())
	if err != nil {
		m.giveUp(ctx, c, err)
		return
	}
	defer heir.Close()
	// A dead owner needs no fence: when it is back, routers find its marker void.
	owner, ownerErr := m.open(ctx, move.Owner())
	if ownerErr == nil {
		defer owner.Close()
	}
	if err = m.arm(ctx, c, heir); err == nil {
		_, err = m.step(ctx, c, control.KindShadow, nil)
	}
	if err == nil {
		_, err = m.freezeAndSwitch(ctx, c, heir, func(ctx context.Context, frozen *control.State) error {
			if owner == nil {
				return nil
			}
			return m.fence(ctx, owner, frozen)
		})
	}
	if err != nil {
		m.giveUp(ctx, c, err)
	}
}
