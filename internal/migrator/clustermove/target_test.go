package clustermove_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// refuseFrom starts a migrator that calls refuse once some keys of the first slot have moved, and is then held as by startHeld.
func (f *fixture) refuseFrom(refuse func(), text string, nth int) (*runner, gate) {
	g, hold := newGate(text, nth)
	migrates := 0
	r := f.startMigrator(func(s step) {
		if s.command == "MIGRATE KEYS" {
			migrates++
			if migrates == 2 {
				refuse()
			}
		}
		hold(s)
	})
	f.t.Cleanup(g.open)
	return r, g
}

func (f *fixture) wholeOnSource(slots ring.Ranges, w *clustertest.Writer) {
	f.t.Helper()
	w.Check()
	if view := f.source().View(); !view.Self.Slots.Contains(slots[0].First) || len(view.Open()) > 0 || len(f.target().View().Open()) > 0 {
		f.t.Fatal("the slot is not closed on the source")
	}
}

// The steps are the target's dump, the source's restore and the target's clearing.
func takenBackFromEachStep(f *fixture) {
	for nth := range 4 {
		slots, w := f.take(1, 600)
		expiring := clustertest.Tag(slots[0].First) + "expiring"
		f.source().Must("SET", expiring, 1, "PXAT", 4_000_000_010_000)
		// The target goes on taking clients' writes.
		r, g := f.refuseFrom(func() { f.target().Script("ACL SETUSER mover -restore-asking") }, "EVAL", nth)
		stopWriting := w.Run()
		plan := f.move(slots, f.target())
		successor := r
		if nth > 0 {
			f.mustReach(g, plan)
			// With a cancel the successor does not wait for the target again.
			_, err := f.operator.Cancel(f.t.Context(), plan)
			f.ok(err)
			r.retired.Store(true)
			successor = f.startMigrator(nil)
			f.ends(plan, "aborted: cancelled")
		} else if m := f.ends(plan, "aborted: does not take key")[0]; !strings.Contains(m.Reason, "NOPERM") || m.Progress.Keys != 0 {
			f.t.Errorf("%+v", m)
		}
		g.open()
		r.stop()
		successor.stop()
		stopWriting()
		f.allow(f.rights)
		f.wholeOnSource(slots, w)
		// MIGRATE sends a relative expiry, which adds its delay.
		if expiry := f.source().Must("PEXPIRETIME", expiring); !strings.HasPrefix(expiry, "40000000") || f.keysIn(f.target(), slots) > 0 || strings.Contains(fmt.Sprint(f.source().AllKeys()), "foreshard-") {
			f.t.Fatalf("after step %d a key expires at %s, or something is left behind", nth, expiry)
		}
	}
}

// allowAsDocumented leaves the migrators no more than the manual's ACL.
func (f *fixture) allowAsDocumented() {
	blocks := redistest.DocumentedACLs("cluster.md")
	if !f.atomic {
		blocks = blocks[:2]
	}
	f.allow("-@all")
	for _, block := range blocks {
		for line := range strings.Lines(block) {
			f.allow(strings.NewReplacer("ACL SETUSER foreshard", "", ">PASSWORD", "", "%R~*", "", "~*", "").Replace(line))
		}
	}
}

func targetWithoutWrites(f *fixture) {
	f.allowAsDocumented()
	defer f.allow(f.rights)
	for setting, cause := range map[string]string{"maxmemory": "OOM", "min-replicas-to-write": "NOREPLICAS"} {
		slots, w := f.take(1, 300)
		r, _ := f.refuseFrom(func() { f.target().Must("CONFIG", "SET", setting, 9) }, "", 0)
		f.ends(f.move(slots, f.target()), "aborted: "+cause)
		f.wholeOnSource(slots, w)
		w.Write(200) // of which some delete keys that the target has copies of
		f.target().Must("CONFIG", "SET", setting, 0)
		f.ends(f.move(slots, f.target()), "moved")
		r.stop()
		w.Check()
	}
}

func cannotTakeBack(f *fixture) {
	slots, w := f.take(2, 300)
	f.allow("-eval")
	defer f.allow(f.rights)
	f.refuseFrom(func() { f.target().Must("CONFIG", "SET", "maxmemory", 1) }, "", 0)
	plan := f.move(slots, f.target())
	f.await(plan, troubled("OOM"))
	// Not even a cancel may end it, with keys on both sides.
	_, err := f.operator.Cancel(f.t.Context(), plan)
	f.ok(err)
	f.await(plan, func(m *control.Move) bool { return m.Phase == control.Cleaning && troubled("+eval")(m) })
	w.Check()
	if f.Owner(slots[0].First) != f.source() {
		f.t.Fatal("the slot was handed over")
	}
	f.target().Must("CONFIG", "SET", "maxmemory", 0)
	f.ends(plan, "moved", "aborted: cancelled")
	w.Check()
}

// cutOff keeps a primary's replica from it until reconnect is called.
func (f *fixture) cutOff(primary *clustertest.Server) (cut, reconnect func()) {
	replica := f.ReplicaOf(primary)
	return func() {
			replica.Must("CONFIG", "SET", "masterauth", "wrong")
			primary.Must("CLIENT", "KILL", "TYPE", "replica")
		}, func() {
			replica.Must("CONFIG", "SET", "masterauth", "")
		}
}

func waitsForReplica(f *fixture) {
	slots, w := f.take(3, 20)
	cut, reconnect := f.cutOff(f.target())
	replica := f.ReplicaOf(f.target())
	f.cfg.KeysPerSecond, f.cfg.ClusterPatience = 20, time.Second // a slot in each batch
	f.AwaitHealthy()
	cut()
	text, _ := f.holdStep()
	_, g := f.startHeld(text, 1)
	plan := f.move(slots, f.target())
	if m := f.await(plan, troubled(replica.Addr))[0]; m.Phase != control.Planned {
		f.t.Fatalf("%+v", m)
	}
	reconnect()
	f.mustReach(g, plan)
	cut()
	g.open()
	f.await(plan, func(m *control.Move) bool { return m.Phase == control.Copying && troubled(replica.Addr)(m) })
	if atRisk := f.keysIn(f.target(), slots); atRisk > 20 {
		f.t.Errorf("%d keys are on the target alone", atRisk)
	}
	reconnect()
	f.ends(plan, "moved")
	if replicated := f.keysIn(replica, slots); replicated != 60 {
		f.t.Errorf("the move has ended with %d keys on the replica", replicated)
	}
	w.Check()
}

func replicaLostWithASlotOpen(f *fixture) {
	slots, w := f.take(1, 9000)
	cut, reconnect := f.cutOff(f.target())
	r, g := f.refuseFrom(cut, "EVAL", 1)
	plan := f.move(slots, f.target())
	f.mustReach(g, plan)
	if atRisk := f.keysIn(f.target(), slots); atRisk > 4096 {
		f.t.Errorf("%d keys are on the target alone", atRisk)
	}
	g.open()
	testenv.Eventually(f.t, func() error {
		if keys := f.keysIn(f.source(), slots); keys != 9000+1 || f.keysIn(f.target(), slots) > 0 { // with the marker
			return fmt.Errorf("the source has %d keys", keys)
		}
		return nil
	})
	reconnect()
	f.ends(plan, "moved")
	r.stop()
	w.Check()
	f.target().Must("EVAL", "for _, key in ipairs(redis.call('keys', KEYS[1] .. '*')) do redis.call('del', key) end", 1, clustertest.Tag(slots[0].First))
}

func checkedBetweenBatches(f *fixture) {
	const library = "#!lua name=shop\nredis.register_function('buy', function() return 1 end)"
	slots, w := f.take(30, 5)
	source := f.source()
	source.Must("FUNCTION", "LOAD", library)
	f.cfg.KeysPerSecond = 5
	text := "IMPORTING"
	if f.atomic {
		text = "MIGRATESLOTS"
	}
	_, g := f.startHeld(text, 1)
	f.ends(f.move(slots, f.target()), "aborted: FUNCTION RESTORE")
	f.target().Must("FUNCTION", "LOAD", library)
	plan := f.move(slots, f.target())
	f.mustReach(g, plan)
	f.target().Must("FUNCTION", "FLUSH")
	g.open()
	f.ends(plan, "moved", "aborted: FUNCTION RESTORE")
	source.Must("FUNCTION", "FLUSH")
	w.Check()
}

func TestRedis8WithModules(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testenv.Redis8, clustertest.Options{Args: testenv.Modules(t, "rejson", "redisbloom", "redisearch", "redistimeseries")})
	f.run("every type of key arrives, or comes back", func(f *fixture) {
		slots, w := f.take(1, 300)
		in := strings.NewReplacer("@", clustertest.Tag(slots[0].First)).Replace
		// This release of the module routes an index's commands by its name.
		index := []any{"FT.CREATE", in("@words"), "ON", "HASH", "SCHEMA", "word", "TEXT"}
		f.source().Must(index...)
		f.target().Must("CLUSTER", "SETSLOT", slots.String(), "IMPORTING", f.source().ID)
		f.onTarget(index...)
		f.target().Must("CLUSTER", "SETSLOT", slots.String(), "STABLE")
		f.source().Script(in(`JSON.SET @json $ {"a":[1,2]}
			BF.ADD @bloom one
			VADD @vectors VALUES 2 1 0 east
			HSET @hash word lasting brief 1
			HPEXPIREAT @hash 4000000000001 FIELDS 1 brief
			TS.ADD @series 1 2`))
		read := func(s *clustertest.Server) string {
			return fmt.Sprint(s.Must("JSON.GET", in("@json")), s.Must("BF.EXISTS", in("@bloom"), "one"), s.Must("VSIM", in("@vectors"), "VALUES", 2, 1, 0),
				s.Must("HPEXPIRETIME", in("@hash"), "FIELDS", 1, "brief"), s.Must("TS.GET", in("@series")), strings.Contains(s.Must("FT.SEARCH", in("@words"), "lasting"), in("@hash")))
		}
		want := read(f.source())
		r, g := f.startHeld("KEYS", 2)
		plan := f.move(slots, f.target())
		f.mustReach(g, plan)
		f.target().Must("CONFIG", "SET", "maxmemory", 1)
		g.open()
		f.ends(plan, "aborted: OOM")
		if got := read(f.source()); got != want {
			f.t.Errorf("taken back: %s, want %s", got, want)
		}
		f.target().Must("CONFIG", "SET", "maxmemory", 0)
		f.ends(f.move(slots, f.Servers[2]), "aborted: FT.CREATE")
		f.ends(f.move(slots, f.target()), "moved")
		r.stop()
		if got := read(f.target()); got != want {
			f.t.Errorf("moved: %s, want %s", got, want)
		}
		w.Check()
	})
	f.run("a time series with a rule stays unless the plan is forced", func(f *fixture) {
		slots, _ := f.take(2, 1)
		f.source().Script(strings.ReplaceAll("TS.CREATE @raw\nTS.CREATE @mean\nTS.CREATERULE @raw @mean AGGREGATION avg 10", "@", clustertest.Tag(slots[0].Last)+"secret"))
		f.startMigrator(nil)
		stays := f.ends(f.move(slots, f.target()), "moved", "aborted: compaction rule")[1]
		if !stays.MustStay || strings.Contains(stays.Reason, "secret") {
			f.t.Errorf("%+v", stays)
		}
		f.log.Must(f.t, control.Admit(control.Plan{ID: "forced", Forced: true, Moves: []control.Transfer{stays.Transfer}}))
		f.ends("forced", "moved")
	})
	f.run("both values of a key are kept", keyOnBothEnds)
	f.run("an idle timeout closes none of its connections", func(f *fixture) {
		slots, w := f.take(2, 3)
		for _, s := range f.Servers {
			s.Must("CONFIG", "SET", "timeout", 1)
			defer s.Must("CONFIG", "SET", "timeout", 0)
		}
		f.AwaitHealthy()
		f.cfg.KeysPerSecond, f.cfg.ClusterPatience = 1, 0
		f.startMigrator(nil)
		f.ends(f.move(slots, f.target()), "moved")
		w.Check()
	})
}

// A module that no client has called since the source started does not refuse the whole move.
func TestATargetWithoutAModule(t *testing.T) {
	t.Parallel()
	module := testenv.Modules(t, "rejson")
	f := newFixture(t, func(t testing.TB, args ...string) *testenv.Server {
		defer func() { module = nil }() // for the first server alone
		return testenv.Redis8(t, append(args, module...)...)
	}, clustertest.Options{})
	slots, w := f.take(2, 10)
	f.source().Must("JSON.SET", clustertest.Tag(slots[0].Last), "$", 1)
	f.startMigrator(nil)
	f.ends(f.move(slots, f.target()), "aborted: lacks the module ReJSON")
	f.source().Must("CONFIG", "RESETSTAT")
	f.ends(f.move(slots, f.target()), "moved", "aborted: is of type ReJSON-RL")
	f.Check()
	w.Check()
}
