package clustermove

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/pkg/ring"
)

// slotStates sorts the move's slots by how far they have come.
type slotStates struct {
	arrived, untouched []ring.Slot
	// Marked slots are open, or half open, and have no keys on the target.
	marked []ring.Slot
	// Begun slots have keys on the target, or are claimed by it, and can only go on.
	begun []ring.Slot
	// Foreign slots belong to a third primary, or are on their way to one.
	foreign []ring.Slot
}

// reconcile closes the slots that an earlier session has left open, and finds out which have arrived.
func (s *Session) reconcile(ctx context.Context) error {
	if err := s.awaitExports(ctx); err != nil {
		return err
	}
	st, err := s.classifySlots(ctx)
	if err != nil {
		return err
	}
	// Both, so that a slot that cannot go on keeps no other open.
	finished, returned, err := s.resume(ctx, st.begun)
	if err := cmp.Or(err, s.closeEmpty(ctx, st.marked)); err != nil {
		return err
	}
	s.noneOpen()
	if len(returned) > 0 {
		if err := refreshViews(ctx, s.source); err != nil {
			return err
		}
		marked, err := s.findReturned(ctx, returned)
		if err := cmp.Or(err, unlessWaiting(s.clearReturned(ctx, marked))); err != nil {
			return err
		}
	}
	s.Arrived = ring.RangesOf(slices.Concat(st.arrived, finished))
	if len(st.foreign) > 0 {
		s.refuse(st.foreign, fmt.Sprintf("slot %d has been moved by someone else", st.foreign[0]))
	}
	if err := cmp.Or(s.Announce(ctx), s.countEarlier(ctx)); err != nil {
		return err
	}
	return s.countLeft(ctx, slices.Concat(st.marked, st.untouched, returned))
}

// classifySlots reads the slots' states from the two ends. It goes by the keys too, since a failover of
// Redis 7 forgets which slots were open.
func (s *Session) classifySlots(ctx context.Context) (st slotStates, err error) {
	if err := refreshViews(ctx, s.ends()...); err != nil {
		return st, err
	}
	var pending []ring.Slot
	for slot := range s.Slots.All() {
		if owns(s.target, slot) && !owns(s.source, slot) {
			st.arrived = append(st.arrived, slot)
		} else {
			pending = append(pending, slot)
		}
	}
	held, err := s.countOnTarget(ctx, pending)
	if err != nil {
		return st, err
	}
	for i, slot := range pending {
		ours, foreign := s.openState(slot)
		switch {
		case !owns(s.source, slot) && held[i] > 0:
			return st, fmt.Errorf("%s holds keys of slot %d, which neither it nor the move's source owns: see `redis-cli --cluster fix`", s.target.Addr, slot)
		case foreign && held[i] > 0:
			return st, fmt.Errorf("slot %d has keys on %s, and someone has opened it towards another primary: see `redis-cli --cluster fix`", slot, s.target.Addr)
		case foreign:
			st.foreign = append(st.foreign, slot)
		case held[i] > 0 || owns(s.target, slot):
			st.begun = append(st.begun, slot)
		case ours:
			st.marked = append(st.marked, slot)
		case owns(s.source, slot):
			st.untouched = append(st.untouched, slot)
		default:
			st.foreign = append(st.foreign, slot)
		}
	}
	return st, nil
}

// openState reports whether a slot is open between the two ends, or else the other way or towards another primary.
// A mark that names a server which is no longer serving is from before a failover.
func (s *Session) openState(slot ring.Slot) (ours, foreign bool) {
	if s.source != nil && s.target != nil && (s.source.View.Importing[slot] == s.target.ID || s.target.View.Migrating[slot] == s.source.ID) {
		return false, true
	}
	for _, end := range s.ends() {
		for _, other := range []string{end.View.Migrating[slot], end.View.Importing[slot]} {
			if p := s.survey.Peer(other); p != nil && p.Serving() && p != s.source && p != s.target {
				foreign = true
			} else if other != "" {
				ours = true
			}
		}
	}
	return ours, foreign
}

// closeEmpty gives slots back to the source. The target goes first, so that no key can be created there unseen.
func (s *Session) closeEmpty(ctx context.Context, ids []ring.Slot) error {
	if len(ids) == 0 {
		return nil
	}
	if s.target != nil {
		if err := setSlots(ctx, s.target, ids, "STABLE"); err != nil {
			return err
		}
		held, err := cluster.CountKeys(ctx, s.target.Server, ids)
		if err != nil {
			return err
		}
		if slices.Max(held) > 0 {
			return errClusterChanged
		}
		// Only a primary's count is to be believed.
		if err := refreshViews(ctx, s.target); err != nil {
			return err
		}
	}
	if s.source == nil {
		return nil
	}
	return setSlots(ctx, s.source, ids, "STABLE")
}

func (s *Session) countLeft(ctx context.Context, ids []ring.Slot) error {
	ids = slices.Collect(ring.RangesOf(ids).Without(s.Refused).All())
	s.left = nil
	if len(ids) == 0 {
		return nil
	}
	if s.source == nil || s.target == nil {
		s.refuse(ids, "one end of the move has left the cluster")
		return nil
	}
	counts, err := cluster.CountKeys(ctx, s.source.Server, ids)
	for i, id := range ids {
		s.left = append(s.left, slot{id, counts[i]})
	}
	return err
}

// Announce tells the primaries that still have arrived slots on the source, or open. It skips
// any that someone has moved on, whose new owner would otherwise be told to give them up.
func (s *Session) Announce(ctx context.Context) error {
	if len(s.Arrived) == 0 {
		return nil
	}
	if err := refreshViews(ctx, s.target); err != nil {
		return err
	}
	if gone := s.Arrived.Without(s.target.View.Self.Slots); len(gone) > 0 {
		return fmt.Errorf("slot %d is no longer on %s: %w", gone[0].First, s.target.Addr, errClusterChanged)
	}
	others := s.otherPrimaries()
	if s.source != nil {
		others = append(others, s.source)
	}
	for _, p := range others {
		view, err := cluster.ReadView(ctx, p.Server)
		if err != nil {
			return err
		}
		unknown := s.Arrived.Without(view.SlotsOf(s.target.ID))
		for _, third := range s.otherPrimaries() {
			unknown = unknown.Without(view.SlotsOf(third.ID))
		}
		for slot, to := range view.Migrating {
			if to == s.target.ID && s.Arrived.Contains(slot) {
				unknown = unknown.Union(ring.Ranges{{First: slot, Last: slot}})
			}
		}
		if view.Self.Primary {
			if err := s.setOwnerOn(ctx, p, slices.Collect(unknown.All())); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Session) countEarlier(ctx context.Context) error {
	if len(s.Arrived) == 0 {
		return nil
	}
	counts, err := cluster.CountKeys(ctx, s.target.Server, slices.Collect(s.Arrived.All()))
	for _, count := range counts {
		s.EarlierKeys += count
	}
	return err
}

func (m *Move) refuse(ids []ring.Slot, why string) {
	if m.Refusal == "" {
		m.Refusal = why
	}
	if added := ring.RangesOf(ids).Without(m.Refused); len(added) > 0 {
		m.Log.Warn("leaving slots where they are", "slots", added.Len(), "reason", why)
		m.Refused = m.Refused.Union(added)
	}
}
