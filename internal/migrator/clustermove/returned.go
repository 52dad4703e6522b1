package clustermove

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// redirectWait lets clients that were redirected before a slot was closed be turned away, before it is opened to be cleared.
const redirectWait = 250 * time.Millisecond

// returnedKey is on a slot's owner from when keys are taken back until their copies are deleted. It shows that
// the keys which others hold of the slot are stale, where after a failover they would be the only ones.
func returnedKey(id ring.Slot) string { return "foreshard-returned:" + cluster.Tag(id) }

// clearReturned deletes the stale copies of those slots that have been taken back. It refuses the slots whose copies remain, and returns them.
func (s *Session) clearReturned(ctx context.Context, ids []ring.Slot) (uncleared ring.Ranges, err error) {
	var closed, returned []ring.Slot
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
	if err != nil || len(returned) == 0 {
		return nil, err
	}
	if err := s.awaitSourceReplicas(ctx); err != nil {
		return nil, err
	}
	s.Clock.Sleep(ctx, redirectWait)
	for _, id := range returned {
		if err := s.clearCopies(ctx, id); refused(err) {
			uncleared = uncleared.Union(ring.RangesOf([]ring.Slot{id}))
			s.refuse([]ring.Slot{id}, fmt.Sprintf("stale copies of keys of slot %d, which no client sees, cannot be deleted yet: %v", id, err))
		} else if err != nil {
			return nil, err
		}
	}
	return uncleared, refreshViews(ctx, s.ends()...)
}

// countOnTarget returns how many keys the target holds of each slot, without stale copies. Slots that still have some are left out.
func (s *Session) countOnTarget(ctx context.Context, ids []ring.Slot) (counted []ring.Slot, held []int, err error) {
	if s.target == nil {
		return ids, make([]int, len(ids)), nil
	}
	held, err = cluster.CountKeys(ctx, s.target.Server, ids)
	var holding []ring.Slot
	for i, id := range ids {
		if held[i] > 0 {
			holding = append(holding, id)
		}
	}
	if err != nil || len(holding) == 0 {
		return ids, held, err
	}
	uncleared, err := s.clearReturned(ctx, holding)
	if err != nil {
		return nil, nil, err
	}
	ids = filterSlots(ids, func(id ring.Slot) bool { return !uncleared.Contains(id) })
	held, err = cluster.CountKeys(ctx, s.target.Server, ids)
	return ids, held, err
}

// awaitSourceReplicas waits for those that are online. The keys were no safer on the source before they moved.
func (s *Session) awaitSourceReplicas(ctx context.Context) error {
	source, err := s.profileOf(ctx, s.source, s.Dial, false)
	if err != nil {
		return err
	}
	source.Replicas = slices.DeleteFunc(source.Replicas, func(r store.Replica) bool { return r.State != store.ReplicaOnline })
	replicas := preflight.NewReplicaWaiter(source, s.Dial)
	defer replicas.Close()
	return replicas.Await(ctx, s.source.Server, s.MigrateTimeout)
}

func (s *Session) clearCopies(ctx context.Context, id ring.Slot) error {
	for _, p := range s.primaries() {
		if p == s.source {
			continue
		}
		if err := s.clearCopiesOn(ctx, p, id); err != nil {
			return err
		}
	}
	_, err := s.source.Server.Do(ctx, "DEL", returnedKey(id))
	return err
}

func (s *Session) clearCopiesOn(ctx context.Context, p *cluster.Peer, id ring.Slot) error {
	stats, err := p.Server.Stats(ctx)
	if err != nil {
		return err
	}
	slot, inScript := fmt.Sprint(id), scriptsSetSlots(stats)
	commands := [][]string{{"ASKING"}, {"EVAL", clearSlotScript, "0", slot, fmt.Sprint(inScript), s.source.ID, fmt.Sprint(listedKeys)}}
	if !inScript {
		commands = [][]string{{"CLUSTER", "SETSLOT", slot, "IMPORTING", s.source.ID}, commands[0], commands[1], {"CLUSTER", "SETSLOT", slot, "STABLE"}}
	}
	for {
		held, err := cluster.CountKeys(ctx, p.Server, []ring.Slot{id})
		if err != nil || held[0] == 0 {
			return err
		}
		if err := refreshViews(ctx, p); err != nil || owns(p, id) {
			return errors.Join(err, errClusterChanged)
		}
		if err := p.Server.Each(ctx, commands, nil); err != nil {
			return err
		}
	}
}
