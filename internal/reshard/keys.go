package reshard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/cluster"
	"github.com/foreshard/foreshard/internal/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// Commands with several keys can fail while their slot is open. So at most maxWidth slots are
	// opened together, and fewer if they stay open for longer than brief.
	maxWidth = 16
	brief    = 50 * time.Millisecond
	// One MIGRATE blocks both ends, and takes at most this much, or one key.
	migrateKeys, migrateBytes = 256, 4 << 20
)

// nextByKeys moves a few slots with SETSLOT and MIGRATE.
func (s *Session) nextByKeys(ctx context.Context) error {
	most := measure{s.width, maxWidth * migrateKeys, migrateBytes}
	batch, err := s.gather(ctx, most.within(s.Config, 0.1), true)
	if err != nil || len(batch) == 0 {
		return err
	}
	ids := idsOf(batch)
	if err := s.checkSource(ctx, batch); err != nil {
		return err
	}
	began := s.Clock.Now()
	if err := s.open(ctx, ids); err != nil {
		return err
	}
	if err := s.carry(ctx, batch); err != nil {
		return err
	}
	if took := s.Clock.Now().Sub(began); took > brief {
		s.width = max(s.width/2, 1)
	} else if took < brief/2 {
		s.width = min(2*s.width, maxWidth)
	}
	s.Arrived = s.Arrived.Union(ring.RangesOf(ids))
	return nil
}

// checkSource fails for what would keep a slot from being closed once it is open.
func (s *Session) checkSource(ctx context.Context, batch []contents) error {
	stats, err := s.source.Server.Stats(ctx)
	if err != nil {
		return err
	}
	if s.RoundTrip = stats.RoundTrip; len(stats.OtherDatabases) > 0 {
		return store.Unsupported("%s has keys in %s, which only atomic migration moves", s.source.Addr, stats.OtherDatabases[0])
	}
	if err := look(ctx, s.source, s.target); err != nil {
		return err
	}
	if err := errors.Join(s.agrees(s.source), s.agrees(s.target)); err != nil {
		return err
	}
	for _, c := range batch {
		if ours, foreign := s.marks(c.id); ours || foreign || !owns(s.source, c.id) {
			return errAgain
		}
	}
	return s.probe(ctx, batch)
}

// probe offers the target a copy of a key before any slot is open. To be redirected proves that
// MIGRATE reaches it and may restore there, and changes nothing.
func (s *Session) probe(ctx context.Context, batch []contents) error {
	for _, c := range batch {
		if s.probed || c.count == 0 {
			continue
		}
		lists, err := cluster.ListKeys(ctx, s.source.Server, []ring.Slot{c.id}, migrateKeys)
		if err != nil || len(lists[0]) == 0 {
			return err
		}
		key := slices.MinFunc(lists[0], func(a, b string) int { return c.heavy[a] - c.heavy[b] })
		_, err = s.source.Server.Migrate(ctx, s.targetForSource(), []string{key}, s.MigrateTimeout, "COPY")
		switch {
		case err == nil: // the key has gone
		case strings.Contains(err.Error(), "replied with error: MOVED"):
			s.probed = true
		case strings.Contains(err.Error(), "NOAUTH"), strings.Contains(err.Error(), "WRONGPASS"):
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
	if err := setSlots(ctx, s.target, having(ids, func(id ring.Slot) bool { return !owns(s.target, id) }), "IMPORTING", s.source.ID); err != nil {
		return err
	}
	return setSlots(ctx, s.source, ids, "MIGRATING", s.target.ID)
}

// carry empties open slots into the target, and hands them over.
func (s *Session) carry(ctx context.Context, batch []contents) error {
	ids := idsOf(batch)
	for i := range batch {
		if err := s.send(ctx, &batch[i], batch[i].keys); err != nil {
			return err
		}
	}
	// No key can be created on a source while its slot is open, so this ends.
	for empty := false; !empty; {
		lists, err := cluster.ListKeys(ctx, s.source.Server, ids, maxWidth*migrateKeys)
		if err != nil {
			return err
		}
		// After the listing, since that of a demoted source proves nothing.
		if err := s.stillOpen(ctx, ids); err != nil {
			return err
		}
		empty = true
		for i, keys := range lists {
			empty = empty && len(keys) == 0
			if err := s.send(ctx, &batch[i], keys); err != nil {
				return err
			}
		}
	}
	return s.handOver(ctx, ids)
}

// send moves keys of one slot. REPLACE is right because clients are served by the source for as
// long as it has a key: a copy on the target is one that a timeout has left.
func (s *Session) send(ctx context.Context, c *contents, keys []string) error {
	for len(keys) > 0 {
		count, heavy := 1, c.heavy[keys[0]]
		for ; count < min(len(keys), migrateKeys) && heavy+c.heavy[keys[count]] <= migrateBytes; count++ {
			heavy += c.heavy[keys[count]]
		}
		if _, err := s.source.Server.Migrate(ctx, s.targetForSource(), keys[:count], s.MigrateTimeout, "REPLACE"); err != nil {
			return err
		}
		s.Sent(count, c.bytes*count/max(c.count, 1))
		keys = keys[count:]
	}
	return nil
}

// stillOpen fails unless both ends are the primaries that opened the slots, and know it of each other.
func (s *Session) stillOpen(ctx context.Context, ids []ring.Slot) error {
	if err := look(ctx, s.source, s.target); err != nil {
		return err
	}
	// A source that is cut off may not know that it has been failed over. The target's view of the
	// open slots says nothing, since it takes no news of those.
	own, seen := s.source.View.Self, s.target.View.Member(s.source.ID)
	rest := own.Slots.Without(s.Slots)
	if seen == nil || !seen.Primary || seen.Failing || seen.Epoch != own.Epoch || len(rest) > 0 && rest.Without(seen.Slots).Len() == rest.Len() {
		return fmt.Errorf("%s does not see %s as it is", s.target.Addr, s.source.Addr)
	}
	for _, id := range ids {
		importing := s.target.View.Importing[id] == s.source.ID
		if s.source.View.Migrating[id] != s.target.ID || !owns(s.source, id) || !importing && !owns(s.target, id) {
			return fmt.Errorf("slot %d is no longer open: %w", id, errAgain)
		}
	}
	return nil
}

// handOver tells the target, the source and the others, in that order: a source that knew first
// would send clients to a target that sends them back.
func (s *Session) handOver(ctx context.Context, ids []ring.Slot) error {
	if s.target.View.Self.Epoch <= s.source.View.Self.Epoch {
		if _, err := s.target.Server.Do(ctx, "CLUSTER", "BUMPEPOCH"); err != nil {
			return err
		}
	}
	if err := s.noFailoverUnderWay(ctx); err != nil {
		return err
	}
	if err := setSlots(ctx, s.target, ids, "NODE", s.target.ID); err != nil {
		return err
	}
	// By this answer the target has told its replicas. Were it to die sooner, no one would claim the slots.
	if err := look(ctx, s.target); err != nil {
		return err
	}
	for _, p := range append([]*cluster.Peer{s.source}, s.bystanders()...) {
		if err := s.tell(ctx, p, ids); err != nil {
			return err
		}
	}
	return nil
}

// noFailoverUnderWay sends both ends a write that does nothing, which CLUSTER FAILOVER would hold.
// A replica of the source that took over just as the target did could win the slots back, empty.
func (s *Session) noFailoverUnderWay(ctx context.Context) error {
	for _, end := range []*cluster.Peer{s.target, s.source} {
		if _, err := end.Server.Migrate(ctx, end.Endpoint(), nil, s.MigrateTimeout, "COPY"); err != nil {
			return fmt.Errorf("%s takes no writes: %s", end.Addr, err.Error()) // not wrapped: it will pass
		}
	}
	return nil
}

// tell gives a primary the slots' new owner. One that has given away its last slot has become a
// replica, which refuses that and needs it no longer.
func (s *Session) tell(ctx context.Context, p *cluster.Peer, ids []ring.Slot) error {
	err := setSlots(ctx, p, ids, "NODE", s.target.ID)
	if refused(err) {
		if view, lookErr := cluster.Look(ctx, p.Server); lookErr == nil && !view.Self.Primary {
			return nil
		}
	}
	return err
}
