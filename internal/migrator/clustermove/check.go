package clustermove

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// errClusterChanged ends a session that has found the cluster changed under it.
var errClusterChanged = errors.New("the cluster has changed")

// Preflight is for a move that has touched nothing yet. An error that is a [store.ErrUnsupported]
// will not pass by itself.
func (s *Session) Preflight(ctx context.Context) error {
	if s.source == nil || s.target == nil {
		return store.Unsupported("one end of the move has left the cluster")
	}
	if err := s.checkHealth(ctx); err != nil {
		return err
	}
	if elsewhere := s.Slots.Without(s.source.View.Self.Slots); len(elsewhere) > 0 {
		return store.Unsupported("the cluster has changed: slot %d is no longer on %s", elsewhere[0].First, s.source.Addr)
	}
	ids := slices.Collect(s.Slots.All())
	strays, err := s.countOnTarget(ctx, ids)
	if err != nil {
		return err
	}
	if at := slices.IndexFunc(strays, func(count int) bool { return count > 0 }); at >= 0 {
		return store.Unsupported("%s holds %d keys of slot %d, which it does not own, and clients would come to see them. "+
			"If they are stale, delete them there: run CLUSTER SETSLOT %[3]d IMPORTING %[4]s, list them with CLUSTER GETKEYSINSLOT, "+
			"send ASKING before each DEL, and end with CLUSTER SETSLOT %[3]d STABLE", s.target.Addr, strays[at], ids[at], s.source.ID)
	}
	for _, end := range s.ends() {
		if err := checkAllowed(ctx, end, "CLIENT", "KILL", "ID", "9223372036854775807"); err != nil {
			return err
		}
	}
	if err := s.countLeft(ctx, ids); err != nil {
		return err
	}
	return s.checkRoomForAll(ctx)
}

// checkHealth fails unless further slots can be moved, and chooses how.
func (s *Session) checkHealth(ctx context.Context) error {
	if uncovered := s.survey.Uncovered(); len(uncovered) > 0 {
		return fmt.Errorf("the cluster is not healthy: slot %d is on no primary", uncovered[0].First)
	}
	primaries := s.survey.Primaries()
	for _, p := range primaries {
		if p.Unreachable != nil {
			return fmt.Errorf("the cluster is not healthy: %w", p.Unreachable)
		}
	}
	if err := refreshViews(ctx, primaries...); err != nil {
		return err
	}
	for _, p := range primaries {
		if err := s.checkAgreement(p); err != nil {
			return fmt.Errorf("the cluster has yet to settle: %w", err)
		}
	}
	for _, end := range s.ends() {
		info, err := end.Server.Do(ctx, "CLUSTER", "INFO")
		if err != nil {
			return err
		}
		if !strings.Contains(info.Text(), "cluster_state:ok") {
			return fmt.Errorf("the cluster is not healthy: %s says that it is down", end.Addr)
		}
	}
	if err := s.checkNoneOpen(); err != nil {
		return err
	}
	if err := s.chooseMethod(ctx); err != nil {
		return err
	}
	return s.checkTarget(ctx)
}

// checkNoneOpen fails while anyone else is moving a slot of either end, or has died doing so.
func (s *Session) checkNoneOpen() error {
	for _, end := range s.ends() {
		if open := end.View.Open(); len(open) > 0 {
			return fmt.Errorf("slot %d is open on %[2]s: if whatever opened it has died, start that again, or finish the slot with `redis-cli --cluster fix %[2]s`", open[0].First, end.Addr)
		}
	}
	return nil
}

// checkBatch fails unless the ends are as they were, and no one else is at work on them.
func (s *Session) checkBatch(ctx context.Context, batch []slotContents) error {
	if err := refreshViews(ctx, s.source, s.target); err != nil {
		return err
	}
	if slices.ContainsFunc(batch, func(c slotContents) bool { return !owns(s.source, c.id) }) {
		return errClusterChanged
	}
	if err := s.checkNoneOpen(); err != nil {
		return err
	}
	return s.checkNoCopies(ctx, idsOf(batch))
}

// checkAgreement fails unless a primary knows both ends as they are. Above all the source's configEpoch must
// be known and unshared: else it may yet rise above the target's, and take slots back without their keys.
func (s *Session) checkAgreement(p *cluster.Peer) error {
	for _, end := range s.ends() {
		if seen := p.View.Member(end.ID); seen == nil || !seen.Primary || seen.Failing {
			return fmt.Errorf("%s does not see %s as a working primary", p.Addr, end.Addr)
		}
	}
	source := s.source.View.Self
	switch seen := p.View.Member(source.ID); {
	case seen.ConfigEpoch != source.ConfigEpoch, p != s.source && p.View.Self.ConfigEpoch == source.ConfigEpoch:
		return fmt.Errorf("%s and %s do not agree on their epochs", p.Addr, s.source.Addr)
	case !slices.Equal(s.Slots.Without(seen.Slots), s.Slots.Without(source.Slots)):
		return fmt.Errorf("%s and %s do not agree on who has which slots", p.Addr, s.source.Addr)
	}
	return nil
}

func (s *Session) chooseMethod(ctx context.Context) error {
	s.atomic = !s.byKeys
	for _, end := range s.ends() {
		_, err := end.Server.Do(ctx, "CLUSTER", "GETSLOTMIGRATIONS")
		if err != nil && !refused(err) {
			return err
		}
		s.atomic = s.atomic && err == nil
	}
	if s.atomic {
		return nil
	}
	for _, end := range s.ends() {
		if err := checkAllowed(ctx, end, "CLUSTER", "SETSLOT", "-1", "STABLE"); err != nil {
			return err
		}
	}
	return nil
}

// checkAllowed tries a command with arguments that change nothing.
func checkAllowed(ctx context.Context, p *cluster.Peer, command ...string) error {
	_, err := p.Server.Do(ctx, command...)
	if refused(err) && !errors.Is(err, store.ErrUnsupported) {
		return nil
	}
	return err
}
