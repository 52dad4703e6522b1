package clustermove

import (
	"context"
	"fmt"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/pkg/ring"
)

// checkStillOpen fails unless both ends are the primaries that opened the slots, and know it of each other.
func (s *Session) checkStillOpen(ctx context.Context, ids []ring.Slot) error {
	if err := refreshViews(ctx, s.source, s.target); err != nil {
		return err
	}
	// A source that is cut off may not know that it has been failed over. The target's view of the
	// open slots says nothing, since it ignores gossip about those.
	own, seen := s.source.View.Self, s.target.View.Member(s.source.ID)
	rest := own.Slots.Without(s.Slots)
	if seen == nil || !seen.Primary || seen.Failing || seen.ConfigEpoch != own.ConfigEpoch || len(rest) > 0 && rest.Without(seen.Slots).Len() == rest.Len() {
		return fmt.Errorf("%s does not see %s as it is", s.target.Addr, s.source.Addr)
	}
	for _, id := range ids {
		importing := s.target.View.Importing[id] == s.source.ID
		if s.source.View.Migrating[id] != s.target.ID || !owns(s.source, id) || !importing && !owns(s.target, id) {
			return fmt.Errorf("slot %d is no longer open: %w", id, errClusterChanged)
		}
	}
	return nil
}

// assignToTarget tells the target, the source and the others, in that order: a source that knew first
// would send clients to a target that sends them back.
func (s *Session) assignToTarget(ctx context.Context, ids []ring.Slot) error {
	if err := s.bumpTargetEpoch(ctx); err != nil {
		return err
	}
	if err := s.checkNoFailover(ctx, ids[0]); err != nil {
		return err
	}
	if err := setSlots(ctx, s.target, ids, "NODE", s.target.ID); err != nil {
		return err
	}
	// By this answer the target has told its replicas. Were it to die sooner, no one would claim the slots.
	if err := refreshViews(ctx, s.target); err != nil {
		return err
	}
	for _, p := range append([]*cluster.Peer{s.source}, s.otherPrimaries()...) {
		if err := s.setOwnerOn(ctx, p, ids); err != nil {
			return err
		}
	}
	return nil
}

// bumpTargetEpoch raises the target's configEpoch above the source's, so that its claim to the slots will win.
func (s *Session) bumpTargetEpoch(ctx context.Context) (err error) {
	if s.target.View.Self.ConfigEpoch <= s.source.View.Self.ConfigEpoch {
		_, err = s.target.Server.Do(ctx, "CLUSTER", "BUMPEPOCH")
	}
	return err
}

// checkNoFailover sends both ends a write that does nothing, which CLUSTER FAILOVER would hold.
// A replica of the source that took over just as the target did could win the slots back, empty.
func (s *Session) checkNoFailover(ctx context.Context, id ring.Slot) error {
	if err := s.checkTakesWrites(ctx, s.target); err != nil {
		if refreshViews(ctx, s.target) != nil {
			return err // it has gone, and has not refused
		}
		return &refusalError{slot: id, target: s.target.Addr, cause: err}
	}
	return s.checkTakesWrites(ctx, s.source)
}

func (s *Session) checkTakesWrites(ctx context.Context, end *cluster.Peer) error {
	if _, err := end.Server.Migrate(ctx, end.Endpoint(), nil, s.MigrateTimeout, "COPY"); err != nil {
		return fmt.Errorf("%s takes no writes: %s", end.Addr, err.Error()) // not wrapped, so that it is retried
	}
	return nil
}

// setOwnerOn gives a primary the slots' new owner. One that has given away its last slot has become a
// replica, which refuses that and needs it no longer.
func (s *Session) setOwnerOn(ctx context.Context, p *cluster.Peer, ids []ring.Slot) error {
	err := setSlots(ctx, p, ids, "NODE", s.target.ID)
	if refused(err) {
		if view, lookErr := cluster.ReadView(ctx, p.Server); lookErr == nil && !view.Self.Primary {
			return nil
		}
	}
	return err
}
