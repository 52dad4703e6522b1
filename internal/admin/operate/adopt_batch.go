package operate

import (
	"bytes"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	batchBytes = 1 << 20
	// replicaPatience is how long an owner's replicas may take to apply a batch.
	replicaPatience = time.Minute
)

// fix moves or discards a group's keys, in batches that the two nodes have room for.
func (ad *Adoption) fix(ctx context.Context, g group) error {
	if ad.adopter.Discard && !ad.adopter.Force {
		g.keys = slices.DeleteFunc(g.keys, func(key misplacedKey) bool {
			if !key.onOwner {
				g.from.leave(key.name, OnlyCopy)
			}
			return !key.onOwner
		})
	}
	for len(g.keys) > 0 {
		batch, err := ad.nextBatch(ctx, &g)
		for err == nil && len(batch) > 0 {
			var entries []store.Entry
			entries, err = g.from.conn.Read(ctx, ad.token, batch, math.MaxInt32, ad.keyLimit(g.to))
			if err == nil {
				batch = batch[len(entries):]
				err = ad.fixBatch(ctx, g, entries)
			}
		}
		if err != nil {
			return err
		}
		ad.showProgress()
	}
	return nil
}

// nextBatch takes keys off the group: those that fit, and those that must wait for room.
func (ad *Adoption) nextBatch(ctx context.Context, g *group) (batch []string, _ error) {
	budget, room := int64(batchBytes), int64(math.MaxInt64)
	for _, n := range []*adoptedNode{g.from, g.to} {
		if n.stats.MaxMemory == 0 {
			continue
		}
		if err := n.refreshStats(ctx); err != nil {
			return nil, err
		}
		budget = min(budget, (n.stats.MaxMemory-n.stats.UsedMemory)/2) // a reply counts as used memory
	}
	if g.to.stats.MaxMemory > 0 && !ad.adopter.Discard {
		room = ad.memoryLimit(g.to) - g.to.stats.UsedMemory
	}
	for ; len(g.keys) > 0 && (len(batch) == 0 || g.keys[0].bytes <= budget); g.keys = g.keys[1:] {
		switch key := g.keys[0]; {
		case key.onOwner:
			batch, budget = append(batch, key.name), budget-key.bytes
		case transientBytes(key.bytes) <= room:
			batch, budget, room = append(batch, key.name), budget-key.bytes, room-transientBytes(key.bytes)
		case len(batch) > 0:
			return batch, nil // it may fit once this batch's commands are freed
		default:
			g.from.leave(key.name, NoRoom)
		}
	}
	return batch, nil
}

func (ad *Adoption) fixBatch(ctx context.Context, g group, entries []store.Entry) (err error) {
	entries = slices.DeleteFunc(entries, func(entry store.Entry) bool {
		if entry.Oversized() {
			g.from.leave(entry.Key, TooLarge)
		} else if entry.Dump == nil {
			g.from.Misplaced-- // it has expired
		}
		return entry.Dump == nil
	})
	if !ad.adopter.Discard {
		entries, err = ad.copy(ctx, g, entries)
	}
	if err != nil || len(entries) == 0 {
		return err
	}
	if err := g.to.replicas.Await(ctx, g.to.conn, replicaPatience); err != nil {
		return err
	}
	state, err := ad.adopter.State(ctx)
	if err != nil {
		return err
	}
	owns := g.stillOwns(state)
	entries = slices.DeleteFunc(entries, func(entry store.Entry) bool {
		if !owns(entry.Key) {
			g.from.leave(entry.Key, SlotMoving)
			return true
		}
		return false
	})
	deleted, err := g.from.batcher.DeleteUnchanged(ctx, ad.token, entries)
	for i, done := range deleted {
		if done {
			g.from.Fixed++
			ad.fixed++
		} else {
			g.from.leave(entries[i].Key, Changed)
		}
	}
	return err
}

// copy returns the entries of which the owner now has an equal.
func (ad *Adoption) copy(ctx context.Context, g group, entries []store.Entry) (copied []store.Entry, _ error) {
	// Keys that the owner has are not sent: it may have no room for the command.
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Key
	}
	sizes, err := g.to.batcher.Sizes(ctx, names)
	if err != nil {
		return nil, err
	}
	var absent, others []store.Entry
	for i, entry := range entries {
		if sizes[i] == 0 {
			absent = append(absent, entry)
		} else {
			others = append(others, entry)
		}
	}
	created, err := g.to.batcher.Create(ctx, ad.token, absent)
	if err != nil {
		return nil, err
	}
	for i, entry := range absent {
		if created[i] {
			copied = append(copied, entry)
		} else {
			others = append(others, entry)
		}
	}
	equal, err := ad.compare(ctx, g, others)
	if err == nil && g.to.stats.MaxMemory > 0 {
		evicted := g.to.stats.EvictedKeys
		err = g.to.refreshStats(ctx)
		if g.to.stats.EvictedKeys > evicted {
			err = errors.New("the owner has begun to evict keys: raise its maxmemory, and run this again")
		}
	}
	return append(copied, equal...), err
}

// compare returns the entries that equal the owner's keys, and reports the others.
func (ad *Adoption) compare(ctx context.Context, g group, entries []store.Entry) (equal []store.Entry, _ error) {
	for len(entries) > 0 {
		names := make([]string, len(entries))
		for i, entry := range entries {
			names[i] = entry.Key
		}
		theirs, err := g.to.conn.Read(ctx, ad.token, names, batchBytes, maxKeyBytes)
		if err != nil {
			return nil, err
		}
		for i, their := range theirs {
			switch same, err := g.equal(ctx, entries[i], their); {
			case err != nil:
				return nil, err
			case same:
				equal = append(equal, entries[i])
			case their.Memory == 0:
				g.from.leave(their.Key, NotWritten)
			default:
				g.from.leave(their.Key, Conflict)
			}
		}
		entries = entries[len(theirs):]
	}
	return equal, nil
}

func (g group) equal(ctx context.Context, ours, theirs store.Entry) (bool, error) {
	if theirs.Dump == nil || ours.ExpiresAt != theirs.ExpiresAt || ours.FieldExpiries != theirs.FieldExpiries {
		return false, nil
	}
	if bytes.Equal(ours.Dump, theirs.Dump) {
		return true, nil
	}
	want, err := g.from.conn.Checksum(ctx, ours.Key)
	if err != nil {
		return false, err
	}
	got, err := g.to.conn.Checksum(ctx, ours.Key)
	return got == want, err
}
