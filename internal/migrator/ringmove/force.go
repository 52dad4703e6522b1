package ringmove

import (
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
)

// rescue forces a rollback from an owner that has restarted with none of a move's keys, and
// reports whether it did. Routers have sent it no command for them since, so nothing is lost
// that was not already. Where it has some, only an operator can say which node's are better.
func (m *Migrator) rescue(ctx context.Context, owner *node, move *control.Move) bool {
	if owner.first.RunID == move.Run {
		return false
	}
	former, err := m.open(ctx, move.Copy())
	if err != nil {
		return false
	}
	defer former.Close()
	if sealed, _ := m.sealed(ctx, former, move); !sealed {
		return false
	}
	within := m.newJob().within(move.Slots)
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		var keys []string
		keys, cursor, err = owner.Scan(ctx, cursor, maxPageKeys)
		if err != nil || slices.ContainsFunc(keys, within) {
			return false
		}
	}
	m.Log.Warn("returning to the copy, because the new owner has restarted without its keys", "id", move.ID, "node", owner.name)
	r := move.Step(control.KindRollback)
	r.Forced, r.Reason = true, "node "+owner.name+" restarted without its keys"
	_, err = m.append(ctx, r)
	return err == nil
}

// forceBack returns the slots to the copy as it is, if the owner is dead or has lost its data.
// From an owner that is well, it is a rollback like any other, and loses nothing.
func (m *Migrator) forceBack(ctx context.Context, move *control.Move, release func()) {
	owner, err := m.open(ctx, move.Owner())
	if err == nil {
		defer owner.Close()
		sealed, err := m.sealed(ctx, owner, move)
		if err != nil {
			// It answers, so it may well have everything.
			m.reportTrouble(ctx, move.ID, fmt.Errorf("node %s: %w", owner.name, err))
			m.rest(move.ID, ownerRetry)
			return
		}
		if sealed {
			m.transfer(ctx, move.Owner(), []*control.Move{move}, release)
			return
		}
	}
	if c, ok := m.claimTransfer(ctx, move); ok {
		if err := m.switchToCopy(ctx, c, move, owner); err != nil {
			m.giveUp(ctx, c, err)
		}
	}
}

// switchToCopy has no owner to fence if that is dead. Cleaning fences it when it is back.
func (m *Migrator) switchToCopy(ctx context.Context, c claim, move *control.Move, owner *node) error {
	heir, err := m.open(ctx, move.Copy())
	if err != nil {
		return err
	}
	defer heir.Close()
	if err := m.arm(ctx, c, heir); err != nil {
		return err
	}
	if sealed, err := m.sealed(ctx, heir, move); err != nil {
		return err
	} else if !sealed {
		return hopelessf("node %s has lost its copy since the switch", heir.name)
	}
	if _, err := m.step(ctx, c, control.KindShadow, nil); err != nil {
		return err
	}
	_, err = m.freezeAndSwitch(ctx, c, heir, func(ctx context.Context, frozen *control.State) error {
		if owner == nil {
			return nil
		}
		return m.fence(ctx, owner, frozen)
	})
	return err
}
