package clustermove

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// minSample is the fewest keys that say anything about a server's.
	minSample = 20
	// A larger key arrives as a new one, since to rewrite it would block the target for as long as its MIGRATE did.
	maxRewrittenBytes = 1 << 20
)

func (k sizedKey) hasUsage() bool { return k.usage != store.Usage{} }

// usageOn reads the idle time or frequency of a server's keys, which does not change it.
func (s *Session) usageOn(ctx context.Context, p *cluster.Peer, stats store.Stats, keys []sizedKey) error {
	measure := stats.Policy.Measure()
	return s.unlessDenied(p.Server.Each(ctx, forKeys(keys, "OBJECT", string(measure)), func(i int, reply resp.Value) {
		if !reply.Null() {
			keys[i].usage = store.Usage{Measure: measure, Value: reply.Int()}
		}
	}))
}

// unlessDenied drops a refusal of a command without which a move is only worse for the hit ratio.
func (s *Session) unlessDenied(err error) error {
	if refused(err) && errors.Is(err, store.ErrUnsupported) && !s.warnedOfRights {
		s.Log.Warn("keys arrive as new ones, and may push hotter ones out: give Foreshard's user the ACL in docs/cluster.md", "error", err)
		s.warnedOfRights = true
	}
	return unlessRefused(err)
}

// readUsage notes each listed key's usage by the target's measure, if the target evicts.
func (s *Session) readUsage(ctx context.Context, batch []slotContents) error {
	if s.targetStats.Policy.Evictable() == store.EvictsNothing {
		return nil
	}
	var keys []sizedKey
	for _, c := range batch {
		keys = append(keys, c.keys...)
	}
	if err := s.usageOn(ctx, s.source, s.sourceStats, keys); err != nil {
		return err
	}
	if s.sourceStats.Policy.Measure() != s.targetStats.Policy.Measure() {
		if err := s.translateUsage(ctx, keys); err != nil {
			return err
		}
	}
	for _, c := range batch {
		keys = keys[copy(c.keys, keys):]
	}
	return nil
}

// translateUsage is for ends with different measures. A key gets the place among the target's keys that it has among the source's.
func (s *Session) translateUsage(ctx context.Context, keys []sizedKey) error {
	from, err := s.sampleOf(ctx, s.source, s.sourceStats)
	if err != nil {
		return err
	}
	to, err := s.sampleOf(ctx, s.target, s.targetStats)
	for i, key := range keys {
		keys[i].usage = store.Usage{}
		if key.hasUsage() && min(len(from), len(to)) >= minSample {
			colder := sort.Search(len(from), func(at int) bool { return from[at].usage.Heat() >= key.usage.Heat() })
			noHotter := sort.Search(len(from), func(at int) bool { return from[at].usage.Heat() > key.usage.Heat() })
			keys[i].usage = to[(colder+noHotter)*(len(to)-1)/(2*len(from))].usage
		}
	}
	return err
}

// likelyVictim returns a key like those that the full target evicts, or one without a usage. A colder key would push out a hotter one.
func (s *Session) likelyVictim(ctx context.Context) (sizedKey, error) {
	sample, err := s.sampleOf(ctx, s.target, s.targetStats)
	switch {
	case len(sample) < minSample:
		return sizedKey{}, err
	case s.targetStats.Policy.EvictsColdest(): // of the few that it samples
		return sample[len(sample)/10], nil
	}
	return sample[len(sample)/2], nil
}

// leaveColdBehind deletes, on the source, the keys that are too cold for a full target. Both policies must allow
// for that, since the slot may yet stay where it is.
func (s *Session) leaveColdBehind(ctx context.Context, batch []slotContents) error {
	policy := min(s.sourceStats.Policy.Evictable(), s.targetStats.Policy.Evictable())
	target := s.targetStats
	mustEvict := target.EvictedKeys > 0 || target.UsedMemory+int64(bytesOf(batch)) > target.MaxMemory
	if policy == store.EvictsNothing || target.HasRoomFor(0) || !mustEvict {
		return nil
	}
	victim, err := s.likelyVictim(ctx)
	if err != nil || !victim.hasUsage() {
		return err
	}
	var commands [][]string
	var thinned []*slotContents
	for i, c := range batch {
		cold := slices.DeleteFunc(slices.Clone(c.keys), func(key sizedKey) bool {
			return !key.evictable || !key.hasUsage() || key.usage.Heat() >= victim.usage.Heat()
		})
		if len(cold) > 0 {
			commands, thinned = append(commands, evictCommand(policy, namesIn(cold))), append(thinned, &batch[i])
		}
	}
	return s.unlessDenied(s.source.Server.Each(ctx, commands, func(i int, reply resp.Value) {
		deleted, before := map[string]bool{}, *thinned[i]
		for _, name := range reply.Elements() {
			deleted[name.Text()] = true
		}
		*thinned[i] = slotContents{slot: slot{id: before.id}}
		for _, key := range before.keys {
			if !deleted[key.name] {
				thinned[i].add(key)
			}
		}
	}))
}

// noteArrived remembers keys that have reached the target as new ones, for carryUsage.
func (s *Session) noteArrived(keys []sizedKey) {
	for _, key := range keys {
		isNew := key.usage == store.Usage{Measure: store.IdleTime}
		if key.evictable && key.hasUsage() && !isNew && key.bytes <= maxRewrittenBytes {
			s.asNew = append(s.asNew, key)
			s.asNewBytes += key.bytes
		}
	}
}

// carryUsage gives the keys that have arrived their idle time or frequency, which neither kind of migration carries.
// Only RESTORE sets those, so the target rewrites each key with the value that it has at that moment.
func (s *Session) carryUsage(ctx context.Context) error {
	keys := s.asNew
	s.asNew, s.asNewBytes = nil, 0
	if slices.ContainsFunc(s.targetProfile.Replicas, func(r store.Replica) bool {
		return r.Version != "" && !preflight.CanReadDumps(r.Version, s.targetStats.Version)
	}) {
		return nil // that replica would reject the rewrites
	}
	for len(keys) > 0 {
		// One round trip blocks the target for no longer than one MIGRATE.
		var commands [][]string
		var sent amount
		var last ring.Slot
		for ; len(keys) > 0 && sent.keys < migrateKeys && sent.bytes < maxRewrittenBytes; keys = keys[1:] {
			key := keys[0]
			if id := slotOf(key.name); id != last || len(commands) == 0 {
				commands, last = append(commands, []string{"ASKING"}, []string{"EVAL", setUsageScript, "0", string(key.usage.Measure)}), id
			}
			commands[len(commands)-1] = append(commands[len(commands)-1], key.name, fmt.Sprint(key.usage.Value))
			sent.add(1, key.bytes)
		}
		if err := s.target.Server.Each(ctx, commands, nil); err != nil {
			return s.unlessDenied(err)
		}
	}
	return nil
}
