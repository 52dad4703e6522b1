package clustermove_test

import (
	"errors"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// The migrator does nothing from the timeout until clients have written, the source has evicted that, and they have read again.
func timedOutInACache(f *fixture) {
	for i, policies := range [][2]store.Policy{{"allkeys-lru", "allkeys-lru"}, {"allkeys-lfu", "noeviction"}, {"volatile-lru", "volatile-lru"}} {
		f.caches(policies[0], policies[1])
		source, target := f.source(), f.target()
		slots, w := f.takeCached(1, 20, policies[0].Evictable())
		f.fillUp(cold, source, target)
		f.cfg.MigrateTimeout = 200 * time.Millisecond
		g, hold := newGate("", 1)
		stalled := false
		first := f.startMigrator(func(s step) {
			if stalled {
				hold(s)
			} else if s.command == "MIGRATE KEYS" {
				target.Signal(syscall.SIGSTOP)
				stalled = true
			}
		})
		f.t.Cleanup(g.open)
		plan := f.move(slots, target)
		f.mustReach(g, plan)
		target.Signal(syscall.SIGCONT)
		testenv.Eventually(f.t, func() error {
			if f.keysIn(target, slots) == 0 {
				return errors.New("the target has restored no key")
			}
			return nil
		})
		client := f.Client(nil)
		for _, key := range w.Keys() {
			f.ok(client.SetArgs(f.t.Context(), key, "later", redis.SetArgs{KeepTTL: true}).Err())
		}
		f.EvictAll(source)
		check := func() {
			for at, key := range w.Keys() {
				if got := client.Get(f.t.Context(), key).Val(); got != "later" && (got != "" || !policies[1].Evictable().Covers(at%2 == 1)) {
					f.t.Fatalf("%s: %q holds %q", policies, key, got)
				}
			}
		}
		check()
		f.cfg.MigrateTimeout = testenv.WaitTimeout
		if i == 0 { // with keys that cannot be evicted, a successor would keep both values
			first.retired.Store(true)
			successor := f.startMigrator(nil)
			f.ends(plan, "moved")
			successor.stop()
		}
		g.open()
		f.ends(plan, "moved")
		first.stop()
		check()
	}
}

func takenBackInACache(f *fixture) {
	for _, policy := range []store.Policy{"allkeys-lru", "noeviction"} {
		f.caches("allkeys-lru", policy)
		source, target := f.source(), f.target()
		slots, w := f.takeCached(1, 600, store.EvictsAny)
		f.fillUp(cold, source, target)
		r, _ := f.refuseFrom(func() { target.Must("CONFIG", "SET", "min-replicas-to-write", 9) }, "", 0)
		f.ends(f.move(slots, target), "aborted: NOREPLICAS")
		f.wholeOnSource(slots, w)
		w.Write(300)
		f.EvictAll(source)
		if f.keysIn(source, slots) > 0 || f.keysIn(target, slots) == 0 {
			f.t.Fatalf("%s: the marker is still there, or the copies are not", policy)
		}
		target.Must("CONFIG", "SET", "min-replicas-to-write", 0)
		f.ends(f.move(slots, target), "moved")
		r.stop()
		w.Check()
	}
}

// Redis does not tell a replica which slots are open, so its successor takes writes of keys that the target has.
func failoverInACache(f *fixture) {
	f.caches("allkeys-lru", "allkeys-lru")
	source, replica := f.source(), f.ReplicaOf(f.source())
	slots, w := f.takeCached(1, 600, store.EvictsAny)
	f.fillUp(cold, source, f.target())
	replica.Must("CONFIG", "SET", "maxmemory", source.Number("memory", "maxmemory"))
	first, g := f.startHeld("KEYS", 2)
	plan := f.move(slots, f.target())
	f.mustReach(g, plan)
	f.awaitCurrentView(replica)
	f.Promote(replica)
	w.Write(300)
	f.EvictAll(replica)
	g.open()
	f.ends(plan, "moved")
	first.stop()
	w.Check()
	f.AwaitHealthy()
}
