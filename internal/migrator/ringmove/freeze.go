package ringmove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxRounds is how often the mirror tries to catch up before a slot is left behind.
const maxRounds = 10

// shadowAndSwitch takes complete copies through their checks, and then switches one move at a
// time, so that each freeze is short.
func (j *job) shadowAndSwitch(ctx context.Context) error {
	atLeast := j.cfg.Shadow
	if j.back {
		atLeast = 0
	}
	err := j.shadow(ctx, atLeast)
	for err == nil {
		if err = j.idle(ctx, 0); err != nil || len(j.legs) == 0 {
			break
		}
		l := j.legs[0]
		failed := j.cutOver(ctx, l)
		if errors.Is(failed, control.ErrPaused) {
			continue
		}
		if failed != nil {
			j.giveUp(ctx, l.claim, failed)
		}
		j.remove(l)
	}
	return err
}

func (j *job) cutOver(ctx context.Context, l *leg) error {
	if err := j.catchUp(ctx, l); err != nil {
		return err
	}
	if err := j.fitQuietKeys(ctx, l); err != nil {
		return err
	}
	// The new owner's changes are followed from before it can have any.
	back, err := j.Nodes.Watch(ctx, l.copy.addr, j.within(l.slots))
	if err != nil {
		return err
	}
	switched, err := j.freezeAndSwitch(ctx, l.claim, l.copy, func(ctx context.Context, frozen *control.State) error {
		if err := j.fence(ctx, j.owner, frozen); err != nil {
			return fmt.Errorf("fencing node %s: %w", j.owner.name, err)
		}
		if err := j.lastCopy(ctx, l); err != nil {
			return err
		}
		return j.seal(ctx, l.claim, j.owner)
	})
	if err != nil {
		back.Close()
		return err
	}
	j.start([]*control.Move{switched}, func(func()) { j.grace(ctx, l.move, &trail{l.claim, back}) })
	return nil
}

// freezeAndSwitch holds a move's slots while settle makes the copy final, and then hands them over.
func (m *Migrator) freezeAndSwitch(
	ctx context.Context, c claim, heir *node, settle func(context.Context, *control.State) error,
) (*control.Move, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// Clients are waiting, so a migrator that is told to stop finishes this first.
	ctx = context.WithoutCancel(ctx)
	began := m.Clock.Now()
	frozen, err := m.step(ctx, c, control.KindFreeze, func(r *control.Record) { r.Deadline = began.Add(m.cfg.FreezeTimeout).UTC() })
	if err != nil {
		return nil, err
	}
	defer func() { m.Meter.Froze(m.Clock.Now().Sub(began)) }()
	if err := settle(ctx, frozen); err != nil {
		return nil, err
	}
	if err := cmp.Or(m.seal(ctx, c, heir), m.checkHeir(ctx, heir)); err != nil {
		return nil, fmt.Errorf("node %s: %w", heir.name, err)
	}
	switched, err := m.step(ctx, c, control.KindSwitch, func(r *control.Record) { r.Run = heir.first.RunID })
	if err != nil {
		return nil, err
	}
	return switched.Move(c.move), nil
}

// seal marks the node's keys as whole, and then makes sure that they were: a flush would have taken the token.
func (m *Migrator) seal(ctx context.Context, c claim, n *node) error {
	move, err := m.claimed(c)
	if err != nil {
		return err
	}
	seal := store.Seal(m.Control.State().FleetID, c.move, c.offset, move.Switches+1)
	if err := n.Grant(ctx, seal); err != nil {
		return err
	}
	_, err = n.Read(ctx, c.token, nil, 0, 0)
	return err
}

// checkHeir is the last look at a node before it is handed the slots.
func (m *Migrator) checkHeir(ctx context.Context, heir *node) error {
	if err := m.measure(ctx, heir); err != nil {
		return err
	}
	if err := heir.latest.Unfit(); err != nil {
		return hopeless{err}
	}
	return heir.checkEvictions()
}

// lastCopy runs behind the fence, where the owner's keys no longer change.
func (j *job) lastCopy(ctx context.Context, l *leg) error {
	if err := j.drain(ctx, l); err != nil {
		return err
	}
	if _, err := j.flush(ctx, l); err != nil {
		return err
	}
	quiet := slices.Sorted(maps.Keys(l.quiet))
	if _, err := j.sync(ctx, l, quiet); err != nil {
		return err
	}
	wrong, _, err := j.mismatches(ctx, l, quiet, true)
	if len(wrong) > 0 {
		return j.mismatchError(l, wrong[0])
	}
	return err
}

// catchUp mirrors in rounds, each of what changed during the one before, until one is small
// enough for a freeze.
func (j *job) catchUp(ctx context.Context, l *leg) error {
	for round := 1; ; round++ {
		if err := j.drain(ctx, l); err != nil {
			return err
		}
		copied, err := j.flush(ctx, l)
		switch cost, limit := copied.cost(), j.cfg.FreezeBytes; {
		case err != nil:
			return err
		case cost <= limit/16, cost <= limit && round >= maxRounds/2:
			return nil
		case round < maxRounds:
			continue
		case copied.largest.Size() < cost/16:
			return fmt.Errorf("node %s: %w", j.owner.name, store.ErrBacklog)
		}
		why := fmt.Errorf("key %.200q (%d bytes) changes faster than it can be copied within --freeze-bytes",
			j.nameOf(copied.largest.Key), copied.largest.Size())
		if err := j.leaveSlot(ctx, l, copied.largest.Key, why); err != nil {
			return err
		}
		round = 0
	}
}

// fitQuietKeys cuts l down to the slots whose streams one freeze can copy. The others go on as
// a move of their own, with a freeze of their own.
func (j *job) fitQuietKeys(ctx context.Context, l *leg) error {
	costs, heaviest := map[ring.Slot]int{}, map[ring.Slot]string{}
	for _, key := range slices.Sorted(maps.Keys(l.quiet)) {
		slot := j.slotOf(key)
		if costs[slot] == 0 || l.quiet[key] > l.quiet[heaviest[slot]] {
			heaviest[slot] = key
		}
		costs[slot] += l.quiet[key]
	}
	total := 0
	for _, slot := range slices.Sorted(maps.Keys(costs)) {
		if costs[slot] > j.cfg.FreezeBytes {
			why := fmt.Errorf("the streams of slot %d, such as %.200q, take %d bytes, more than --freeze-bytes", slot, j.nameOf(heaviest[slot]), costs[slot])
			if err := j.leaveSlot(ctx, l, heaviest[slot], why); err != nil {
				return err
			}
		} else if total += costs[slot]; total > j.cfg.FreezeBytes {
			return j.postpone(ctx, l, l.slots.Without(ring.Ranges{{First: 0, Last: slot - 1}}))
		}
	}
	return nil
}

// postpone hands some of l's slots to a new leg.
func (j *job) postpone(ctx context.Context, l *leg, slots ring.Ranges) error {
	if j.back {
		return hopelessf("its streams have grown past --freeze-bytes: `foreshard move` can take the slots back in parts")
	}
	quiet, pending := maps.Clone(l.quiet), l.pending
	part, err := j.split(ctx, l, slots, "")
	if err != nil {
		return err
	}
	later := j.add(claimOf(j.Control.State().FleetID, part), slots)
	maps.DeleteFunc(quiet, func(key string, _ int) bool { return !slots.Contains(j.slotOf(key)) })
	later.copy, later.begun, later.quiet, later.pending = l.copy, true, quiet, j.keysOf(later, pending)
	if err := j.armPart(ctx, later, l); err != nil {
		j.giveUp(ctx, later.claim, err)
		j.remove(later)
	}
	return nil
}

// armPart arms a leg that was split from another, whose token then proves that the copy has
// not been flushed since it was verified.
func (j *job) armPart(ctx context.Context, part, whole *leg) error {
	if err := j.arm(ctx, part.claim, j.owner, part.copy); err != nil {
		return err
	}
	for _, n := range []*node{j.owner, part.copy} {
		if _, err := n.Read(ctx, whole.token, nil, 0, 0); err != nil {
			return err
		}
	}
	return nil
}
