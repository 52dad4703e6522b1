package clustermove

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// A full target is given a fiftieth of its memory in one batch, and made to evict a fiftieth of its keys in one second.
	// Keys look new until their batch has ended, so a larger one would push out keys that are hotter than its own.
	evictionSteps = 50
	// maxEvictionTime is for a batch of one slot that is far larger than that.
	maxEvictionTime = 2 * time.Second
	// sampledKeys is how many random keys stand for all of a server's.
	sampledKeys = 256
)

// isEvicting tells a cache that runs full, or soon will again, from a server that has a policy and plenty of room.
func isEvicting(stats store.Stats) bool {
	refilling := stats.EvictedKeys > 0 && stats.UsedMemory > stats.MaxMemory/2
	return stats.Policy.Evictable() != store.EvictsNothing && (refilling || !stats.HasRoomFor(0))
}

// bytesAtOnce returns the most that a batch should send the target, for the sake of the keys that it evicts.
func (s *Session) bytesAtOnce() int {
	if s.targetStats.Policy.Evictable() == store.EvictsNothing {
		return math.MaxInt
	}
	return max(preflight.Free(s.targetStats), int(s.targetStats.MaxMemory/evictionSteps))
}

// bytesAsNew returns how much MIGRATE may send before the keys are given their usage. Until then
// LFU takes even the hottest for cold, and evicts any that it samples.
func (s *Session) bytesAsNew() int {
	if s.targetStats.Policy.Measure() == store.Frequency {
		return s.bytesAtOnce() / 4
	}
	return s.bytesAtOnce()
}

// measureEnds fails if the source has keys in other databases. Those could be neither sized nor sent by MIGRATE.
func (s *Session) measureEnds(ctx context.Context) (err error) {
	s.sourceStats, err = s.source.Server.Stats(ctx)
	if err != nil {
		return err
	}
	s.RoundTrip = s.sourceStats.RoundTrip
	if others := s.sourceStats.OtherDatabases; len(others) > 0 {
		return store.Unsupported("%s has keys in %s, and only database 0 is supported", s.source.Addr, others[0])
	}
	s.targetStats, err = s.target.Server.Stats(ctx)
	return err
}

// checkRoomForAll keeps a move from beginning that could not end.
func (s *Session) checkRoomForAll(ctx context.Context) error {
	if err := s.measureEnds(ctx); err != nil {
		return err
	}
	// Where it can, without the cost of sizing every key.
	if s.targetStats.Policy.Evictable().Covers(s.sourceStats.Expiring == s.sourceStats.Keys) || s.checkRoom(ctx, int(s.sourceStats.UsedMemory)) == nil {
		return nil
	}
	lasting := 0
	for left := s.left; len(left) > 0; {
		inspected, err := s.inspect(ctx, s.likelyToFit(left, batchLimit{math.MaxInt, math.MaxInt, math.MaxInt}))
		if err != nil {
			return err
		}
		for _, c := range inspected {
			if s.whyStays(c) == "" {
				lasting += c.lasting
			}
		}
		left = left[len(inspected):]
	}
	return s.checkRoom(ctx, lasting)
}

// checkRoom fails unless the target can hold so many bytes, by evicting other keys if need be, and stay clear of refusing writes.
func (s *Session) checkRoom(ctx context.Context, bytes int) error {
	target := s.targetStats
	room, err := s.roomOn(ctx, s.target, target, bytes)
	switch {
	case err != nil || bytes == 0 || bytes <= room:
		return err
	case target.Policy.Evictable() == store.EvictsNothing:
		return store.Unsupported("%s has no room for %d bytes: it uses %d of its maxmemory of %d, and %d are to stay free",
			s.target.Addr, bytes, target.UsedMemory, target.MaxMemory, target.Reserve())
	}
	return store.Unsupported("%s has no room for %d bytes: it uses %d of its maxmemory of %d, of which %s can evict about %d, and %d are to stay free",
		s.target.Addr, bytes, target.UsedMemory, target.MaxMemory, target.Policy, room-preflight.Free(target), target.Reserve())
}

// roomOn returns a server's free memory and, if that is less than wanted, about what it can evict too.
func (s *Session) roomOn(ctx context.Context, p *cluster.Peer, stats store.Stats, wanted int) (int, error) {
	free, evictable := preflight.Free(stats), preflight.EvictableKeys(stats)
	if wanted <= free {
		return free, nil
	}
	if evictable == 0 || evictable == stats.Keys {
		return preflight.Room(stats), nil
	}
	// The keys that expire are often the small ones.
	sample, err := s.sampleOf(ctx, p, stats)
	if len(sample) == 0 {
		return preflight.Room(stats), err
	}
	bytes := 0
	for _, key := range sample {
		bytes += key.bytes
	}
	return free + int(min(int64(bytes/len(sample))*evictable, stats.UsedMemory)), nil
}

// A keySample is the evictable ones among some random keys of a server, from the coldest to the hottest.
type keySample struct {
	keys  []sizedKey
	taken time.Time
}

// sampleOf returns a sample that is at most a second old. It is empty if the user may not take one.
func (s *Session) sampleOf(ctx context.Context, p *cluster.Peer, stats store.Stats) ([]sizedKey, error) {
	now := s.Clock.Now()
	if sample, found := s.samples[p]; found && now.Sub(sample.taken) < time.Second {
		return sample.keys, nil
	}
	var names []string
	err := p.Server.Each(ctx, slices.Repeat([][]string{{"RANDOMKEY"}}, sampledKeys), func(_ int, reply resp.Value) {
		if !reply.Null() {
			names = append(names, reply.Text())
		}
	})
	if err := s.unlessDenied(err); err != nil {
		return nil, err
	}
	sizes, err := cluster.SizeKeys(ctx, p.Server, names, false)
	if err != nil {
		return nil, err
	}
	keys, err := withEvictable(ctx, p, names, sizes, stats.Policy.Evictable())
	if err != nil {
		return nil, err
	}
	keys = slices.DeleteFunc(keys, func(key sizedKey) bool { return !key.evictable || key.bytes == 0 })
	if err := s.usageOn(ctx, p, stats, keys); err != nil {
		return nil, err
	}
	slices.SortFunc(keys, func(a, b sizedKey) int { return cmp.Compare(a.usage.Heat(), b.usage.Heat()) })
	s.samples[p] = keySample{keys, now}
	return keys, nil
}

// timeForEvictions returns how long a batch of so many bytes should take, for what it has made the target evict.
func (s *Session) timeForEvictions(ctx context.Context, bytes int) (time.Duration, error) {
	before := s.targetStats
	if before.Policy.Evictable() == store.EvictsNothing {
		return 0, nil
	}
	after, err := s.target.Server.Stats(ctx)
	evicted := float64(after.EvictedKeys-before.EvictedKeys) / float64(max(before.Keys, after.Keys, 1))
	sent := float64(bytes) / float64(before.MaxMemory) // evictions beyond that are for clients' writes
	return min(time.Duration(max(min(evicted, sent), 0)*evictionSteps*float64(time.Second)), maxEvictionTime), err
}
