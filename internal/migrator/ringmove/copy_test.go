package ringmove_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// writeEveryType changes a key of each type, in a way that shows if it is done twice or not at all.
func writeEveryType(client redistest.Client, round int) {
	client.Script(strings.ReplaceAll(`
		APPEND string #
		HINCRBY hash field #
		RPUSH list #
		SADD set #
		ZINCRBY zset 0.# member
		PFADD hll #
		XADD stream #-1 field #
		XGROUP CREATE stream group# 0
		XREADGROUP GROUP group# reader STREAMS stream >
		XACK stream group1 1-1
		SET expiring# # PXAT 999999999999#
		SET doomed#0 #
		DEL doomed`+fmt.Sprint(round-1)+`0`, "#", fmt.Sprint(round)))
	client.Must("EVAL", "return redis.call('INCR', KEYS[1])", 1, "scripted")
	client.Must("APPEND", "\xff\x00 \r\n", "\xfe")
	client.Must("APPEND", "", "the empty key")
}

// sameAs checks the fleet, and the one node that should have it all, against a plain node that got the same writes.
func (f *fleet) sameAs(plain, owner, other redistest.Client) {
	f.Helper()
	f.holds(owner, plain.AllKeys()...)
	f.holds(other)
	for _, key := range plain.AllKeys() {
		for _, read := range append(map[string][][]any{
			"string": {{"GET", key}}, "hash": {{"HGETALL", key}}, "list": {{"LRANGE", key, 0, -1}},
			"set": {{"SMEMBERS", key}}, "zset": {{"ZRANGE", key, 0, -1, "WITHSCORES"}},
			"stream": {{"XRANGE", key, "-", "+"}, {"XINFO", "GROUPS", key}, {"XPENDING", key, "group2"}},
		}[plain.Must("TYPE", key)], []any{"PEXPIRETIME", key}) {
			f.answers(f.client, plain.Must(read...), read...)
		}
	}
}

func TestEveryTypeSurvivesWritesInEveryPhase(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		for _, rollback := range []bool{false, true} {
			f, plain := fleetOf(t, start(t), start(t)), redistest.Connect(t, start(t).Addr)
			round := 0
			write := func() {
				round++
				writeEveryType(f.client, round)
				writeEveryType(plain, round)
			}
			write()
			f.cfg.Grace = time.Hour
			gates := []*gate{f.before(control.KindCopy), f.before(control.KindShadow), f.before(control.KindFreeze)}
			id := f.move()
			for _, g := range gates {
				g.meanwhile(write)
			}
			f.awaitPhase(id, control.Switched)
			write()

			if !rollback {
				_, err := f.operator.Finish(t.Context(), id)
				f.ok(err)
				f.ends(id, control.Moved)
				f.sameAs(plain, f.b, f.a)
				continue
			}
			freeze := f.before(control.KindFreeze)
			_, err := f.operator.Rollback(t.Context(), id, false)
			f.ok(err)
			freeze.meanwhile(write)
			if move := f.ends(id, control.RolledBack); move.Attempts != 0 || f.meter.mismatches.Load() != 0 {
				t.Errorf("the mirrored copy was not good enough: %+v", move)
			}
			f.sameAs(plain, f.a, f.b)
		}
	})
}

func TestAStreamsGroupsAreCopiedInTheFreeze(t *testing.T) {
	f := newFleet(t)
	f.client.Script("XADD s 1-1 f v\nXADD s 2-1 f v")
	freeze := f.before(control.KindFreeze)
	id := f.move()
	// None of these is announced to a watcher.
	freeze.meanwhile(func() {
		f.client.Script("XGROUP CREATE s g 0\nXREADGROUP GROUP g c STREAMS s >\nXACK s g 1-1\nXCLAIM s g d 0 2-1\nXSETID s 7-7")
	})
	f.ends(id, control.Moved)
	f.answers(f.client, "[1 2-1 2-1 [[d 1]]]", "XPENDING", "s", "g")
	f.answers(f.client, "7-8", "XADD", "s", "7-*", "f", "v")
}

func TestStreamsAreSpreadOverFreezes(t *testing.T) {
	f := newFleet(t)
	f.cfg.FreezeBytes = 25000
	for i := range 6 {
		f.client.Must("XADD", fmt.Sprint("s", i), "1-1", "f", redistest.Value(i, 10000))
	}
	f.client.Must("XADD", "vast", "1-1", "f", redistest.Value(0, 30000))
	f.move()
	testenv.Eventually(t, func() error {
		if active := f.log.State().Active(); len(active) > 0 {
			return fmt.Errorf("%+v", active[0])
		}
		return nil
	})
	left := f.log.State().MovesWhere(func(m *control.Move) bool { return m.Outcome == control.Aborted })
	if len(left) != 1 || left[0].Slots.Len() != 1 || !strings.Contains(left[0].Reason, `"vast"`) || f.meter.freezes.Load() != 3 {
		t.Errorf("%d freezes for six streams of which two fit in one; aborted: %+v", f.meter.freezes.Load(), left)
	}
	f.holds(f.a, "vast")
	f.holds(f.b, "s0", "s1", "s2", "s3", "s4", "s5")
}

func TestWritesDuringTheScanAreNotMissed(t *testing.T) {
	f := newFleet(t)
	const keys = 6000
	f.client.Fill("k", keys, 10)
	var changed atomic.Bool
	// After the first page, every key is changed or deleted, and the table shrinks under the cursor.
	f.aroundWrites(func(_ []store.Entry, write func() error) error {
		defer func() {
			if changed.CompareAndSwap(false, true) {
				f.a.Eval(t.Context(), "for i = 0, ARGV[1]-1 do if i % 1000 == 0 then redis.call('SET', 'k'..i, 'new') else redis.call('DEL', 'k'..i) end end", nil, keys)
			}
		}()
		return write()
	})
	f.ends(f.move(), control.Moved)
	f.holds(f.b, "k0", "k1000", "k2000", "k3000", "k4000", "k5000")
	f.answers(f.client, "[new new new new new new]", "MGET", "k0", "k1000", "k2000", "k3000", "k4000", "k5000")
	if found := f.meter.mismatches.Load(); found != 0 {
		t.Errorf("it took %d repairs", found)
	}
}

func TestTheSourcesExpiryDoesNotReachARenewedKey(t *testing.T) {
	f := newFleet(t)
	f.cfg.Grace = time.Hour
	f.client.Must("SET", "lease", "old", "EX", 3600)
	id := f.move()
	f.awaitPhase(id, control.Switched)
	f.client.Must("SET", "lease", "renewed")
	testenv.Eventually(t, func() error { return has(f.a, "lease", "renewed") })
	f.a.Must("PEXPIRE", "lease", 1)
	testenv.Eventually(t, func() error { return has(f.a, "lease", "<nil>") })
	_, err := f.operator.Finish(t.Context(), id)
	f.ok(err)
	f.ends(id, control.Moved)
	f.answers(f.client, "renewed", "GET", "lease")
}

func has(node redistest.Client, key, want string) error {
	if got := node.Must("GET", key); got != want {
		return fmt.Errorf("%s is %q, want %q", key, got, want)
	}
	return nil
}

func TestADeletedKeyDoesNotReturnFromAnEarlierAttempt(t *testing.T) {
	f := newFleet(t)
	f.client.Script("SET kept 1\nSET deleted 1")
	shadow := f.before(control.KindShadow)
	kill := f.startMigrator()
	id := f.plan()
	shadow.wait()
	kill()
	f.answers(f.b, "1", "GET", "deleted")
	f.client.Must("DEL", "deleted")

	f.startMigrator()
	f.ends(id, control.Moved)
	f.holds(f.b, "kept")
}

func TestWhatOnlyLooksDifferentRaisesNoAlarm(t *testing.T) {
	f := newFleet(t)
	for i := range 600 {
		// Tables that two processes fill in different orders, and keys that expire throughout the move.
		f.client.Script(fmt.Sprintf("SADD set m%[1]d\nHSET hash f%[1]d v\nSET brief%[1]d v PX %d", i, 1+3*i))
	}
	shadow := f.before(control.KindShadow)
	id := f.move()
	shadow.meanwhile(func() {
		if f.a.Must("DUMP", "set") == f.b.Must("DUMP", "set") {
			t.Error("the two sets dump alike, so they show nothing")
		}
	})
	f.ends(id, control.Moved)
	if found := f.meter.mismatches.Load(); found != 0 {
		t.Errorf("%d false alarms", found)
	}
}

func TestAMismatchIsRepaired(t *testing.T) {
	for name, damage := range map[string]string{
		"another value": "SET k0 wrong", "another expiry": "EXPIRE k0 9999", "a missing key": "DEL k0", "an extra key": "SET extra 1",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.client.Fill("k", 2, 5)
			shadow := f.before(control.KindShadow)
			id := f.move()
			shadow.meanwhile(func() { f.b.Script(damage) })
			f.ends(id, control.Moved)
			f.holds(f.b, "k0", "k1")
			f.answers(f.client, redistest.Value(0, 5), "GET", "k0")
			f.answers(f.client, "-1", "TTL", "k0")
			if found := f.meter.mismatches.Load(); found != 1 {
				t.Errorf("%d mismatches were counted", found)
			}
		})
	}
}

func TestAShadowedReadFindsWhatChangedAfterTheComparison(t *testing.T) {
	f := newFleet(t)
	f.client.Must("SET", "k", "right")
	var damaged atomic.Bool
	f.reads = func() []string {
		if damaged.CompareAndSwap(false, true) {
			f.b.Set(t.Context(), "k", "wrong", 0)
		}
		return []string{"k"}
	}
	f.ends(f.move(), control.Moved)
	f.answers(f.client, "right", "GET", "k")
	if f.meter.mismatches.Load() != 1 || f.meter.shadowed.Load() != 2 {
		t.Errorf("%d mismatches in %d shadowed reads", f.meter.mismatches.Load(), f.meter.shadowed.Load())
	}
}

func TestAMismatchThatReturnsKeepsItsSlotAndNamesTheKey(t *testing.T) {
	f := newFleet(t)
	f.client.Must("MSET", "\x1bvictim", "right", "other", 1)
	f.aroundWrites(func(entries []store.Entry, write func() error) error {
		if entries[0].Dump != nil {
			defer f.b.Set(t.Context(), "\x1bvictim", "wrong", 0)
		}
		return write()
	})
	f.leaves(f.move(), "\x1bvictim", "differs")
	f.answers(f.client, "right", "GET", "\x1bvictim")
	f.holds(f.b, "other")
}

func TestMismatchesThatKeepTurningUpElsewhereAbort(t *testing.T) {
	f, pass := newFleet(t), 0
	f.client.Fill("k", 3, 5)
	f.reads = func() []string {
		key := fmt.Sprint("k", pass)
		pass++
		f.b.Set(t.Context(), key, "wrong", 0)
		return []string{key}
	}
	f.ends(f.move(), control.Aborted, `key "k2" differs`)
	f.holds(f.b)
}

func TestAMisplacedKeyOnTheTargetIsNeverDeleted(t *testing.T) {
	f := newFleet(t)
	f.b.Must("SET", "precious", "1")
	f.ends(f.move(), control.Aborted, `"precious"`, "foreshard audit")
	f.holds(f.b, "precious")
}

func TestAFullTargetAbortsBeforeItEvicts(t *testing.T) {
	for _, policy := range []string{"volatile-lru", "noeviction"} {
		f := fleetOf(t, testenv.Redis(t), testenv.Redis(t, "--maxmemory", "6mb", "--maxmemory-policy", policy))
		f.client.Fill("k", 1000, 8000)
		keys := f.a.AllKeys()
		f.ends(f.move(), control.Aborted, "node b", "out of memory")
		f.holds(f.a, keys...)
		f.holds(f.b)
		if stats := f.b.Must("INFO", "stats"); !strings.Contains(stats, "evicted_keys:0\r") {
			t.Errorf("with %s the target evicted keys", policy)
		}
	}
}

func TestEvictionsAfterTheComparisonStopTheSwitch(t *testing.T) {
	for _, reset := range []bool{false, true} {
		f := newFleet(t)
		evict := func() {
			f.b.Script("CONFIG SET maxmemory-policy volatile-lru maxmemory 1")
			testenv.Eventually(t, func() error { return has(f.b, "k", "<nil>") })
			f.b.Script("CONFIG SET maxmemory 0")
		}
		f.b.Script("SET k v EX 9999\nSET j v EX 99")
		evict()
		f.client.Script("SET k v EX 9999")
		freeze := f.before(control.KindFreeze)
		id := f.move()
		freeze.meanwhile(func() {
			if reset {
				f.b.Script("CONFIG RESETSTAT")
			}
			evict()
		})
		f.ends(id, control.Aborted, "evicted 1 keys")
		f.answers(f.client, "v", "GET", "k")
	}
}

func TestAKeyThatCannotMoveKeepsOnlyItsSlot(t *testing.T) {
	for want, prepare := range map[string]func(*fleet){
		"more than --max-key-bytes": func(f *fleet) { f.cfg.MaxKeyBytes = 50000 },
		"changes faster than it can be copied": func(f *fleet) {
			f.cfg.FreezeBytes = 50000
			f.aroundWrites(func(_ []store.Entry, write func() error) error {
				f.a.SetRange(f.Context(), "big", 0, "x")
				return write()
			})
		},
	} {
		f := newFleet(t)
		f.client.Must("SET", "big", redistest.Value(0, 100000))
		f.client.Must("SET", "small", "1")
		prepare(f)
		f.leaves(f.move(), "big", want)
		f.holds(f.a, "big")
		f.holds(f.b, "small")
	}
}

type shiftedClock struct{ store.Store }

func (s shiftedClock) Stats(ctx context.Context) (store.Stats, error) {
	stats, err := s.Store.Stats(ctx)
	stats.Clock = stats.Clock.Add(time.Hour)
	return stats, err
}

func TestUnfitNodesAreRefusedBeforeAnythingIsCopied(t *testing.T) {
	for want, start := range map[string]func(*testing.T) *fleet{
		"does not allow CLIENT LIST, CLIENT KILL, CLIENT TRACKING, DUMP": func(t *testing.T) *fleet {
			f := newFleet(t)
			f.a.Script("ACL SETUSER default -client|list -client|kill -client|tracking -dump")
			return f
		},
		"does not allow RESTORE": func(t *testing.T) *fleet {
			return fleetOf(t, testenv.Redis(t), testenv.Redis(t, "--rename-command", "RESTORE", ""))
		},
		"cannot read the other node's dump format": func(t *testing.T) *fleet {
			return fleetOf(t, testenv.Redis(t), testenv.Valkey(t))
		},
		"has keys in db3, and only database 0 is supported": func(t *testing.T) *fleet {
			f := newFleet(t)
			f.a.Script("SET other 1\nMOVE other 3")
			return f
		},
		"is a replica": func(t *testing.T) *fleet {
			a := testenv.Redis(t)
			return fleetOf(t, a, testenv.Redis(t, "--replicaof", "127.0.0.1", strings.Split(testenv.FreeAddr(t), ":")[1]))
		},
		"address has the data of node": func(t *testing.T) *fleet {
			a := testenv.Redis(t)
			alias := *a
			alias.Addr = strings.Replace(a.Addr, "127.0.0.1", "localhost", 1)
			f := fleetOf(t, a, &alias)
			conn := must.Get(f.nodes.Open(t.Context(), a.Addr))
			defer conn.Close()
			must.Get(ownership.Update(t.Context(), f.log, conn, "a", ownership.LatestEpoch))
			return f
		},
		"clocks of nodes a and b differ": func(t *testing.T) *fleet {
			f := newFleet(t)
			f.nodes = tap{f.nodes, func(addr string, conn store.Store) store.Store {
				if addr == f.servers["b"].Addr {
					return shiftedClock{conn}
				}
				return conn
			}}
			return f
		},
	} {
		t.Run(want, func(t *testing.T) {
			f := start(t)
			f.client.Must("SET", "k", "v")
			f.ends(f.move(), control.Aborted, want)
			f.answers(f.client, "v", "GET", "k")
			if copied := f.meter.copied.Load(); copied != 0 {
				t.Errorf("%d keys were copied", copied)
			}
		})
	}
}
