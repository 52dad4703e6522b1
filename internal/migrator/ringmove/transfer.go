package ringmove

import (
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
)

// transfer takes moves away from their owner, from the claim to the switch.
func (m *Migrator) transfer(ctx context.Context, owner string, moves []*control.Move, release func()) {
	j := m.newJob()
	defer j.close()
	j.back = moves[0].RollingBack()
	for _, move := range moves {
		if c, ok := m.claimTransfer(ctx, move); ok {
			j.add(c, move.Slots).begun = move.Phase != control.Planned
		}
	}
	release()
	if len(j.legs) == 0 {
		return
	}
	err := j.prepare(ctx, owner)
	if err == nil {
		err = j.copy(ctx)
	}
	if err == nil {
		err = j.shadowAndSwitch(ctx)
	}
	j.fail(ctx, err)
}

// claimTransfer begins another attempt at a move, or aborts it if there have been enough.
func (m *Migrator) claimTransfer(ctx context.Context, move *control.Move) (claim, bool) {
	if move.Attempts >= maxAttempts {
		reason := fmt.Sprintf("gave up after %d attempts", move.Attempts)
		if move.Trouble != "" {
			reason += ": " + move.Trouble
		}
		m.abort(ctx, move, reason)
		return claim{}, false
	}
	c, err := m.claim(ctx, move)
	if err != nil {
		m.rest(move.ID, firstRetry)
	}
	return c, err == nil
}

// prepare checks the nodes and arms the claims. It subscribes to the owner's changes before
// anything is read, so that no change falls between a scan and the mirror.
func (j *job) prepare(ctx context.Context, owner string) (err error) {
	j.owner, err = j.connect(ctx, owner)
	if err != nil {
		return err
	}
	err = j.each(ctx, func(l *leg) error {
		move, err := j.claimed(l.claim)
		if err != nil {
			return err
		}
		l.copy, err = j.connect(ctx, move.Copy())
		if err != nil {
			return err
		}
		if err := j.checkPair(ctx, j.owner, l.copy); err != nil {
			return err
		}
		if j.back {
			if err := j.checkSeal(ctx, j.owner, move); err != nil {
				return err
			}
		}
		return j.arm(ctx, l.claim, j.owner, l.copy)
	})
	if err != nil {
		return err
	}
	j.watcher, err = j.Nodes.Watch(ctx, j.owner.addr, j.within(j.allSlots()))
	return err
}

// copies returns the nodes that the legs copy to.
func (j *job) copies() []*node {
	return slices.DeleteFunc(slices.Clone(j.nodes), func(n *node) bool {
		return !slices.ContainsFunc(j.legs, func(l *leg) bool { return l.copy == n })
	})
}

// copy makes each leg's slots on its target what they are on the owner.
func (j *job) copy(ctx context.Context) error {
	// What a target has of a begun move is from an earlier attempt, and is brought up to date or
	// deleted. What it has of a new one is somebody's data.
	for _, target := range j.copies() {
		err := j.scan(ctx, target, stretch{}, func(l *leg, keys []string) (tally, error) {
			if l.begun || len(keys) == 0 {
				return j.sync(ctx, l, keys)
			}
			return tally{}, hopelessf("node %s has key %.200q, whose slot it does not own: see `foreshard audit`", target.name, j.nameOf(keys[0]))
		})
		if err != nil {
			return err
		}
	}
	err := j.each(ctx, func(l *leg) error {
		if l.begun {
			return nil
		}
		err := j.advance(ctx, l, control.KindCopy)
		l.begun = err == nil
		return err
	})
	if err != nil {
		return err
	}
	j.passBegan = j.Clock.Now()
	return j.scan(ctx, j.owner, stretch{0, 1}, func(l *leg, keys []string) (tally, error) {
		copied, err := j.sync(ctx, l, keys)
		l.progress.Keys += int64(copied.keys)
		l.progress.Bytes += int64(copied.bytes)
		return copied, err
	})
}
