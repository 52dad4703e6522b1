package clustermove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A source sends clients to the target for any key of an open slot that it lacks. So in a cache no key may be on both
// ends: once the source had evicted a later value, clients would read the target's copy. This file keeps that from happening,
// at the price of misses. It does nothing unless one of the ends evicts.

// guardedNameBytes keeps MIGRATE and its guard, which both name the keys, within the 16 KiB that a server reads at once.
const guardedNameBytes = 7000

var ioErrorCount = regexp.MustCompile(`errorstat_IOERR:count=([0-9]+)`)

// mayDrop returns the keys that may be deleted to be rid of a doubt: those that an evicting end may evict. The source's policy
// goes beyond the target's only for keys that the source is serving, or is answering as missing.
func (s *Session) mayDrop(sourceServes bool) (policy store.Evictable) {
	if isEvicting(s.sourceStats) {
		policy = s.sourceStats.Policy.Evictable()
	}
	if !sourceServes {
		policy = min(policy, s.targetStats.Policy.Evictable())
	}
	if isEvicting(s.targetStats) {
		policy = max(policy, s.targetStats.Policy.Evictable())
	}
	return policy
}

// mayDropClosed is mayDrop for a slot that is closed on the source. That has served it alone for any length of time,
// so an eviction counts however much room there is now. The target's count only for leftovers, which no client sees.
func (s *Session) mayDropClosed(leftovers bool) store.Evictable {
	policy := s.mayDrop(true)
	if s.sourceStats.EvictedKeys > 0 {
		policy = max(policy, s.sourceStats.Policy.Evictable())
	}
	if leftovers && s.targetStats.EvictedKeys > 0 {
		policy = max(policy, s.targetStats.Policy.Evictable())
	}
	return policy
}

// guardFor returns the command to follow a MIGRATE, or nil. If that times out, the guard deletes the keys on the source
// before any client can change them. Whichever of them the target has restored are then the only ones.
func (s *Session) guardFor(ctx context.Context, keys []string) ([]string, error) {
	policy := s.mayDrop(true)
	if policy == store.EvictsNothing {
		return nil, nil
	}
	if s.guard == nil {
		rights := s.checkScriptRights(ctx)
		if rights != nil && !errors.Is(rights, errNoScriptRights) {
			return nil, rights
		}
		reply, err := s.source.Server.Do(ctx, "INFO", "errorstats")
		if err != nil {
			return nil, err
		}
		s.guard = &guard{allowed: rights == nil, ioErrors: "0"}
		if match := ioErrorCount.FindStringSubmatch(reply.Text()); match != nil {
			s.guard.ioErrors = match[1]
		}
	}
	if !s.guard.allowed {
		return nil, nil
	}
	return slices.Concat([]string{"EVAL", guardScript, "0", s.guard.ioErrors, fmt.Sprint(policy == store.EvictsAny)}, keys), nil
}

// A guard is what guardFor has found out for a session.
type guard struct {
	allowed bool
	// ioErrors is how many MIGRATEs had timed out on the source. A script cannot see the reply to the last one.
	ioErrors string
}

// stopLateCopies is for a MIGRATE of unknown outcome. The target may yet run it, and bring back a key that a client has deleted
// there meanwhile. A stalled target reads a little from each connection in turn, so a STABLE that is sent now comes first.
func (s *Session) stopLateCopies(ctx context.Context, id ring.Slot) error {
	if s.mayDrop(true) == store.EvictsNothing {
		return nil
	}
	ids := []ring.Slot{id}
	if err := setSlots(ctx, s.target, ids, "STABLE"); err != nil {
		return err
	}
	clients, err := s.listClients(ctx, []*cluster.Peer{s.target})
	if err != nil {
		return err
	}
	for _, c := range clients {
		if c.Name == "" {
			if err := s.target.Server.Kill(ctx, c.ID); err != nil {
				return err
			}
		}
	}
	if err := s.dropCopies(ctx, id, s.mayDrop(false), true); err != nil && !errors.Is(err, errCannotDrop) {
		return err
	}
	return s.open(ctx, ids)
}

// checkNoCopies fails if the target holds keys of slots that are about to move, for the next session to delete.
// The source may have evicted the returnedKey that marked them since this one began.
func (s *Session) checkNoCopies(ctx context.Context, ids []ring.Slot) error {
	if s.sourceStats.Policy.Evictable() != store.EvictsAny {
		return nil
	}
	held, err := cluster.CountKeys(ctx, s.target.Server, ids)
	if err == nil && slices.Max(held) > 0 {
		return fmt.Errorf("%s holds keys of slots that have yet to move: %w", s.target.Addr, errClusterChanged)
	}
	return err
}

var errCannotDrop = errors.New("they cannot be deleted")

// dropDoubtful deletes the target's evictable keys of slots that the source still owns, unless this claim has seen each of them
// arrive. They may be copies that a timeout has left, or be stale: the source may have served the slot alone since
// a failover, or have evicted its returnedKey. It updates held, the target's count of keys in each of the slots.
func (s *Session) dropDoubtful(ctx context.Context, ids []ring.Slot, held []int) error {
	if s.source == nil || !slices.ContainsFunc(held, func(count int) bool { return count > 0 }) {
		return nil
	}
	if err := s.measureEnds(ctx); err != nil {
		return err
	}
	for i, id := range ids {
		marked, foreign := s.openState(id)
		closed, policy := s.source.View.Migrating[id] == "", s.mayDrop(false)
		if closed {
			policy = s.mayDropClosed(!marked)
		}
		if held[i] == 0 || policy == store.EvictsNothing || foreign || !owns(s.source, id) || owns(s.target, id) {
			continue
		}
		if !closed && s.openedHere(id) && len(s.maybeCopied) == 0 {
			continue
		}
		err := s.dropCopies(ctx, id, policy, marked)
		switch {
		case errors.Is(err, errCannotDrop) && closed && policy == store.EvictsAny:
			s.refuseUncleared(id, err)
			held[i] = 0
			continue
		case errors.Is(err, errCannotDrop): // the slot must be opened again, for the keys that may not be lost
			continue
		case err != nil:
			return err
		}
		counts, err := cluster.CountKeys(ctx, s.target.Server, []ring.Slot{id})
		if err != nil {
			return err
		}
		s.Log.Info("evictable keys that may be stale have been deleted on the target", "slot", id, "keys", held[i]-counts[0])
		held[i] = counts[0]
	}
	return refreshViews(ctx, s.ends()...)
}

// dropCopies closes a slot on the target, and deletes its keys there that the policy covers. If the slot was open on either end, it deletes
// them on the source too, where a failover may have brought older values back. Otherwise the source's are the current ones.
func (s *Session) dropCopies(ctx context.Context, id ring.Slot, policy store.Evictable, wasOpen bool) error {
	if policy == store.EvictsNothing || owns(s.target, id) {
		return nil
	}
	if err := s.checkScriptRights(ctx); errors.Is(err, errNoScriptRights) {
		return fmt.Errorf("%w: %w", errCannotDrop, err)
	} else if err != nil {
		return err
	}
	ids := []ring.Slot{id}
	if err := cmp.Or(setSlots(ctx, s.target, ids, "STABLE"), s.showSourceAsOwner(ctx, ids)); err != nil {
		return err
	}
	if err := s.checkTakesWrites(ctx, s.target); err != nil {
		return cmp.Or(refreshViews(ctx, s.target), fmt.Errorf("%w: %w", errCannotDrop, err))
	}
	drop := func(keys []string) error {
		var dropped []string
		err := s.whileImporting(ctx, s.target, id, s.targetStats, dropCopiesScript, append([]string{fmt.Sprint(policy == store.EvictsAny)}, keys...), func(reply resp.Value) {
			for _, key := range reply.Elements() {
				dropped = append(dropped, key.Text())
			}
		})
		s.unreplicated.add(len(dropped), 0)
		if err != nil || len(dropped) == 0 || !wasOpen {
			return err
		}
		_, err = s.source.Server.Do(ctx, evictCommand(policy, dropped)...)
		return unlessRefused(err)
	}
	lists, err := cluster.ListKeys(ctx, s.target.Server, ids, listedKeys)
	if err != nil {
		return err
	}
	if len(lists[0]) < listedKeys {
		return drop(lists[0])
	}
	return scan(ctx, s.target, func(other ring.Slot) bool { return other == id }, drop)
}

// evictCommand deletes those of a slot's keys that the policy covers, and returns their names.
func evictCommand(policy store.Evictable, keys []string) []string {
	return append([]string{"EVAL", evictScript, "0", fmt.Sprint(policy == store.EvictsAny)}, keys...)
}
