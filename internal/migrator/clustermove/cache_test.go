package clustermove_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestFullCaches(t *testing.T) {
	eachMeans(t, clustertest.Options{Replicas: true}, func(f *fixture) {
		f.run("every policy, and two that differ", everyPolicy)
		f.run("keys keep their usage, and cold ones push no hot one out", usageIsKept)
		f.run("keys that cannot be evicted need room", roomForLastingKeys)
		f.run("without the rights to keep usage", withoutCacheRights)
		f.run("a successor or a cancel at some steps, with all keys evicted there", interruptedInACache)
		f.run("leftover keys on a full target cost the source none", leftoversInACache)
		if f.atomic {
			f.run("an end that evicts all it can leaves no half of a value", evictsDuringAnExport)
			return
		}
		f.run("a successor deletes no key that neither end is about to evict", interruptedWithRoom)
		f.run("a key that a timeout leaves on both ends is not read once it is evicted", timedOutInACache)
		if !f.IsValkey() { // which closes a slot only once its replicas have, and first tries all slots in one batch
			f.run("a key that is deleted while the target stalls stays deleted", deletedDuringAStall)
			f.run("the marker is evicted while its slot waits its turn", markerEvictedInTheMove)
		}
		f.run("a slot is taken back to a full source, which evicts the marker", takenBackInACache)
		f.run("a source fails over, and evicts what it is written meanwhile", failoverInACache)
	})
}

func TestFullCachesOnRedis8(t *testing.T) {
	t.Parallel()
	testenv.SkipIfShort(t)
	f := newFixture(t, testenv.Redis8, clustertest.Options{})
	f.run("keys keep their usage, and cold ones push no hot one out", usageIsKept)
	f.run("a successor or a cancel at some steps, with all keys evicted there", interruptedInACache)
	f.run("a key that a timeout leaves on both ends is not read once it is evicted", timedOutInACache)
}

// ownKeys is how many keys of a kilobyte a cache is filled with.
const ownKeys = 4000

// ownSlot is where the source and the target have them.
func (f *fixture) ownSlot(s *clustertest.Server) ring.Slot {
	if s == f.source() {
		return clustertest.Thirds[0].Last
	}
	return clustertest.Thirds[1].Last
}

// caches empties the two ends, and gives them and their replicas policies, but no limit yet.
func (f *fixture) caches(source, target store.Policy) {
	for end, policy := range map[*clustertest.Server]store.Policy{f.source(): source, f.target(): target} {
		end.Must("FLUSHALL")
		for _, s := range f.Running() {
			if s == end || s.View().Self.Of == end.ID {
				s.Must("CONFIG", "SET", "maxmemory", 0, "maxmemory-policy", string(policy), "lfu-decay-time", 0)
			}
		}
	}
}

// fillUp gives servers keys that expire, and makes that their limit. One that evicts nothing is left with room.
func (f *fixture) fillUp(level int, servers ...*clustertest.Server) {
	for _, s := range servers {
		policy := store.Policy(s.ConfigGet(f.t.Context(), "maxmemory-policy").Val()["maxmemory-policy"])
		s.Store(clustertest.Tag(f.ownSlot(s))+"own", ownKeys, true, usageAt(policy, level))
		if policy.Evictable() != store.EvictsNothing {
			s.LimitToUse()
		}
	}
}

// takeCached is take, with a writer that allows misses of the keys that a policy covers.
func (f *fixture) takeCached(count, keysPerSlot int, policy store.Evictable) (ring.Ranges, *clustertest.Writer) {
	slots, _ := f.take(count, 0)
	return slots, clustertest.NewCacheWriter(f.t, f.Client(nil), slots, keysPerSlot, policy)
}

// The levels of usage that tests give keys. The cold ones are colder than new ones.
const cold, warm, hot = 0, 1, 2

func usageAt(policy store.Policy, level int) store.Usage {
	values := map[store.Measure][3]int64{store.IdleTime: {9000, 5000, 1000}, store.Frequency: {1, 50, 90}}
	return store.Usage{Measure: policy.Measure(), Value: values[policy.Measure()][level]}
}

func evicted(s *clustertest.Server) int64 { return s.Number("stats", "evicted_keys") }

func everyPolicy(f *fixture) {
	for _, policies := range [][2]store.Policy{
		{"allkeys-lru", "allkeys-lru"}, {"allkeys-lfu", "allkeys-lfu"}, {"allkeys-random", "allkeys-random"},
		{"volatile-lru", "volatile-lfu"}, {"volatile-lfu", "volatile-lru"}, {"volatile-random", "volatile-ttl"},
		{"noeviction", "volatile-random"}, {"volatile-ttl", "allkeys-lru"}, {"allkeys-lru", "noeviction"},
	} {
		f.caches(policies[0], policies[1])
		slots, w := f.takeCached(1, 160, max(policies[0].Evictable(), policies[1].Evictable()))
		f.source().Store(clustertest.Tag(slots[0].First)+"more", 500, true, store.Usage{})
		f.fillUp(cold, f.source(), f.target())
		before, r := evicted(f.target()), f.startMigrator(func(step) { w.Write(5) })
		f.ends(f.move(slots, f.target()), "moved")
		r.stop()
		w.Check()
		if arrived, evicts := f.keysIn(f.target(), slots), evicted(f.target()) > before; arrived < 200 || evicts == (policies[1] == "noeviction") {
			f.t.Errorf("%s: the target has %d of the keys, and has evicted others: %t", policies, arrived, evicts)
		}
	}
}

func usageIsKept(f *fixture) {
	f.allowAsDocumented()
	defer f.allow(f.rights)
	f.startMigrator(nil)
	for _, policies := range [][2]store.Policy{{"allkeys-lru", "allkeys-lru"}, {"volatile-lfu", "volatile-lfu"}, {"allkeys-lfu", "allkeys-lru"}} {
		f.caches(policies[0], policies[1])
		source, target := f.source(), f.target()
		// OBJECT does not count as a use. An idle time grows while the test runs.
		has := func(s *clustertest.Server, key string, want store.Usage) bool {
			got, err := strconv.ParseInt(s.Must("OBJECT", string(want.Measure), key), 10, 64)
			return err == nil && (got == want.Value || want.Measure == store.IdleTime && got > want.Value-2 && got < want.Value+1000)
		}
		slots, _ := f.take(1, 0)
		hotKeys := clustertest.Tag(slots[0].First) + "hot"
		source.Store(clustertest.Tag(slots[0].First)+"cold", 1000, true, usageAt(policies[0], cold))
		source.Store(hotKeys, 200, true, usageAt(policies[0], hot))
		hottest := clustertest.Tag(f.ownSlot(target)) + "hottest"
		target.Store(hottest, 1000, true, usageAt(policies[1], hot))
		f.fillUp(warm, source, target)
		source.Must("CONFIG", "SET", "maxmemory", "1gb") // so that only the move deletes its keys
		before := evicted(target)
		moved := f.ends(f.move(slots, target), "moved")[0]

		// With two measures, the coldest are only known to be as cold as the target's.
		if sameMeasure := policies[0] == policies[1]; sameMeasure && (moved.Progress.Keys != 200 || f.keysIn(target, slots) > 200 || evicted(target)-before > 800) {
			f.t.Errorf("%s: %d keys were sent for 200 hot ones, and %d evicted", policies, moved.Progress.Keys, evicted(target)-before)
		}
		kept := 0
		for i := 1; i <= 200; i++ {
			key := fmt.Sprint(hotKeys, i)
			if left := target.TTL(f.t.Context(), key).Val(); has(target, key, usageAt(policies[1], hot)) && left > time.Minute && left <= time.Hour+time.Minute {
				kept++
			}
		}
		// A server evicts the coldest of a sample, which is now and then a hot one.
		if kept < 180 || len(target.Keys(f.t.Context(), hottest+"*").Val()) < 980 {
			f.t.Errorf("%s: %d of 200 hot keys have their usage and expiry, or the target's own have been evicted", policies, kept)
		}
		for i := 1; i <= 200; i++ {
			if key := fmt.Sprint(clustertest.Tag(f.ownSlot(source)), "own", i); source.Must("EXISTS", key) == "1" && !has(source, key, usageAt(policies[0], warm)) {
				f.t.Fatalf("%s: the move has used %q", policies, key)
			}
		}
	}
}

func roomForLastingKeys(f *fixture) {
	f.caches("noeviction", "volatile-lru")
	source, target := f.source(), f.target()
	tooMany, _ := f.take(1, 0)
	fitting, _ := f.take(1, 0)
	source.Store(clustertest.Tag(tooMany[0].First), ownKeys+1000, false, store.Usage{})
	source.Store(clustertest.Tag(fitting[0].First), ownKeys*5/8, false, store.Usage{})
	target.Store(clustertest.Tag(f.ownSlot(target))+"lasting", 100, false, store.Usage{})
	f.fillUp(cold, target)
	f.startMigrator(nil)
	f.ends(f.move(tooMany, target), "aborted: volatile-lru can evict about")
	f.ends(f.move(fitting, target), "moved")
	if arrived, own := f.keysIn(target, fitting), target.Keys(f.t.Context(), "*lasting*").Val(); arrived != ownKeys*5/8 || len(own) != 100 || f.keysIn(source, tooMany) != ownKeys+1000 {
		f.t.Errorf("%d keys have arrived, and the target has %d of its own 100", arrived, len(own))
	}
}

func withoutCacheRights(f *fixture) {
	f.caches("volatile-lru", "volatile-lru")
	slots, w := f.takeCached(2, 40, store.EvictsExpiring)
	f.fillUp(cold, f.source(), f.target())
	f.allow("-eval -object -randomkey -pexpiretime")
	defer f.allow(f.rights)
	f.startMigrator(nil)
	f.ends(f.move(slots, f.target()), "moved")
	w.Check()
	if !strings.Contains(f.logged.String(), "keys arrive as new ones") {
		f.t.Error("the log does not say what is missing")
	}
}

func interruptedInACache(f *fixture) {
	steps := []struct {
		text string
		nth  int
	}{{"KEYS", 2}, {"NODE", 1}, {"NODE", 2}}
	if f.atomic {
		steps = steps[:1]
		steps[0].text, steps[0].nth = "GETSLOTMIGRATIONS", 6
	}
	for i, step := range steps {
		for _, cancel := range []bool{false, true} {
			policy := []store.Policy{"volatile-lru", "allkeys-lru"}[i%2]
			f.caches(policy, policy)
			slots, w := f.takeCached(2, 300, policy.Evictable())
			f.fillUp(cold, f.source(), f.target())
			first, g := f.startHeld(step.text, step.nth)
			plan := f.move(slots, f.target())
			f.mustReach(g, plan)
			w.Write(100)
			if cancel {
				f.EvictAll(f.target())
				_, err := f.operator.Cancel(f.t.Context(), plan)
				f.ok(err)
			} else {
				f.EvictAll(f.source())
			}
			w.Check()
			first.retired.Store(true)
			successor := f.startMigrator(nil)
			for _, m := range f.await(plan, done) {
				if m.Failed() {
					f.t.Errorf("%v: %+v", step, m)
				}
			}
			g.open()
			first.stop()
			successor.stop()
			w.Check()
		}
	}
}

// The source sends a snapshot, and then the commands that have changed it. An APPEND to a key that only one end has evicted would make a value that no client wrote.
func evictsDuringAnExport(f *fixture) {
	const keys, appendToAll = 60, "for i = 1, ARGV[1] do redis.call('append', KEYS[1] .. i, '!') end return 1"
	source, target := f.source(), f.target()
	source.Must("CONFIG", "SET", "rdb-key-save-delay", 20_000)
	defer source.Must("CONFIG", "SET", "rdb-key-save-delay", 0)
	for end, want := range map[*clustertest.Server]string{source: "1", target: "1001"} {
		f.caches("allkeys-lru", "allkeys-lru")
		slots, _ := f.take(1, 0)
		prefix := clustertest.Tag(slots[0].First)
		source.Store(prefix, keys, false, store.Usage{})
		f.fillUp(cold, target)
		r, g := f.startHeld("GETSLOTMIGRATIONS", 6)
		plan := f.move(slots, target)
		f.mustReach(g, plan)
		testenv.Eventually(f.t, func() error {
			if f.keysIn(target, slots) == 0 {
				return errors.New("no key has arrived")
			}
			return nil
		})
		f.EvictAll(end)
		inTime := source.Eval(f.t.Context(), appendToAll, []string{prefix}, keys).Err() == nil // else the slot has been handed over
		g.open()
		f.ends(plan, "moved")
		r.stop()
		for _, key := range target.Keys(f.t.Context(), prefix+"*").Val() {
			if length := target.Must("STRLEN", key); inTime && length != want {
				f.t.Fatalf("%q has %s bytes, want %s", key, length, want)
			}
		}
	}
}
