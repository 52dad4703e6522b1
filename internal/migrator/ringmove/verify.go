package ringmove

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// maxPasses is how many passes may find a mismatch before the move is given up.
	maxPasses       = 3
	shadowReadEvery = 500 * time.Millisecond
)

// shadow mirrors and checks until a whole pass, and the reads shadowed after it, find no mismatch.
func (j *job) shadow(ctx context.Context, atLeast time.Duration) error {
	j.shadowUntil = j.Clock.Now().Add(atLeast)
	err := j.each(ctx, func(l *leg) error { return j.advance(ctx, l, control.KindShadow) })
	for pass := 1; err == nil; pass++ {
		if err = j.verify(ctx); err == nil {
			err = j.shadowReads(ctx)
		}
		if err != nil || !slices.ContainsFunc(j.legs, func(l *leg) bool { return l.mismatch != nil }) {
			break
		}
		err = j.each(ctx, func(l *leg) error {
			if l.mismatch != nil && pass >= maxPasses {
				return hopelessf("%w, after %d repairs: does something else write to node %s?", l.mismatch, pass-1, l.copy.name)
			}
			l.mismatch = nil
			return nil
		})
	}
	return err
}

// verify compares in both directions: each key of the owner with the copy, and each key of the
// copy with whether the owner has it.
func (j *job) verify(ctx context.Context) error {
	const ownersPart = 0.75
	j.passBegan = j.Clock.Now()
	err := j.scan(ctx, j.owner, stretch{0, ownersPart}, func(l *leg, keys []string) (tally, error) {
		return j.check(ctx, l, keys)
	})
	for _, target := range j.copies() {
		if err != nil {
			break
		}
		err = j.scan(ctx, target, stretch{ownersPart, 1}, func(l *leg, keys []string) (tally, error) {
			extra, err := j.owner.Missing(ctx, keys)
			if err != nil {
				return tally{}, err
			}
			return j.check(ctx, l, extra)
		})
	}
	return err
}

// shadowReads repeats a sample of the clients' reads on both nodes, at least once.
func (j *job) shadowReads(ctx context.Context) error {
	for {
		reads := j.RecentReads(ctx, j.within(j.allSlots()))
		err := j.each(ctx, func(l *leg) error {
			read, err := j.check(ctx, l, j.keysOf(l, reads))
			j.Meter.ShadowedReads(read.keys)
			return err
		})
		left := j.shadowUntil.Sub(j.Clock.Now())
		if err != nil || left <= 0 {
			return err
		}
		if err := j.idle(ctx, min(left, shadowReadEvery)); err != nil {
			return err
		}
	}
}

// check repairs the keys that differ for no reason, and remembers that there were some.
// Quiet keys may differ until the freeze, which checks them.
func (j *job) check(ctx context.Context, l *leg, keys []string) (tally, error) {
	wrong, read, err := j.mismatches(ctx, l, keys, false)
	if err != nil || len(wrong) == 0 {
		return read, err
	}
	l.mismatch = j.mismatchError(l, wrong[0])
	j.Log.Warn("repairing a mismatch", "id", l.move, "keys", len(wrong), "error", l.mismatch)
	_, err = j.sync(ctx, l, wrong)
	return read, err
}

func (j *job) mismatchError(l *leg, key string) error {
	j.Meter.Mismatch()
	return fmt.Errorf("key %.200q differs between nodes %s and %s", j.nameOf(key), j.owner.name, l.copy.name)
}

// mismatches returns the keys that differ although the owner has no change of theirs to mirror.
func (j *job) mismatches(ctx context.Context, l *leg, keys []string, quietToo bool) (wrong []string, read tally, err error) {
	for len(keys) > 0 {
		var originals, copies []store.Entry
		originals, keys, err = j.read(ctx, l, keys, func(batch []string) (err error) {
			copies, err = j.readCopy(ctx, l, batch)
			return err
		})
		if err != nil {
			return nil, read, err
		}
		read.add(originals)
		differing, err := j.differing(ctx, l, originals, copies, quietToo)
		if err != nil {
			return nil, read, err
		}
		wrong = append(wrong, differing...)
	}
	if len(wrong) == 0 {
		return nil, read, nil
	}
	if err := j.drain(ctx, l); err != nil {
		return nil, read, err
	}
	changed := make(map[string]bool, len(l.pending))
	for _, key := range l.pending {
		changed[key] = true
	}
	return slices.DeleteFunc(j.keysOf(l, wrong), func(key string) bool { return changed[key] }), read, nil
}

// readCopy allows twice the size, since the same value can take more memory on another node.
func (j *job) readCopy(ctx context.Context, l *leg, keys []string) ([]store.Entry, error) {
	copies, err := l.copy.Read(ctx, l.token, keys, 2*batchBytes, 2*j.cfg.MaxKeyBytes)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", l.copy.name, err)
	}
	return copies, nil
}

// differing compares originals with copies, which are of the same keys, but may end sooner or later.
func (j *job) differing(ctx context.Context, l *leg, originals, copies []store.Entry, quietToo bool) (keys []string, err error) {
	for i, original := range originals {
		if len(copies) == 0 {
			var rest []string
			for _, entry := range originals[i:] {
				rest = append(rest, entry.Key)
			}
			copies, err = j.readCopy(ctx, l, rest)
			if err != nil {
				return nil, err
			}
		}
		copied := copies[0]
		copies = copies[1:]
		if original.Quiet && !quietToo {
			continue
		}
		switch same, err := j.same(ctx, l, original, copied); {
		case err != nil:
			return nil, fmt.Errorf("comparing nodes %s and %s: %w", j.owner.name, l.copy.name, err)
		case same:
		case original.Fading || copied.Fading:
			l.pending = append(l.pending, original.Key) // one node may be ahead with its fields: no alarm, but copy it again
		default:
			keys = append(keys, original.Key)
		}
	}
	return keys, nil
}

func (j *job) same(ctx context.Context, l *leg, original, copied store.Entry) (bool, error) {
	if (original.Memory == 0) != (copied.Memory == 0) {
		// One node may have expired the key a moment before the other.
		expiry := max(original.ExpiresAt, copied.ExpiresAt)
		return expiry != 0 && expiry <= j.nowOn(j.owner).Add(2*store.MaxClockSkew).UnixMilli(), nil
	}
	if original.ExpiresAt != copied.ExpiresAt {
		return false, nil
	}
	if bytes.Equal(original.Dump, copied.Dump) {
		return true, nil
	}
	// Equal sets and hashes can dump to different bytes.
	want, err := j.owner.Checksum(ctx, original.Key)
	if err != nil {
		return false, err
	}
	got, err := l.copy.Checksum(ctx, original.Key)
	return got == want, err
}
