package ringmove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// sampleKeys finds a quantile of a node's keys to within a few percent.
	sampleKeys = 256
	// victimRank is about where the key stands that LRU or LFU evicts next, from coldest (0) to hottest (1). Both look
	// at a few keys only. Any other policy evicts a key of middling heat.
	victimRank, blindVictimRank = 0.1, 0.5
	// evictionsPerSecond is the part of its keys that a copy may make a target evict in a second.
	evictionsPerSecond = 0.1
	// agedShare is the part of its keys that a target evicts before its copy is refreshed.
	agedShare = 0.1
	// A batch counts as used memory on both nodes, and a cache evicts for it. So it takes at most one part in batchShare of a cache.
	batchShare    = 256
	minBatchBytes = 16 << 10
)

// A keySample is some of a node's keys, in no order.
type keySample []store.KeyUsage

// sample reads the next keys of an endless scan of the node, or all that it has.
func (j *job) sample(ctx context.Context, n *node) (sample keySample, err error) {
	var keys []string
	for whole := n.sampleCursor == 0; len(keys) < sampleKeys; {
		var page []string
		page, n.sampleCursor, err = n.Scan(ctx, n.sampleCursor, sampleKeys)
		if err != nil {
			return nil, fmt.Errorf("node %s: %w", n.name, err)
		}
		keys = append(keys, page...)
		if n.sampleCursor == 0 && whole {
			break
		}
		whole = whole || n.sampleCursor == 0
	}
	sample, err = n.Usages(ctx, keys)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", n.name, err)
	}
	return slices.DeleteFunc(sample, func(u store.KeyUsage) bool { return u.Memory == 0 }), nil
}

// evictableBytes estimates what the node could free. One large key in the sample must not count for more than the node has.
func (s keySample) evictableBytes(n *node) int {
	var all, evictable float64
	for _, u := range s {
		all += float64(u.Memory)
		if n.evictable().Covers(u.Expires) {
			evictable += float64(u.Memory)
		}
	}
	if evictable == 0 {
		return 0
	}
	return int(min(evictable/float64(len(s))*float64(n.latest.Keys), evictable/all*float64(n.latest.UsedMemory)))
}

// ranked returns the keys that evictable covers and whose usage is known, coldest first.
func (s keySample) ranked(evictable store.Evictable) keySample {
	s = slices.DeleteFunc(slices.Clone(s), func(u store.KeyUsage) bool { return !evictable.Covers(u.Expires) || u.Usage.Measure == "" })
	slices.SortStableFunc(s, func(a, b store.KeyUsage) int { return cmp.Compare(a.Usage.Heat(), b.Usage.Heat()) })
	return s
}

func (s keySample) at(rank float64) store.Usage { return s[int(rank*float64(len(s)))].Usage }

// copyPage copies a page of the owner's keys. To a full cache it does not copy those that are colder than what they would push out,
// or those for which skip, if it is set, is true.
func (j *job) copyPage(ctx context.Context, task *moveTask, keys []string, skip func(store.KeyUsage) bool) (copyStats, error) {
	target := task.copy
	if len(keys) == 0 || !target.isFull() {
		return j.syncKeys(ctx, task, keys)
	}
	if err := cmp.Or(j.refreshStats(ctx, target), j.keepUsage(ctx, task)); err != nil {
		return copyStats{}, err
	}
	page, err := j.owner.Usages(ctx, keys)
	if err != nil {
		return copyStats{}, fmt.Errorf("node %s: %w", j.owner.name, err)
	}
	residents, err := j.sample(ctx, target)
	if err != nil {
		return copyStats{}, err
	}
	cold := task.rank(keySample(page).ranked(target.evictable()), residents.ranked(target.evictable()))
	defer clear(task.usages)
	for _, u := range page {
		cold[u.Key] = cold[u.Key] || skip != nil && skip(u)
	}

	evicted := target.evicted
	copied, err := j.syncKeys(ctx, task, slices.DeleteFunc(j.keysOf(task, keys), func(key string) bool { return cold[key] }))
	if err == nil {
		err = j.refreshStats(ctx, target)
	}
	seconds := float64(target.evicted-evicted) / (evictionsPerSecond * float64(max(target.latest.Keys, sampleKeys)))
	j.evictionPause = max(j.evictionPause, min(time.Duration(seconds*float64(time.Second)), time.Second))
	return copied, err
}

// hasAged reports whether a full target has evicted much since the copy was made. No client reads the copy, so
// its hot keys go like cold ones.
func (task *moveTask) hasAged() bool {
	target := task.copy
	return target.isFull() && float64(target.evicted-task.evictedAtCopy) > agedShare*float64(target.latest.Keys)
}

// refreshCopies gives the copies that have aged the keys that are warm by now, with their current usage.
func (j *job) refreshCopies(ctx context.Context) error {
	j.refreshed = true
	return j.scan(ctx, j.owner, progressSpan{1, 1}, func(task *moveTask, keys []string) (copyStats, error) {
		if !task.hasAged() {
			return copyStats{}, nil
		}
		sinceVerified := int64(j.Clock.Now().Sub(j.verified) / time.Second)
		return j.copyPage(ctx, task, keys, func(u store.KeyUsage) bool {
			ownUse := j.owner.readsTouch && u.Usage.Measure == store.IdleTime && u.Usage.Value >= sinceVerified
			return ownUse || !task.copy.evictable().Covers(u.Expires)
		})
	})
}

// rank returns those of a page's keys that are to stay behind, given a sample of the target's. Both are ranked. If one node
// has LRU and the other LFU, a key gets the usage of the target's key with the same rank.
func (task *moveTask) rank(page, residents keySample) (cold map[string]bool) {
	cold = map[string]bool{}
	if len(residents) == 0 {
		return cold
	}
	target, victim := task.copy, residents.at(blindVictimRank)
	if target.eviction.Policy.EvictsColdest() {
		victim = residents.at(victimRank)
	}
	for i, u := range page {
		if u.Usage.Measure != victim.Measure {
			u.Usage = residents.at((float64(i) + 0.5) / float64(len(page)))
			task.usages[u.Key] = u.Usage
		}
		if u.Usage.Heat() < victim.Heat() {
			cold[u.Key] = true
			target.lose(target.evictable())
			target.getsLastingKeys = target.getsLastingKeys || !u.Expires
		}
	}
	return cold
}

// keepUsage has reads on the task's nodes return usage and leave it alone, if either of them evicts.
func (j *job) keepUsage(ctx context.Context, task *moveTask) error {
	if j.owner.evictable() == store.EvictsNothing && task.copy.evictable() == store.EvictsNothing {
		return nil
	}
	for _, n := range []*node{j.owner, task.copy} {
		if n.keepsUsage && n.usagePolicy == n.eviction.Policy {
			continue
		}
		readsTouch, err := n.KeepUsage(ctx)
		if err != nil {
			return fmt.Errorf("node %s: %w", n.name, err)
		}
		n.keepsUsage, n.usagePolicy, n.readsTouch = true, n.eviction.Policy, readsTouch
	}
	return nil
}

// undoTouch writes entries that were just read from the copy back with the usage that they had, where reading has changed it.
// The owner's keys cannot be treated so: clients would be told of a change.
func (j *job) undoTouch(ctx context.Context, task *moveTask, entries ...store.Entry) error {
	if !task.copy.readsTouch || task.copy.evictable() == store.EvictsNothing {
		return nil
	}
	entries = slices.DeleteFunc(slices.Clone(entries), func(e store.Entry) bool { return e.Usage.Measure == "" })
	if len(entries) == 0 {
		return nil
	}
	err := j.writeCopy(ctx, task, entries)
	if errors.Is(err, store.ErrFull) || errors.As(err, &store.RestoreError{}) { // the keys are as they were
		return nil
	}
	return err
}

// batchLimit returns the bytes that one read or write for the task may take.
func (j *job) batchLimit(task *moveTask) int {
	limit := batchBytes
	for _, n := range []*node{j.owner, task.copy} {
		if n.evictable() != store.EvictsNothing {
			limit = min(limit, max(int(n.latest.MaxMemory/batchShare), minBatchBytes))
		}
	}
	return limit
}
