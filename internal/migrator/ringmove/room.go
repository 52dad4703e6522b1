package ringmove

import (
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// A node that evicts may lack any key that its policy covers, so its copy may too. A copy never has
// another value than the owner's, or a key that the owner lacks: the owner announces an eviction like a deletion.

// An evictionHistory is what one connection has seen of its node's evictions.
type evictionHistory struct {
	eviction store.Eviction
	// evicted counts the keys that the node has evicted since the connection was opened.
	evicted int64
	// wasCache is set once the node has had a policy that evicts.
	wasCache bool
	// lost is which keys a copy on the node may lack, because they were evicted, refused or left behind.
	lost store.Evictable
	// getsLastingKeys is set once a key without an expiry is known to be among those that move to the node.
	getsLastingKeys bool
	// refuses is set if the node had no room for the last keys that it was sent.
	refuses bool
}

// observe takes in the node's next reading. reset says that its counters have started again.
func (h *evictionHistory) observe(now store.Eviction, reset bool) {
	before := h.eviction
	if reset || now.Evicted < before.Evicted {
		before.Evicted, before.ConfigSets = 0, 0
	}
	if now.Evicted > before.Evicted {
		h.evicted += now.Evicted - before.Evicted
		evictable := max(before.Policy.Evictable(), now.Policy.Evictable())
		if evictable == store.EvictsNothing || now.ConfigSets > before.ConfigSets+1 { // it may have had a third policy in between
			evictable = store.EvictsAny
		}
		h.lose(evictable)
	}
}

func (h *evictionHistory) lose(keys store.Evictable) { h.lost = max(h.lost, keys) }

func (n *node) evictable() store.Evictable { return n.eviction.Policy.Evictable() }

// isFull reports whether the node is a cache that evicts, or soon will, for what it is given.
func (n *node) isFull() bool { return n.evictable() != store.EvictsNothing && !n.latest.HasRoomFor(0) }

// runsFull reports whether the node is a cache that is full or has been.
func (n *node) runsFull() bool {
	return n.isFull() || n.evictable() != store.EvictsNothing && n.eviction.Evicted > 0
}

// checkEvictions fails if the node's copy may lack keys that its policy would now keep.
func (n *node) checkEvictions() error {
	switch now := n.evictable(); {
	case n.lost <= now, now == store.EvictsExpiring && !n.getsLastingKeys:
		return nil
	case n.wasCache:
		return fmt.Errorf("node %s has been reconfigured, and may have evicted keys of the copy that it would now keep", n.name)
	}
	return fmt.Errorf("node %s ran %w and evicted %d keys, so its copy may have holes", n.name, store.ErrFull, n.evicted)
}

// refreshRoom reads the node's figures, unless it has no limit and they are recent.
func (j *job) refreshRoom(ctx context.Context, n *node) error {
	if n.latest.MaxMemory == 0 && j.Clock.Now().Sub(n.measured) <= statsMaxAge {
		return nil
	}
	return j.refreshStats(ctx, n)
}

// checkRoom makes sure that the node has room for the entries that it cannot evict, if need be in place of keys that it can.
func (j *job) checkRoom(ctx context.Context, n *node, entries []store.Entry) error {
	if err := j.refreshRoom(ctx, n); err != nil {
		return err
	}
	bytes, evictable := 0, n.evictable()
	for _, entry := range entries {
		if !evictable.Covers(entry.ExpiresAt != 0) {
			bytes += entry.Footprint()
		}
	}
	if evictable != store.EvictsNothing && bytes == 0 {
		return n.checkEvictions()
	}
	if j.reverse {
		bytes -= int(n.latest.Reserve()) // it had these keys before, and may have given them up for lack of room
	}
	if evictable != store.EvictsNothing && !n.latest.HasRoomFor(bytes) {
		sample, err := j.sample(ctx, n)
		if err != nil {
			return err
		}
		bytes -= sample.evictableBytes(n)
	}
	if !n.latest.HasRoomFor(bytes) {
		return fmt.Errorf("node %s would run %w: it uses %d of its %d bytes", n.name, store.ErrFull, n.latest.UsedMemory, n.latest.MaxMemory)
	}
	return n.checkEvictions()
}

// withoutEvictable turns the entries that the node could evict into deletions, which take no room.
func (n *node) withoutEvictable(entries []store.Entry) []store.Entry {
	n.lose(n.evictable())
	entries = slices.Clone(entries)
	for i, entry := range entries {
		if n.evictable().Covers(entry.ExpiresAt != 0) {
			entries[i] = store.Entry{Key: entry.Key}
		}
	}
	return entries
}

// dropEvictable deletes from the task's copy those of keys that holder lacks, or has with an expiry that evictable
// covers. It returns the others, and makes no key look used.
func (j *job) dropEvictable(ctx context.Context, task *moveTask, holder *node, evictable store.Evictable, keys []string) (kept []string, err error) {
	task.copy.lose(evictable)
	if evictable == store.EvictsAny || len(keys) == 0 {
		return nil, j.deleteKeys(ctx, task.Claim, task.copy, keys)
	}
	usages, err := holder.Usages(ctx, keys)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", holder.name, err)
	}
	// A flush, or a restart from an old snapshot, must not pass for deletions. The watcher fails after either.
	if holder == j.owner {
		if err := j.collectAll(ctx, task); err != nil {
			return nil, err
		}
	}
	var dropped []string
	for _, u := range usages {
		if u.Memory == 0 || evictable.Covers(u.Expires) {
			dropped = append(dropped, u.Key)
		} else {
			kept = append(kept, u.Key)
		}
	}
	return kept, j.deleteKeys(ctx, task.Claim, task.copy, dropped)
}

// syncLasting is syncKeys, except that a copy which runs full gives up the keys that it could evict.
func (j *job) syncLasting(ctx context.Context, task *moveTask, keys []string) (copied copyStats, err error) {
	if len(keys) == 0 {
		return copied, nil
	}
	if err := j.refreshRoom(ctx, task.copy); err != nil {
		return copied, err
	}
	if task.copy.runsFull() {
		keys, err = j.dropEvictable(ctx, task, j.owner, task.copy.evictable(), keys)
		if err != nil {
			return copied, err
		}
	}
	return j.syncKeys(ctx, task, keys)
}

// withoutLost leaves out the keys that the task's copy lacks and may lack, so that they are not read on the owner.
func (j *job) withoutLost(ctx context.Context, task *moveTask, keys []string) ([]string, error) {
	lost := task.copy.lost
	if lost == store.EvictsNothing || len(keys) == 0 {
		return keys, nil
	}
	copies, err := task.copy.Usages(ctx, keys)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", task.copy.name, err)
	}
	var wanted, absent []string
	for _, u := range copies {
		if u.Memory > 0 {
			wanted = append(wanted, u.Key)
		} else if lost != store.EvictsAny {
			absent = append(absent, u.Key)
		}
	}
	if len(absent) == 0 {
		return wanted, nil
	}
	originals, err := j.owner.Usages(ctx, absent)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", j.owner.name, err)
	}
	for _, u := range originals {
		if !u.Expires {
			wanted = append(wanted, u.Key)
		}
	}
	return wanted, nil
}

// mayLack reports whether evictions explain that the node lacks a key.
func (j *job) mayLack(ctx context.Context, n *node, original store.Entry) (bool, error) {
	expires := original.ExpiresAt != 0
	if !n.lost.Covers(expires) && n.evictable().Covers(expires) {
		if err := j.refreshStats(ctx, n); err != nil {
			return false, err
		}
	}
	return n.lost.Covers(expires), n.checkEvictions()
}
