package ringmove

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// One read or write takes at most so many keys and about so many bytes, which bounds both
	// the migrator's memory and the time for which a node serves nobody else.
	batchKeys  = 512
	batchBytes = 1 << 20
	// A page of a scan is several batches, so that one can be read while another is written.
	maxPageKeys = 4 * batchKeys
	// keyCost is the number of bytes that take about as long to copy as one more key does.
	keyCost = 1024
	// maxUnannouncedKeys bounds the one thing that a move remembers per key.
	maxUnannouncedKeys = 1 << 18
	maxPendingKeys     = 1 << 21
	mirrorEvery        = 10 * time.Millisecond
)

// copyStats sums what has been copied.
type copyStats struct {
	keys, bytes int
	largest     store.Entry
}

func (t *copyStats) add(entries []store.Entry) {
	for _, entry := range entries {
		t.keys++
		t.bytes += entry.Size()
		if entry.Size() > t.largest.Size() {
			t.largest = entry
		}
	}
}

func (t copyStats) cost() int { return t.bytes + t.keys*keyCost }

// read returns the state on the owner of the first of keys, and the keys that are still to be read.
// The nodes work side by side: meanwhile gets the same keys, and may use the copy's connection.
func (j *job) read(
	ctx context.Context, task *moveTask, keys []string, meanwhile func(batch []string) error,
) (entries []store.Entry, rest []string, err error) {
	batch := keys[:min(len(keys), batchKeys)]
	budget, maxKey := j.batchLimit(task), task.copy.profile.KeyLimit(j.Config.MaxKeyBytes)
	if err := j.keepUsage(ctx, task); err != nil {
		return nil, nil, err
	}
	var copyErr error
	j.Clock.Both(
		func() { entries, err = j.readOn(ctx, task, j.owner, batch, budget, maxKey) },
		func() { copyErr = meanwhile(batch) },
	)
	if err != nil {
		return nil, nil, err
	}
	if copyErr != nil {
		err := j.leaveRefused(ctx, task, copyErr)
		return nil, j.keysOf(task, keys), err
	}
	if left, err := j.leaveUnmovable(ctx, task, entries); left || err != nil {
		return nil, j.keysOf(task, keys), err
	}
	for i, entry := range entries {
		if usage, translated := task.usages[entry.Key]; translated && entry.Dump != nil {
			entries[i].Usage = usage
		}
		task.copy.getsLastingKeys = task.copy.getsLastingKeys || entry.Dump != nil && entry.ExpiresAt == 0
		if entry.ChangesUnannounced {
			task.unannounced[entry.Key] = entry.Size() + keyCost
		} else if len(task.unannounced) > 0 {
			delete(task.unannounced, entry.Key)
		}
	}
	if len(task.unannounced) > maxUnannouncedKeys {
		return nil, nil, permanentf("the move has more than %d streams or other keys that change unannounced: move fewer slots at a time", maxUnannouncedKeys)
	}
	return entries, keys[len(entries):], nil
}

func (j *job) readOn(ctx context.Context, task *moveTask, n *node, keys []string, budget, maxKey int) (entries []store.Entry, err error) {
	err = j.withToken(ctx, task.Claim, n, func() (err error) {
		entries, err = n.Read(ctx, task.Token, keys, budget, maxKey)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", n.name, err)
	}
	return entries, nil
}

// syncKeys gives keys on the copy the state that they have on the owner, which may be not to exist.
// State, and never the command that made it, so that doing it twice does no harm.
func (j *job) syncKeys(ctx context.Context, task *moveTask, keys []string) (copied copyStats, err error) {
	var unwritten []store.Entry
	write := func([]string) error { return j.write(ctx, task, unwritten) }
	for len(keys) > 0 {
		unwritten, keys, err = j.read(ctx, task, keys, write)
		if err != nil {
			return copied, err
		}
		copied.add(unwritten)
	}
	j.Meter.Copied(copied.keys, copied.bytes)
	return copied, j.leaveRefused(ctx, task, write(nil))
}

// write deletes the keys that the copy refuses and could evict, since it may have their old values.
func (j *job) write(ctx context.Context, task *moveTask, entries []store.Entry) error {
	if len(entries) == 0 {
		return nil
	}
	if err := j.checkRoom(ctx, task.copy, entries); err != nil {
		return err
	}
	err := j.writeCopy(ctx, task, entries)
	if slices.ContainsFunc(entries, func(e store.Entry) bool { return e.Dump != nil }) {
		task.copy.refuses = errors.Is(err, store.ErrFull)
	}
	if errors.Is(err, store.ErrFull) && task.copy.evictable() != store.EvictsNothing {
		return j.writeCopy(ctx, task, task.copy.withoutEvictable(entries))
	}
	return err
}

func (j *job) writeCopy(ctx context.Context, task *moveTask, entries []store.Entry) error {
	err := j.withToken(ctx, task.Claim, task.copy, func() error { return task.copy.Write(ctx, task.Token, entries) })
	if err != nil {
		return fmt.Errorf("node %s: %w", task.copy.name, err)
	}
	return nil
}

// collect hands the changes that have arrived to their tasks.
func (j *job) collect() error {
	changed, err := j.watcher.Take()
	if err != nil {
		return fmt.Errorf("node %s: %w", j.owner.name, err)
	}
	for _, task := range j.tasks {
		if !task.mayWrite {
			continue // its scan is still to come
		}
		waiting := len(task.pending)
		task.pending = append(task.pending, j.keysOf(task, changed)...)
		if waiting > 0 && len(task.pending) > waiting {
			slices.Sort(task.pending)
			task.pending = slices.Compact(task.pending)
		}
		if len(task.pending) > maxPendingKeys {
			return fmt.Errorf("node %s: %w", j.owner.name, store.ErrBacklog)
		}
	}
	return nil
}

// collectAll collects every change that the owner has made so far.
func (j *job) collectAll(ctx context.Context, task *moveTask) error {
	id := j.uniqueID()
	err := j.withToken(ctx, task.Claim, j.owner, func() error { return j.owner.Signal(ctx, task.Token, id) })
	if err == nil {
		err = j.watcher.Await(ctx, id)
	}
	if err != nil {
		return fmt.Errorf("node %s: %w", j.owner.name, err)
	}
	return j.collect()
}

// mirrorPending mirrors the task's pending keys.
func (j *job) mirrorPending(ctx context.Context, task *moveTask) (copyStats, error) {
	keys := task.pending
	task.pending = nil
	return j.syncKeys(ctx, task, keys)
}

// mirror brings every task up to date, if it is time to. It takes at most half of the job's time,
// so that a key that is written all the time is copied less often, and the scan still advances.
func (j *job) mirror(ctx context.Context) error {
	began := j.Clock.Now()
	if began.Before(j.nextMirror) {
		return nil
	}
	if err := j.collect(); err != nil {
		return err
	}
	err := j.forEachTask(ctx, func(task *moveTask) error {
		_, err := j.mirrorPending(ctx, task)
		return err
	})
	ended := j.Clock.Now()
	j.nextMirror = ended.Add(max(mirrorEvery, min(ended.Sub(began), time.Second)))
	return err
}

// mirrorFor mirrors for d, and for as long after that as the fleet is paused.
func (j *job) mirrorFor(ctx context.Context, d time.Duration) error {
	until := j.Clock.Now().Add(d)
	for {
		if err := j.mirror(ctx); err != nil {
			return err
		}
		left := until.Sub(j.Clock.Now())
		if j.paused() {
			left = mirrorEvery
		}
		if left <= 0 || ctx.Err() != nil {
			return ctx.Err()
		}
		j.Clock.Sleep(ctx, min(left, mirrorEvery))
	}
}

// paused reports whether the job must wait. A rollback never does: an operator may pause in order to roll back.
func (j *job) paused() bool { return j.Control.State().Paused && !j.reverse }
