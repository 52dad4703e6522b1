package clustermove

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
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
	strays, err := cluster.CountKeys(ctx, s.target.Server, ids)
	if err != nil {
		return err
	}
	if at := slices.IndexFunc(strays, func(count int) bool { return count > 0 }); at >= 0 {
		return store.Unsupported("%s holds %d keys of slot %d, which it does not own, and clients would come to see them", s.target.Addr, strays[at], ids[at])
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
		if open := end.View.Open(); len(open) > 0 {
			return fmt.Errorf("slot %d is open on %s: wait for whoever is moving it, or see `redis-cli --cluster fix`", open[0].First, end.Addr)
		}
	}
	return s.chooseMethod(ctx)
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
	var versions []string
	for _, end := range s.ends() {
		stats, err := end.Server.Stats(ctx)
		if err != nil {
			return err
		}
		versions = append(versions, stats.Version)
		if err := checkAllowed(ctx, end, "CLUSTER", "SETSLOT", "-1", "STABLE"); err != nil {
			return err
		}
	}
	if !canReadDumps(versions[1], versions[0]) {
		return store.Unsupported("%s is %s, and may not read the dumps of %s, which is %s", s.target.Addr, versions[1], s.source.Addr, versions[0])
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

// canReadDumps reports whether a server of one version, such as "Redis 7.0.15", is sure to read the dumps of another.
func canReadDumps(reader, writer string) bool {
	parse := func(version string) (product string, release []int) {
		product, numbers, _ := strings.Cut(version, " ")
		for _, part := range strings.SplitN(numbers+"..", ".", 3)[:2] {
			n, _ := strconv.Atoi(part)
			release = append(release, n)
		}
		return product, release
	}
	readerIs, readerRelease := parse(reader)
	writerIs, writerRelease := parse(writer)
	if readerIs == "Valkey" && writerIs == "Redis" {
		return slices.Compare(writerRelease, []int{7, 2}) <= 0 // where Valkey began
	}
	return readerIs == writerIs && slices.Compare(readerRelease, writerRelease) >= 0
}

// measureSource fails if the source has keys in other databases. Those could be neither sized nor sent by MIGRATE.
func (s *Session) measureSource(ctx context.Context) (store.Stats, error) {
	stats, err := s.source.Server.Stats(ctx)
	s.RoundTrip = stats.RoundTrip
	if err == nil && len(stats.OtherDatabases) > 0 {
		err = store.Unsupported("%s has keys in %s, and only database 0 is supported", s.source.Addr, stats.OtherDatabases[0])
	}
	return stats, err
}

// checkRoomForAll keeps a move from beginning that could not end.
func (s *Session) checkRoomForAll(ctx context.Context) error {
	source, err := s.measureSource(ctx)
	if err != nil {
		return err
	}
	if s.checkRoom(ctx, int(source.UsedMemory)) == nil {
		return nil // without the cost of sizing every key
	}
	total := 0
	for _, slot := range s.left {
		c, err := s.inspect(ctx, slot.id)
		if err != nil {
			return err
		}
		if c.largest <= s.MaxKeyBytes {
			total += c.bytes
		}
	}
	return s.checkRoom(ctx, total)
}

// checkRoom fails if the target would come near its limit, at which it evicts or refuses keys.
func (s *Session) checkRoom(ctx context.Context, bytes int) error {
	target, err := s.target.Server.Stats(ctx)
	if err != nil || bytes == 0 || target.HasRoomFor(bytes) {
		return err
	}
	return store.Unsupported("%s has no room for %d bytes: it uses %d of its maxmemory of %d, and %d are to stay free",
		s.target.Addr, bytes, target.UsedMemory, target.MaxMemory, target.Reserve())
}
