package clustermove

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// Commands with several keys can fail while their slot is open. So at most maxOpenSlots slots are
	// opened together, and fewer if they stay open for longer than targetOpenTime.
	maxOpenSlots   = 16
	targetOpenTime = 50 * time.Millisecond
	// One MIGRATE blocks both ends, and takes at most this much, or one key.
	migrateKeys, migrateBytes = 256, 4 << 20
	// The target's replicas are waited for after batchKeys or migrateBytes, and before each handover.
	batchKeys = maxOpenSlots * migrateKeys
)

// nextByKeys moves a few slots with SETSLOT and MIGRATE.
func (s *Session) nextByKeys(ctx context.Context) error {
	most := batchLimit{s.openAtOnce, batchKeys, migrateBytes}
	batch, err := s.nextBatch(ctx, most.within(s.Config, 0.1), true)
	if err != nil || len(batch) == 0 {
		return err
	}
	ids := idsOf(batch)
	if err := s.checkSource(ctx, batch); err != nil {
		return err
	}
	if err := s.leaveColdBehind(ctx, batch); err != nil {
		return err
	}
	began := s.Clock.Now()
	s.opened = openedBatch{ring.RangesOf(ids), s.source.ID, s.target.ID}
	if err := s.open(ctx, ids); err != nil {
		return err
	}
	opened := s.Clock.Now()
	for _, c := range batch {
		if err := s.send(ctx, c.keys); err != nil {
			return err
		}
	}
	sending := s.Clock.Now().Sub(opened)
	if err := s.migrateAndAssign(ctx, ids); err != nil {
		return err
	}
	// To open and hand over takes as long for one slot as for many. Where that is most of the time, smaller batches would only be slow.
	if took := s.Clock.Now().Sub(began); took > targetOpenTime && sending > took*3/4 {
		s.openAtOnce = max(s.openAtOnce/2, 1)
	} else if took < targetOpenTime/2 || sending < took/2 {
		s.openAtOnce = min(2*s.openAtOnce, maxOpenSlots)
	}
	s.noneOpen()
	s.Arrived = s.Arrived.Union(ring.RangesOf(ids))
	return nil
}

// checkSource fails for what would keep a slot from being closed once it is open.
func (s *Session) checkSource(ctx context.Context, batch []slotContents) error {
	if err := s.checkBatch(ctx, batch); err != nil {
		return err
	}
	if err := errors.Join(s.checkAgreement(s.source), s.checkAgreement(s.target)); err != nil {
		return err
	}
	return s.probe(ctx, batch)
}

// probe offers the target a copy of a key before any slot is open. To be redirected proves that
// MIGRATE reaches it and may restore there, and changes nothing.
func (s *Session) probe(ctx context.Context, batch []slotContents) error {
	for _, c := range batch {
		if s.probed || c.count == 0 {
			continue
		}
		lists, err := cluster.ListKeys(ctx, s.source.Server, []ring.Slot{c.id}, migrateKeys)
		if err != nil || len(lists[0]) == 0 {
			return err
		}
		sizes, err := cluster.SizeKeys(ctx, s.source.Server, lists[0], false)
		if err != nil {
			return err
		}
		key := lists[0][slices.Index(sizes, slices.Min(sizes))]
		_, err = s.source.Server.Migrate(ctx, s.targetForSource(), []string{key}, s.MigrateTimeout, "COPY")
		switch code := targetErrorCode(err); {
		case err == nil: // the key has gone
		case code == "MOVED":
			s.probed = true
		case code == "NOAUTH", code == "WRONGPASS":
			return store.Unsupported("%s refuses the login that MIGRATE makes: give Foreshard's user the same password on every node", s.target.Addr)
		default:
			return err
		}
	}
	return nil
}

// targetForSource returns the address at which the source knows the target, which need not be Foreshard's.
func (s *Session) targetForSource() string {
	if m := s.source.View.Member(s.target.ID); m != nil {
		return m.Endpoint()
	}
	return s.target.Endpoint()
}

// open marks the target first, so that it takes the clients that the source then sends.
func (s *Session) open(ctx context.Context, ids []ring.Slot) error {
	s.keepLock = true
	if err := s.bumpTargetEpoch(ctx); err != nil {
		return err
	}
	if err := setSlots(ctx, s.target, filterSlots(ids, func(id ring.Slot) bool { return !owns(s.target, id) }), "IMPORTING", s.source.ID); err != nil {
		return err
	}
	return setSlots(ctx, s.source, ids, "MIGRATING", s.target.ID)
}

// migrateAndAssign empties open slots into the target, and hands them over.
func (s *Session) migrateAndAssign(ctx context.Context, ids []ring.Slot) error {
	// No key can be created on a source while its slot is open, not even by a script, so this ends.
	for empty := false; !empty; {
		lists, err := cluster.ListKeys(ctx, s.source.Server, ids, batchKeys)
		if err != nil {
			return err
		}
		// After the listing, since that of a demoted source proves nothing.
		if err := s.checkStillOpen(ctx, ids); err != nil {
			return err
		}
		empty = true
		for _, names := range lists {
			empty = empty && len(names) == 0
			if err := s.sendPage(ctx, names); err != nil {
				return err
			}
		}
	}
	if s.unreplicated.keys > 0 {
		if err := s.awaitReplicas(ctx); err != nil {
			return err
		}
	}
	return s.assignToTarget(ctx, ids)
}

// sendPage moves keys that have been listed since their slot was opened.
func (s *Session) sendPage(ctx context.Context, names []string) error {
	if len(names) == 0 {
		return nil
	}
	keys, err := s.describe(ctx, names)
	if err != nil {
		return err
	}
	page := make([]slotContents, 1)
	for _, key := range keys {
		page[0].add(key)
	}
	if err := s.readUsage(ctx, page); err != nil {
		return err
	}
	if err := s.leaveColdBehind(ctx, page); err != nil {
		return err
	}
	return s.send(ctx, page[0].keys)
}

// send moves keys of one slot.
func (s *Session) send(ctx context.Context, keys []sizedKey) error {
	for len(keys) > 0 {
		count, bytes := s.forOneMigrate(keys)
		if u := s.unreplicated; u.keys+count > batchKeys || u.bytes >= migrateBytes {
			if err := s.awaitReplicas(ctx); err != nil {
				return err
			}
		}
		if s.asNewBytes+bytes > s.bytesAsNew() || len(s.asNew) >= batchKeys {
			if err := s.carryUsage(ctx); err != nil {
				return err
			}
		}
		s.unreplicated.add(count, bytes)
		if err := s.migrate(ctx, namesIn(keys[:count])); err != nil {
			return err
		}
		s.Sent(count, bytes)
		s.noteArrived(keys[:count])
		keys = keys[count:]
	}
	return nil
}

// forOneMigrate returns how many of the keys to send together, and their size.
func (s *Session) forOneMigrate(keys []sizedKey) (count, bytes int) {
	const framing = 8 // of an argument in RESP
	guarded, most, nameBytes := s.mayDrop(true) != store.EvictsNothing, min(migrateBytes, s.bytesAsNew()), 0
	for _, key := range keys[:min(len(keys), migrateKeys)] {
		nameBytes += len(key.name) + framing
		if count > 0 && (bytes+key.bytes > most || guarded && nameBytes > guardedNameBytes) {
			break
		}
		count, bytes = count+1, bytes+key.bytes
	}
	return count, bytes
}
