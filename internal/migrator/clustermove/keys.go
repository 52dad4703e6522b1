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
	began := s.Clock.Now()
	s.opened = openedBatch{ring.RangesOf(ids), s.source.ID, s.target.ID}
	if err := s.open(ctx, ids); err != nil {
		return err
	}
	if err := s.migrateAndAssign(ctx, batch); err != nil {
		return err
	}
	if took := s.Clock.Now().Sub(began); took > targetOpenTime {
		s.openAtOnce = max(s.openAtOnce/2, 1)
	} else if took < targetOpenTime/2 {
		s.openAtOnce = min(2*s.openAtOnce, maxOpenSlots)
	}
	s.noneOpen()
	s.Arrived = s.Arrived.Union(ring.RangesOf(ids))
	return nil
}

// checkSource fails for what would keep a slot from being closed once it is open.
func (s *Session) checkSource(ctx context.Context, batch []slotContents) error {
	if _, err := s.measureSource(ctx); err != nil {
		return err
	}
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
		key := slices.MinFunc(lists[0], func(a, b string) int { return c.largeKeys[a] - c.largeKeys[b] })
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
func (s *Session) migrateAndAssign(ctx context.Context, batch []slotContents) error {
	ids := idsOf(batch)
	for _, c := range batch {
		if err := s.send(ctx, c); err != nil {
			return err
		}
	}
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
		for _, keys := range lists {
			empty = empty && len(keys) == 0
			page := slotContents{keys: keys}
			if err := s.addSizes(ctx, &page, keys); err != nil {
				return err
			}
			if err := s.send(ctx, page); err != nil {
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

// send moves the listed keys of one slot.
func (s *Session) send(ctx context.Context, c slotContents) error {
	for keys := c.keys; len(keys) > 0; {
		count, large := 1, c.largeKeys[keys[0]]
		for ; count < min(len(keys), migrateKeys) && large+c.largeKeys[keys[count]] <= migrateBytes; count++ {
			large += c.largeKeys[keys[count]]
		}
		bytes := c.bytes * count / max(c.count, 1)
		if u := s.unreplicated; u.keys+count > batchKeys || u.bytes >= migrateBytes {
			if err := s.awaitReplicas(ctx); err != nil {
				return err
			}
		}
		s.unreplicated.add(count, max(bytes, large))
		if err := s.migrate(ctx, keys[:count]); err != nil {
			return err
		}
		s.Sent(count, bytes)
		keys = keys[count:]
	}
	return nil
}
