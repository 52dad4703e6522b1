package ringmove

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// maxPasses is how many passes may find a mismatch before the move is given up.
	maxPasses       = 3
	shadowReadEvery = 500 * time.Millisecond
)

// shadow mirrors and checks until a whole pass, and the reads shadowed after it, find no mismatch.
func (j *job) shadow(ctx context.Context, atLeast time.Duration) error {
	j.shadowUntil = j.Clock.Now().Add(atLeast)
	err := j.forEachTask(ctx, func(task *moveTask) error { return j.advance(ctx, task, control.KindShadow) })
	for pass := 1; err == nil; pass++ {
		if err = j.verify(ctx); err == nil {
			j.verified = j.Clock.Now()
			err = j.shadowReads(ctx)
		}
		if err != nil || !slices.ContainsFunc(j.tasks, func(task *moveTask) bool { return len(task.mismatched) > 0 }) {
			break
		}
		err = j.forEachTask(ctx, func(task *moveTask) error { return j.endPass(ctx, task, pass) })
	}
	return err
}

// endPass gives up on mismatches once there have been enough passes. If some return, they are
// of keys that cannot be copied or compared, and cost only their slots. If all are new, the copy cannot be trusted.
func (j *job) endPass(ctx context.Context, task *moveTask, pass int) error {
	keys, before := j.keysOf(task, slices.Sorted(maps.Values(task.mismatched))), task.mismatchedBefore
	task.mismatched, task.mismatchedBefore = map[ring.Slot]string{}, task.mismatched
	if pass < maxPasses || len(keys) == 0 {
		return nil
	}
	returned := func(key string) bool {
		_, again := before[j.slotOf(key)]
		return again
	}
	if !slices.ContainsFunc(keys, returned) {
		return permanentf("%w, after %d repairs: does something else write to node %s?", j.mismatchError(task, keys...), pass-1, task.copy.name)
	}
	return j.leaveMismatched(ctx, task, keys)
}

// verify compares in both directions: each key of the owner with the copy, and each key of the
// copy with whether the owner has it.
func (j *job) verify(ctx context.Context) error {
	const ownersPart = 0.75
	j.passBegan = j.Clock.Now()
	err := j.scan(ctx, j.owner, progressSpan{0, ownersPart}, func(task *moveTask, keys []string) (copyStats, error) {
		keys, err := j.withoutLost(ctx, task, keys)
		if err != nil {
			return copyStats{}, err
		}
		return j.verifyKeys(ctx, task, keys)
	})
	for _, target := range j.copyNodes() {
		if err != nil {
			break
		}
		err = j.scan(ctx, target, progressSpan{ownersPart, 1}, func(task *moveTask, keys []string) (copyStats, error) {
			extra, err := j.owner.Missing(ctx, keys)
			if err == nil {
				extra, err = j.withoutArrived(ctx, task, extra)
			}
			if err != nil {
				return copyStats{}, err
			}
			return j.verifyKeys(ctx, task, extra)
		})
	}
	return err
}

// shadowReads repeats a sample of the clients' reads on both nodes, at least once.
func (j *job) shadowReads(ctx context.Context) error {
	for {
		reads := j.RecentReads(ctx, j.inSlots(j.allSlots()))
		err := j.forEachTask(ctx, func(task *moveTask) error {
			keys := j.keysOf(task, reads)
			read, err := j.verifyKeys(ctx, task, keys)
			j.Meter.ShadowedReads(read.keys)
			if task.copy.isFull() { // no client reads them there, so they age
				task.pending = append(task.pending, j.keysOf(task, keys)...)
			}
			return err
		})
		left := j.shadowUntil.Sub(j.Clock.Now())
		if err != nil || left <= 0 {
			return err
		}
		if err := j.mirrorFor(ctx, min(left, shadowReadEvery)); err != nil {
			return err
		}
	}
}

// verifyKeys repairs the keys that differ for no reason, and remembers that there were some.
// Keys with unannounced changes may differ until the freeze, which checks them.
func (j *job) verifyKeys(ctx context.Context, task *moveTask, keys []string) (copyStats, error) {
	wrong, read, err := j.mismatches(ctx, task, keys, false)
	if err != nil || len(wrong) == 0 {
		return read, err
	}
	for _, key := range wrong {
		task.mismatched[j.slotOf(key)] = key
	}
	j.Meter.Mismatch()
	j.Log.Warn("repairing a mismatch", "id", task.MoveID, "keys", len(wrong), "error", j.mismatchError(task, wrong[0]))
	_, err = j.syncKeys(ctx, task, wrong)
	return read, err
}

func (j *job) mismatchError(task *moveTask, keys ...string) error {
	return fmt.Errorf("%s differs between nodes %s and %s", j.nameKeys(keys...), j.owner.name, task.copy.name)
}

// mismatches returns the keys that differ although the owner has no change of theirs to mirror.
func (j *job) mismatches(ctx context.Context, task *moveTask, keys []string, unannouncedToo bool) (wrong []string, read copyStats, err error) {
	for len(keys) > 0 {
		var originals, copies []store.Entry
		budget := j.batchLimit(task)
		originals, keys, err = j.read(ctx, task, keys, func(batch []string) (err error) {
			copies, err = j.readCopy(ctx, task, batch, budget)
			return err
		})
		if err != nil {
			return nil, read, err
		}
		read.add(originals)
		differing, err := j.differingKeys(ctx, task, originals, copies, unannouncedToo)
		if err != nil {
			return nil, read, err
		}
		wrong = append(wrong, differing...)
	}
	if len(wrong) == 0 {
		return nil, read, nil
	}
	if err := j.collectAll(ctx, task); err != nil {
		return nil, read, err
	}
	changed := make(map[string]bool, len(task.pending))
	for _, key := range task.pending {
		changed[key] = true
	}
	return slices.DeleteFunc(j.keysOf(task, wrong), func(key string) bool { return changed[key] }), read, nil
}

// readCopy allows twice the size, since the same value can take more memory on another node.
func (j *job) readCopy(ctx context.Context, task *moveTask, keys []string, budget int) ([]store.Entry, error) {
	copies, err := j.readOn(ctx, task, task.copy, keys, 2*budget, 2*j.Config.MaxKeyBytes)
	if err != nil {
		return nil, err
	}
	return copies, j.undoTouch(ctx, task, copies...)
}

// differingKeys compares originals with copies, which are of the same keys, but may end sooner or later.
func (j *job) differingKeys(ctx context.Context, task *moveTask, originals, copies []store.Entry, unannouncedToo bool) (keys []string, err error) {
	for i, original := range originals {
		if len(copies) == 0 {
			var rest []string
			for _, entry := range originals[i:] {
				rest = append(rest, entry.Key)
			}
			copies, err = j.readCopy(ctx, task, rest, j.batchLimit(task))
			if err != nil {
				return nil, err
			}
		}
		copied := copies[0]
		copies = copies[1:]
		if original.ChangesUnannounced && !unannouncedToo {
			continue
		}
		switch same, err := j.sameState(ctx, task, original, copied); {
		case err != nil:
			return nil, fmt.Errorf("comparing nodes %s and %s: %w", j.owner.name, task.copy.name, err)
		case same:
		case j.expiresSoon(original.FieldExpiries.Earliest) || j.expiresSoon(copied.FieldExpiries.Earliest):
			task.pending = append(task.pending, original.Key) // one node may be ahead with its fields: no alarm, but copy it again
		default:
			keys = append(keys, original.Key)
		}
	}
	return keys, nil
}

// expiresSoon reports whether one node may have reached the expiry, and the other not yet.
func (j *job) expiresSoon(at int64) bool {
	return at != 0 && at <= j.nowOn(j.owner).Add(2*store.MaxClockSkew).UnixMilli()
}

func (j *job) sameState(ctx context.Context, task *moveTask, original, copied store.Entry) (bool, error) {
	if (original.Memory == 0) != (copied.Memory == 0) {
		if soon := j.expiresSoon(max(original.ExpiresAt, copied.ExpiresAt)); soon || original.Memory == 0 {
			return soon, nil
		}
		return j.mayLack(ctx, task.copy, original)
	}
	if original.ExpiresAt != copied.ExpiresAt || original.FieldExpiries != copied.FieldExpiries {
		return false, nil
	}
	if bytes.Equal(original.Dump, copied.Dump) {
		return true, nil
	}
	// Equal sets, hashes and values of modules can dump to different bytes.
	want, err := j.owner.Checksum(ctx, original.Key)
	if err != nil {
		return false, err
	}
	got, err := task.copy.Checksum(ctx, original.Key)
	if err == nil && got != want && task.copy.evictable().Covers(original.ExpiresAt != 0) {
		var gone []string
		gone, err = task.copy.Missing(ctx, []string{original.Key})
		if len(gone) > 0 { // since it was read
			return j.mayLack(ctx, task.copy, original)
		}
	}
	if err == nil {
		err = j.undoTouch(ctx, task, copied)
	}
	if got != want && original.Opaque && j.forced(task.MoveID) {
		task.pending = append(task.pending, original.Key) // it may really differ
		return true, err
	}
	return got == want, err
}
