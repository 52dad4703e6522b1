package clustermove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

// redirectWait lets clients that were redirected before a slot was closed be turned away, before it is opened to be cleared.
const redirectWait = 250 * time.Millisecond

const returnedPrefix = "foreshard-returned:"

// returnedKey is on a slot's owner from when keys are taken back until no server, replicas included, has a copy. It shows that
// the keys which others hold of the slot are stale, where after a failover they would be the only ones.
func returnedKey(id ring.Slot) string { return returnedPrefix + cluster.Tag(id) }

// findReturned returns those of the slots that are closed on the source, and have their returnedKey.
func (s *Session) findReturned(ctx context.Context, ids []ring.Slot) (returned []ring.Slot, err error) {
	var closed []ring.Slot
	var commands [][]string
	for _, id := range ids {
		if owns(s.source, id) && s.source.View.Migrating[id] == "" {
			closed, commands = append(closed, id), append(commands, []string{"EXISTS", returnedKey(id)})
		}
	}
	if len(closed) == 0 {
		return nil, nil
	}
	err = s.source.Server.Each(ctx, commands, func(i int, reply resp.Value) {
		if reply.Int() == 1 {
			returned = append(returned, closed[i])
		}
	})
	return returned, err
}

// clearReturned deletes the stale copies of slots that have been taken back, and then their returnedKey. It refuses the slots
// whose copies a primary will not delete. If it fails with a [preflight.ErrWait], the slots are still marked.
func (s *Session) clearReturned(ctx context.Context, returned []ring.Slot) error {
	if len(returned) == 0 {
		return nil
	}
	// A replica of the source that lacks the returned keys needs the copies, should it be promoted.
	if err := s.replicated(ctx, s.source, nil); err != nil {
		return waitsToClear(returned[0], err)
	}
	s.Clock.Sleep(ctx, redirectWait)
	// The marker does not say who has had copies. A replica that keeps one would serve deleted keys, should it be promoted.
	var wait error
	for _, p := range s.survey.Primaries() {
		if p == s.source {
			continue
		}
		err := s.replicated(ctx, p, func() error { return s.clearCopies(ctx, p, returned) })
		if err != nil && !errors.Is(err, preflight.ErrWait) {
			return err
		}
		wait = cmp.Or(wait, err)
	}
	if wait != nil {
		return waitsToClear(returned[0], wait)
	}
	for _, id := range filterSlots(returned, func(id ring.Slot) bool { return !s.Refused.Contains(id) }) {
		if _, err := s.source.Server.Do(ctx, "DEL", returnedKey(id)); refused(err) {
			s.refuseUncleared(id, err)
		} else if err != nil {
			return err
		}
	}
	return refreshViews(ctx, s.ends()...)
}

// waitsToClear adds to a wait for a replica why a slot depends on it.
func waitsToClear(id ring.Slot, err error) error {
	if !errors.Is(err, preflight.ErrWait) {
		return err
	}
	return waitError(fmt.Sprintf("slot %d has been taken back, and cannot move until its stale copies are deleted on every server: %v", id, err))
}

func (s *Session) refuseUncleared(id ring.Slot, cause error) {
	s.refuse([]ring.Slot{id}, fmt.Sprintf("stale copies of keys of slot %d, which no client sees, cannot be deleted yet: %v", id, cause))
}

// unlessWaiting drops a wait for replicas, which must not keep open slots from closing or a move from ending. nextBatch meets it again.
func unlessWaiting(err error) error {
	if errors.Is(err, preflight.ErrWait) {
		return nil
	}
	return err
}

// countOnTarget returns how many keys the target holds of each slot, without stale copies.
func (s *Session) countOnTarget(ctx context.Context, ids []ring.Slot) ([]int, error) {
	if s.target == nil {
		return make([]int, len(ids)), nil
	}
	held, err := cluster.CountKeys(ctx, s.target.Server, ids)
	if err != nil {
		return nil, err
	}
	var holding []ring.Slot
	for i, id := range ids {
		if held[i] > 0 {
			holding = append(holding, id)
		}
	}
	returned, err := s.findReturned(ctx, holding)
	if err != nil {
		return nil, err
	}
	for _, id := range returned {
		if owns(s.target, id) {
			return nil, errClusterChanged
		}
		held[slices.Index(ids, id)] = 0
	}
	if err := s.dropDoubtful(ctx, ids, held); err != nil {
		return nil, err
	}
	return held, unlessWaiting(s.clearReturned(ctx, returned))
}

func (s *Session) clearCopies(ctx context.Context, p *cluster.Peer, ids []ring.Slot) error {
	for _, id := range ids {
		if err := s.clearCopiesOn(ctx, p, id); refused(err) {
			s.refuseUncleared(id, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (s *Session) clearCopiesOn(ctx context.Context, p *cluster.Peer, id ring.Slot) error {
	stats, err := p.Server.Stats(ctx)
	if err != nil {
		return err
	}
	for {
		held, err := cluster.CountKeys(ctx, p.Server, []ring.Slot{id})
		if err != nil || held[0] == 0 {
			return err
		}
		if err := refreshViews(ctx, p); err != nil || owns(p, id) {
			return errors.Join(err, errClusterChanged)
		}
		if err := s.whileImporting(ctx, p, id, stats, clearSlotScript, []string{fmt.Sprint(listedKeys)}, nil); err != nil {
			return err
		}
	}
}
