package clustermove_test

import (
	"errors"
	"net"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// timeOut moves slots, stalls the target at the first MIGRATE, and returns once that has timed out. hold gets the later steps.
func (f *fixture) timeOut(slots ring.Ranges, hold func(step)) (r *runner, plan string) {
	source, target, stalled := f.source(), f.target(), false
	f.cfg.MigrateTimeout = time.Second
	defer func() { f.cfg.MigrateTimeout = testenv.WaitTimeout }()
	timeouts := func() string { return regexp.MustCompile("IOERR.*").FindString(source.Must("INFO", "errorstats")) }
	r = f.startMigrator(func(s step) {
		if stalled {
			hold(s)
		} else if s.command == "MIGRATE KEYS" {
			target.Signal(syscall.SIGSTOP)
			stalled = true
		}
	})
	earlier := timeouts()
	plan = f.move(slots, target)
	f.await(plan, func(*control.Move) bool { return timeouts() != earlier })
	return r, plan
}

// The migrator does nothing from the timeout until clients have written, the source has evicted that, and they have read again.
func timedOutInACache(f *fixture) {
	for i, policies := range [][2]store.Policy{{"allkeys-lru", "allkeys-lru"}, {"allkeys-lfu", "noeviction"}, {"volatile-lru", "volatile-lru"}} {
		f.caches(policies[0], policies[1])
		source, target := f.source(), f.target()
		slots, w := f.takeCached(1, 20, policies[0].Evictable())
		f.fillUp(cold, source, target)
		g, hold := newGate("", 1)
		first, plan := f.timeOut(slots, hold)
		f.t.Cleanup(g.open)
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

// The copies cannot be deleted when the move begins, since the source's replica is cut off.
func markerEvictedInTheMove(f *fixture) {
	f.caches("allkeys-lru", "allkeys-lru")
	source, target := f.source(), f.target()
	earlier, _ := f.takeCached(1, 2, store.EvictsAny)
	slots, w := f.takeCached(1, 600, store.EvictsAny)
	f.fillUp(cold, source, target)
	cut, reconnect := f.cutOff(source)
	r, _ := f.refuseFrom(func() { target.Must("CONFIG", "SET", "min-replicas-to-write", 9) }, "", 0)
	f.ends(f.move(slots, target), "aborted: NOREPLICAS")
	r.stop()
	target.Must("CONFIG", "SET", "min-replicas-to-write", 0)
	w.Write(300)

	g, hold := newGate("KEYS", 1)
	cutOnce := sync.OnceFunc(cut)
	r = f.startMigrator(func(s step) {
		cutOnce()
		hold(s)
	})
	f.t.Cleanup(g.open)
	plan := f.move(earlier.Union(slots), target)
	f.mustReach(g, plan)
	f.EvictAll(source)
	g.open()
	f.ends(plan, "moved")
	r.stop()
	w.Check()
	reconnect()
	f.AwaitSync(f.ReplicaOf(source), source)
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

// The target has more to restore than it reads at once, so it runs a client's commands in the midst of that.
func deletedDuringAStall(f *fixture) {
	f.caches("allkeys-lru", "allkeys-lru")
	source, target := f.source(), f.target()
	slots, _ := f.take(1, 0)
	source.Fill(clustertest.Tag(slots[0].First), 60, 1000)
	keys := source.AllKeys()
	f.fillUp(cold, source, target)
	client := must.Get(net.Dial("tcp", target.Addr))
	defer client.Close()
	replies := resp.NewReader(client)
	must.Get(client.Write(resp.AppendCommand(nil, "PING")))
	must.Get(replies.Reply())

	timedOut, holdFirst := newGate("", 1)
	retrying, holdSecond := newGate("", 2)
	earlier := strings.Count(f.logged.String(), "IOERR")
	r, plan := f.timeOut(slots, func(s step) {
		holdFirst(s)
		holdSecond(s)
	})
	f.t.Cleanup(timedOut.open)
	f.t.Cleanup(retrying.open)
	var deletes []byte
	for _, key := range keys {
		deletes = resp.AppendCommand(resp.AppendCommand(deletes, "ASKING"), "DEL", key)
	}
	must.Get(client.Write(deletes))
	timedOut.open()
	f.await(plan, func(*control.Move) bool { return strings.Count(f.logged.String(), "IOERR") > earlier })
	target.Signal(syscall.SIGCONT)
	deleted := true // unless the slot was closed first
	for range 2 * len(keys) {
		deleted = resp.Value(must.Get(replies.Reply())).Err() == nil && deleted
	}
	f.mustReach(retrying, plan)
	if back := f.keysIn(target, slots); deleted && back > 0 {
		f.t.Errorf("%d deleted keys are back", back)
	}
	retrying.open()
	f.ends(plan, "moved")
	r.stop()
}

// One of the leftovers has no expiry, so the move does not begin.
func leftoversInACache(f *fixture) {
	f.caches("noeviction", "volatile-lru")
	target := f.target()
	slots, w := f.takeCached(1, 2, store.EvictsNothing)
	target.Must("CLUSTER", "SETSLOT", int(slots[0].First), "IMPORTING", f.source().ID)
	conn := target.Conn()
	defer conn.Close()
	for i, key := range w.Keys() {
		f.ok(errors.Join(conn.Do(f.t.Context(), "ASKING").Err(), conn.Set(f.t.Context(), key, "stale", time.Duration(i)*time.Hour).Err()))
	}
	target.Must("CLUSTER", "SETSLOT", int(slots[0].First), "STABLE")
	f.fillUp(cold, target)
	f.startMigrator(nil)
	f.ends(f.move(slots, target), "aborted: holds 1 keys of slot")
	w.Check()
	target.Must("FLUSHALL")
}

// Both ends have evicted keys once. The target has since been given far more memory, and so has the source unless it is full.
func interruptedWithRoom(f *fixture) {
	for sourcePolicy, mayMiss := range map[store.Policy]store.Evictable{"allkeys-lru": store.EvictsNothing, "volatile-lru": store.EvictsExpiring} {
		f.caches(sourcePolicy, "allkeys-lru")
		for _, end := range []*clustertest.Server{f.source(), f.target()} {
			end.Store(clustertest.Tag(f.ownSlot(end)), 1, true, store.Usage{})
			f.EvictAll(end)
			end.Must("CONFIG", "SET", "maxmemory", "1gb")
		}
		slots, w := f.takeCached(1, 300, mayMiss)
		if mayMiss != store.EvictsNothing {
			f.fillUp(cold, f.source())
		}
		first, g := f.startHeld("KEYS", 2)
		plan := f.move(slots, f.target())
		f.mustReach(g, plan)
		first.retired.Store(true)
		successor := f.startMigrator(nil)
		f.ends(plan, "moved")
		g.open()
		first.stop()
		successor.stop()
		w.Check()
	}
}
