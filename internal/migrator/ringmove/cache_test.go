package ringmove_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestFullCachesMoveAndRollBackUnderTraffic(t *testing.T) {
	for i, setup := range []string{
		"redis allkeys-lru allkeys-lru", "redis volatile-random volatile-ttl",
		"redis8 allkeys-lfu allkeys-random", "valkey volatile-lru volatile-lfu", "valkey volatile-lfu allkeys-lfu",
	} {
		t.Run(setup, func(t *testing.T) {
			if i > 0 {
				testenv.SkipIfShort(t)
			}
			t.Parallel()
			words := strings.Fields(setup)
			f := caches(t, releases[words[0]], words[1], words[2])
			f.cfg.Grace = time.Hour
			f.overfill(f.a)
			f.overfill(f.b)
			c := &cacheClient{fleet: f, values: map[string]string{}, mayMissLasting: strings.Contains(setup, "allkeys")}
			stop, evicted := c.run(), evictedKeys(f.b)
			f.startMigrator()
			id := f.planAllButResidents()
			if move := f.await(id, func(m *control.Move) bool { return m.Switches > 0 || !m.Active() }); move.Attempts != 1 || move.Switches == 0 {
				t.Fatalf("the move is %+v", move)
			}
			if evictedKeys(f.b) == evicted {
				t.Error("the target has evicted nothing")
			}
			hits := c.hits.Load()
			testenv.Eventually(t, func() error {
				if now := c.hits.Load(); now < hits+20 {
					return fmt.Errorf("%d hits on the new owner", now-hits)
				}
				return nil
			})
			must.Get(f.operator.Rollback(t.Context(), id, false))
			f.ends(id, control.RolledBack)
			stop()
			if left := f.b.Must("KEYS", "k*"); left != "[]" || f.meter.mismatches.Load() > 0 {
				t.Errorf("%d mismatches were repaired, and b is left with %.100s", f.meter.mismatches.Load(), left)
			}
		})
	}
}

func TestAMoveKeepsEachKeysUsage(t *testing.T) {
	for name, start := range releases {
		for policy, measure := range map[string]store.Measure{"allkeys-lru": store.IdleTime, "allkeys-lfu": store.Frequency} {
			t.Run(name+" "+policy, func(t *testing.T) {
				f := caches(t, start, policy, policy)
				users := redistest.DocumentedACLs("migration.md")
				for _, node := range []redistest.Client{f.a, f.b} {
					node.Script(users[0] + "\nCONFIG SET lfu-decay-time 0 lfu-log-factor 0") // so that every touch shows
					node.Script(strings.SplitN(users[3], "\n", 2)[0])
					if name != "redis" {
						node.Script(users[3])
					}
				}
				f.nodes, f.cfg.Grace = redisstore.NewDialer("foreshard", "PASSWORD", nil), time.Hour
				f.client.Script("SET string v\nXADD stream * f v\nRPUSH list v")
				for i := range 600 { // its dumps differ, so it is read for a checksum too
					f.client.Must("SADD", "set", fmt.Sprint("member", i))
				}
				keys := []string{"string", "stream", "list", "set"}
				const usage = 200
				for _, key := range keys {
					setUsage(f.a, key, measure, usage)
				}
				f.awaitPhase(f.move(), control.Switched)
				for _, key := range keys {
					kept := func(node redistest.Client) bool {
						got := usageOf(node, key, measure)
						return got == usage || measure == store.IdleTime && got >= usage-1 // the clock for that counts whole seconds
					}
					// Redis 7.0 cannot read the source without a touch, and a stream is copied from there again in the freeze.
					if !kept(f.b) && (name != "redis" || key != "stream") || !kept(f.a) && name != "redis" {
						t.Errorf("%s had the %s %d, and has %d on a and %d on b", key, measure, usage, usageOf(f.a, key, measure), usageOf(f.b, key, measure))
					}
				}
			})
		}
	}
}

func TestColdKeysStayBehindAndWarmOnesDoNot(t *testing.T) {
	const keys, warmEvery = 1000, 10
	for _, source := range []struct {
		policy     string
		measure    store.Measure
		cold, warm int
	}{{"allkeys-lru", store.IdleTime, 100_000, 0}, {"allkeys-lfu", store.Frequency, 0, 100}} {
		f := caches(t, testenv.Redis, source.policy, "allkeys-lru")
		f.b.Script("CONFIG SET latency-tracking no") // which takes 24 KB for each command on its first use
		f.overfill(f.b)
		residents := f.b.AllKeys()
		for i, key := range residents {
			setUsage(f.b, key, store.IdleTime, 1000+i)
		}
		f.client.Fill("k", keys, valueBytes/2)
		for i := range keys {
			setUsage(f.a, fmt.Sprint("k", i), source.measure, map[bool]int{true: source.warm, false: source.cold}[i%warmEvery == 0])
		}
		evicted := evictedKeys(f.b)
		f.startMigrator()
		f.ends(f.planAllButResidents(), control.Moved)

		warm := 0
		for i := 0; i < keys; i += warmEvery {
			if idle := usageOf(f.b, fmt.Sprint("k", i), store.IdleTime); idle >= 0 && idle < 1000+len(residents)/4 {
				warm++
			}
		}
		if warm < keys/warmEvery*95/100 {
			t.Errorf("from %s, %d of %d warm keys have arrived as such", source.policy, warm, keys/warmEvery)
		}
		// An LFU source does not say how long its keys have been idle, so only their order is kept.
		copied := f.meter.copied.Load()
		if source.measure == store.IdleTime && (copied != keys/warmEvery || evictedKeys(f.b)-evicted > keys/4) || copied >= keys {
			t.Errorf("from %s, %d keys were copied and %d evicted", source.policy, copied, evictedKeys(f.b)-evicted)
		}
	}
}

func TestAHotKeyThatAgesOutOfTheCopyIsCopiedAgain(t *testing.T) {
	f := caches(t, testenv.Redis8, "allkeys-lru", "allkeys-lru")
	f.overfill(f.b)
	f.client.Script("SET hot 1")
	shadow := f.before(control.KindShadow)
	f.startMigrator()
	id := f.planAllButResidents()
	shadow.meanwhile(func() {
		f.b.Script("DEL hot")
		for until := evictedKeys(f.b) + len(f.b.AllKeys())/5; evictedKeys(f.b) < until; {
			f.overfill(f.b)
		}
		for _, key := range f.b.AllKeys() {
			setUsage(f.b, key, store.IdleTime, 1000)
		}
		f.answers(f.client, "1", "GET", "hot")
	})
	f.ends(id, control.Moved)
	f.answers(f.b, "1", "GET", "hot")
}

// evictExpiring has a node with a volatile policy evict every key that it can.
func (f *fleet) evictExpiring(node redistest.Client, oneOfThem string) {
	node.Must("CONFIG", "SET", "maxmemory", 1)
	testenv.Eventually(f, func() error {
		if node.Must("EXISTS", oneOfThem) != "0" {
			return fmt.Errorf("%s is still there", oneOfThem)
		}
		return nil
	})
	node.Must("CONFIG", "SET", "maxmemory", cacheBytes)
}

func TestAnEvictedKeyComesBackWholeOrNotAtAll(t *testing.T) {
	for name, start := range releases {
		t.Run(name+" on the source", func(t *testing.T) {
			f := caches(t, start, "volatile-lru", "volatile-lru")
			f.client.Script("SET deleted old EX 9999\nSET lasting 1")
			freeze := f.before(control.KindFreeze)
			id := f.move()
			freeze.meanwhile(func() {
				f.evictExpiring(f.a, "deleted")
				f.answers(f.client, "0", "DEL", "deleted") // which is announced to nobody
			})
			f.ends(id, control.Moved)
			f.holds(f.b, "lasting")
		})
		t.Run(name+" on the copy", func(t *testing.T) {
			f := caches(t, start, "volatile-lru", "volatile-lru")
			f.client.Script("RPUSH list 1 2\nEXPIRE list 9999\nSET persisted 1 EX 9999\nSET untouched 1 EX 9999")
			freeze := f.before(control.KindFreeze)
			id := f.move()
			freeze.meanwhile(func() {
				f.evictExpiring(f.b, "list")
				f.client.Script("RPUSH list 3\nPERSIST persisted")
			})
			f.ends(id, control.Moved)
			f.answers(f.client, "[1 2 3]", "LRANGE", "list", 0, -1)
			f.answers(f.client, "1", "GET", "persisted")
		})
	}
}

func TestKeysThatANewPolicyKeepsAreCopiedAgain(t *testing.T) {
	for first, then := range map[string]string{"allkeys-lru": "maxmemory-policy noeviction", "volatile-lru": "maxmemory-policy volatile-lru"} {
		f := caches(t, testenv.Redis, "noeviction", first)
		f.client.Script("SET lasting 1")
		freeze := f.before(control.KindFreeze)
		id := f.move()
		freeze.meanwhile(func() {
			f.b.Script("CONFIG SET maxmemory-policy allkeys-lru")
			f.overfill(f.b)
			f.b.Script("DEL lasting") // as it may have been evicted too
			for _, key := range f.b.AllKeys() {
				if strings.HasPrefix(key, residentTag) {
					f.b.Must("DEL", key)
				}
			}
			f.b.Script("CONFIG SET " + then)
		})
		if move := f.ends(id, control.Moved); move.Attempts != 2 {
			t.Errorf("from %s to %s took %d attempts", first, then, move.Attempts)
		}
		f.answers(f.client, "1", "GET", "lasting")
	}
}

func TestATargetWithTooLittleToEvictTakesNoSlots(t *testing.T) {
	t.Run("for keys without an expiry", func(t *testing.T) {
		f := fleetOf(t, testenv.Redis(t), testenv.Redis(t, "--maxmemory", "4mb", "--maxmemory-policy", "volatile-lru"))
		f.overfill(f.b)
		f.client.Fill("k", 2*cacheBytes/valueBytes, valueBytes)
		f.startMigrator()
		f.ends(f.planAllButResidents(), control.Aborted, "node b would run out of memory")
		if refusals := f.b.Must("INFO", "errorstats"); strings.Contains(refusals, "OOM") {
			t.Errorf("it was filled until it refused writes: %s", refusals)
		}
	})
	t.Run("for any", func(t *testing.T) {
		f := caches(t, testenv.Redis, "volatile-lru", "volatile-lru")
		f.client.Script("SET k old EX 9999")
		freeze := f.before(control.KindFreeze)
		id := f.move()
		freeze.meanwhile(func() {
			f.b.Script("CONFIG SET maxmemory 1")
			f.client.Script("SET k new EX 9999")
		})
		f.ends(id, control.Aborted, "node b", "finds no keys to evict")
		f.answers(f.client, "new", "GET", "k")
	})
}

func TestARollbackBringsBackNoKeyThatStayedBehind(t *testing.T) {
	for _, source := range []string{"allkeys-lru", "noeviction"} {
		for _, dies := range []bool{false, true} {
			f := caches(t, testenv.Redis, source, "allkeys-lru")
			f.cfg.Grace = time.Hour
			f.client.Script("SET cold old\nSET warm old")
			setUsage(f.a, "cold", store.IdleTime, 100_000)
			f.overfill(f.b)
			f.startMigrator()
			id := f.planAllButResidents()
			f.awaitPhase(id, control.Switched)
			f.answers(f.client, "0", "DEL", "cold")
			f.client.Script("SET warm new")
			if dies {
				testenv.Eventually(t, func() error { return has(f.a, "cold", "<nil>") })
				testenv.Eventually(t, func() error { return has(f.a, "warm", "new") })
				f.servers["b"].Kill()
			}
			must.Get(f.operator.Rollback(t.Context(), id, dies))
			f.await(id, func(m *control.Move) bool { return m.Switches == 2 })
			f.answers(f.client, "[<nil> new]", "MGET", "cold", "warm")
		}
	}
}

func TestAKeyThatStayedBehindIsDeletedThoughTheTargetHasRoomByTheSwitch(t *testing.T) {
	f := caches(t, testenv.Redis, "noeviction", "allkeys-lru")
	f.cfg.Grace = time.Hour
	f.client.Script("SET cold old")
	setUsage(f.a, "cold", store.IdleTime, 100_000)
	f.overfill(f.b)
	beforeSwitch := f.before(control.KindSwitch)
	f.startMigrator()
	id := f.planAllButResidents()
	// It then looks like a target that came close to its limit, and never had to evict.
	beforeSwitch.meanwhile(func() { f.b.Script("CONFIG SET maxmemory 64mb\nCONFIG RESETSTAT") })
	f.awaitPhase(id, control.Switched)
	f.answers(f.client, "0", "DEL", "cold")
	testenv.Eventually(t, func() error { return has(f.a, "cold", "<nil>") })
}

func TestTheDeathOfAFullCacheLeavesMissesAndNoOldValues(t *testing.T) {
	f := caches(t, testenv.Redis, "volatile-lru", "volatile-lru")
	f.cfg.Grace = time.Hour
	f.overfill(f.a)
	f.client.Script("SET lasting 1\nSET expiring old EX 9999")
	kill, id := f.startMigrator(), f.planAllButResidents()
	f.awaitPhase(id, control.Switched)
	kill()
	f.a.Script("SET expiring old EX 9999") // in case the migrator had time to delete it
	f.client.Script("SET expiring new EX 9999")
	f.servers["b"].Restart()
	f.startMigrator()
	f.ends(id, control.RolledBack)
	f.answers(f.client, "[1 <nil>]", "MGET", "lasting", "expiring")
}
