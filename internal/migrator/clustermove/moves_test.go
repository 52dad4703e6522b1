package clustermove_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestMoves(t *testing.T) {
	eachMeans(t, clustertest.Options{Password: "default-word"}, func(f *fixture) {
		f.run("the commands, their order and their receivers", commandsInOrder)
		f.run("few slots are open at once, and none while it waits", fewSlotsOpen)
		f.run("a cancel keeps what has arrived, and a rollback returns it", cancelAndRollBack)
		f.run("a slot with an oversized key is never opened", oversizedKey)
		f.run("a move that could not end is not begun", refusals)
		f.run("logging in to the target", loggingIn)
		f.run("a slot that has arrived is moved on by hand", movedOn)
		f.run("two Foreshards take turns", twoForeshards)
		f.run("movers of the first release, and silent ones", otherMovers)
		f.run("an old log does not redo a move", oldLogs)
		f.run("a script writes to keys that it does not declare", undeclaredKeys)
		if !f.atomic {
			f.run("a slot that another fleet has left open", leftOpenByAnotherFleet)
			f.run("a script's write that equals the source's value is kept", equalCounters)
			f.run("a key that is on both ends", keyOnBothEnds)
			f.run("the password is changed with a slot open", passwordChanged)
		}
		f.run("the target is checked before the move and between batches", checkedBetweenBatches)
		f.run("someone else begins a reshard", reshardedMeanwhile)
		f.run("moves in a circle take turns", movesInACircle)
		f.run("a primary gives its last slot away", lastSlot)
	})
}

// record starts a migrator, and returns what it has sent so far, with the servers named by their part.
func (f *fixture) record(also func()) (sent func() []string) {
	names := strings.NewReplacer(f.source().Addr, "source", f.target().Addr, "target", f.Servers[2].Addr, "other")
	var mu sync.Mutex
	var steps []string
	f.startMigrator(func(s step) {
		mu.Lock()
		defer mu.Unlock()
		if also != nil {
			also()
		}
		// Whether the target's configEpoch must rise depends on earlier moves.
		if s.command != "GETSLOTMIGRATIONS" && s.command != "BUMPEPOCH" {
			steps = append(steps, names.Replace(s.addr)+": "+s.command)
		}
	})
	return func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(steps)
	}
}

func commandsInOrder(f *fixture) {
	slots, w := f.take(1, 300)
	f.source().Script(strings.ReplaceAll("HSET Kh a 1\nPEXPIRE Kh 900000\nXADD Ks 1-1 a 1\nXGROUP CREATE Ks readers 0", "K", clustertest.Tag(0)))
	sent := f.record(nil)
	moved := f.ends(f.move(slots, f.target()), "moved")[0]
	want := []string{"source: MIGRATESLOTS SLOTSRANGE 0"}
	if !f.atomic {
		if !f.IsValkey() {
			want = nil
		}
		want = append(want, "source: MIGRATE COPY", "target: SETSLOT 0 IMPORTING", "source: SETSLOT 0 MIGRATING",
			"source: MIGRATE KEYS", "source: MIGRATE KEYS", "target: SETSLOT 0 NODE", "source: SETSLOT 0 NODE", "other: SETSLOT 0 NODE")
	}
	got := sent()
	if f.atomic { // a primary that has yet to hear of the new owner is told
		got = slices.DeleteFunc(got, func(s string) bool { return strings.HasSuffix(s, "NODE") })
	}
	if !slices.Equal(got, want) || moved.Progress.Keys != 302 {
		f.t.Errorf("%d keys, by:\n%s", moved.Progress.Keys, strings.Join(got, "\n"))
	}
	w.Check()
	left := f.target().PTTL(f.t.Context(), clustertest.Tag(0)+"h").Val()
	if groups := f.target().Must("XINFO", "GROUPS", clustertest.Tag(0)+"s"); left < time.Minute || !strings.Contains(groups, "readers") {
		f.t.Errorf("the hash has %s to live, and the stream has the groups %s", left, groups)
	}
}

func fewSlotsOpen(f *fixture) {
	slots, w := f.take(200, 2)
	source, most, paused := f.source(), 0, false
	w.Run()
	sent := f.record(func() {
		most = max(most, len(source.View().Open()))
		if !paused && source.View().Self.Slots.Len() < clustertest.Thirds[0].Len()-50 {
			paused = f.operator.SetPaused(f.t.Context(), true) == nil
		}
	})
	plan := f.move(slots, f.target())
	if !f.atomic {
		testenv.Eventually(f.t, func() error {
			if view := source.View(); !f.log.State().Paused || len(view.Open()) > 0 || !view.Self.Slots.Contains(slots[0].Last) {
				return fmt.Errorf("not resting, with slots %s open", view.Open())
			}
			return nil
		})
		steps := len(sent())
		w.Write(300)
		if len(sent()) > steps+2*16 { // the others may be told of the last batch yet
			f.t.Error("the move goes on though it is paused")
		}
	}
	f.await(plan, func(*control.Move) bool {
		return f.operator.SetPaused(f.t.Context(), false) == nil && len(f.log.State().Active()) == 0
	})
	f.ends(plan, "moved")
	sent()
	if most > 16 || (most == 0) != f.atomic {
		f.t.Errorf("%d slots were open at once", most)
	}
	w.Check()
}

func cancelAndRollBack(f *fixture) {
	slots, w := f.take(30, 20)
	w.Run()
	f.cfg.KeysPerSecond = 20
	slow := f.startMigrator(nil)
	plan := f.move(slots, f.target())
	f.await(plan, func(m *control.Move) bool {
		return m.Progress.Keys > 0 && m.Progress.Scanned > 0 && m.Progress.Due.After(time.Now())
	})
	if _, err := f.operator.Rollback(f.t.Context(), plan, false); err == nil || !strings.Contains(err.Error(), "has not ended") {
		f.t.Errorf("a rollback under way: %v", err)
	}
	_, err := f.operator.Cancel(f.t.Context(), plan)
	f.ok(err)
	if moves := f.ends(plan, "moved", "aborted: cancelled by test"); moves[0].Slots.Len() > 15 {
		f.t.Errorf("slots %s have moved, at a limit of one a second", moves[0].Slots)
	}
	slow.stop()
	f.cfg.KeysPerSecond = 0
	f.startMigrator(nil)
	_, err = f.operator.Rollback(f.t.Context(), plan, false)
	f.ok(err)
	f.ends(plan, "rolled-back", "aborted")
	w.Check()
}

func oversizedKey(f *fixture) {
	slots, w := f.take(4, 5)
	plain, crowded := slots[0].First+1, slots[0].First+2
	f.cfg.MaxKeyBytes = 100_000
	// One among more keys than are listed at once.
	f.source().Must("EVAL", "for i = 1, 21000 do redis.call('set', KEYS[1] .. i, i) end", 1, clustertest.Tag(crowded))
	f.source().Must("SET", clustertest.Tag(crowded)+"big\x1b", redistest.Value(0, 150_000))
	// Its first elements, by which a sample would judge it, are small.
	f.source().Must("CONFIG", "SET", "list-max-listpack-size", 1)
	f.source().Must(append([]any{"RPUSH", clustertest.Tag(plain) + "big\x1b"}, append(slices.Repeat([]any{"x"}, 100), redistest.Value(0, 150_000))...)...)
	sent := f.record(nil)
	moves := f.ends(f.move(slots, f.target()), "moved", fmt.Sprintf(`aborted: big\x1b" of slot %d takes`, plain))
	if left := moves[1].Slots; !slices.Equal(left, ring.Ranges{{First: plain, Last: crowded}}) || strings.Contains(fmt.Sprint(sent()), fmt.Sprint("SETSLOT ", plain)) {
		f.t.Errorf("slots %s were left, after %q", left, sent())
	}
	f.source().Must("DEL", clustertest.Tag(crowded)+"big\x1b")
	f.ends(f.move(ring.RangesOf([]ring.Slot{crowded}), f.target()), "moved")
	if keys := f.target().ClusterCountKeysInSlot(f.t.Context(), int(crowded)).Val(); keys != 21005 {
		f.t.Errorf("the crowded slot has %d keys", keys)
	}
	w.Check()
	f.target().Must("EVAL", "for i = 1, 21000 do redis.call('del', KEYS[1] .. i) end", 1, clustertest.Tag(crowded))
}

func refusals(f *fixture) {
	slots, w := f.take(2, 10)
	source, target, first := f.source(), f.target(), int(slots[0].First)
	f.cfg.ClusterPatience = 0
	f.AwaitHealthy()
	sent := f.record(nil)
	refused := func(reason string) {
		f.t.Helper()
		f.ends(f.move(slots, target), "aborted: "+reason)
		if len(sent()) > 0 {
			f.t.Fatalf("it sent %q", sent())
		}
	}

	source.Fill(clustertest.Tag(slots[0].Last), 100, 50_000)
	target.Must("CONFIG", "SET", "maxmemory-policy", "volatile-lru", "maxmemory", target.Number("memory", "used_memory")+3<<20)
	refused(target.Addr + " has no room")
	target.Must("CONFIG", "SET", "maxmemory-policy", "noeviction")
	refused(target.Addr + " has no room")
	target.Must("CONFIG", "SET", "maxmemory", 0)

	target.Must("CLUSTER", "SETSLOT", first, "IMPORTING", source.ID)
	refused(fmt.Sprintf("slot %d is open on %s", first, target.Addr))
	conn := target.Conn()
	defer conn.Close()
	stray := func(command ...any) {
		f.ok(errors.Join(conn.Do(f.t.Context(), "ASKING").Err(), conn.Do(f.t.Context(), command...).Err()))
		target.Must("CLUSTER", "SETSLOT", first, "STABLE")
	}
	stray("SET", w.Keys()[0], "stale")
	refused("holds 1 keys of slot")
	target.Must("CLUSTER", "SETSLOT", first, "IMPORTING", source.ID)
	stray("DEL", w.Keys()[0])

	if f.IsValkey() {
		other := redistest.ConnectWith(f.t, &redis.Options{Addr: source.Addr, Password: "default-word", DB: 1})
		other.Must("SET", w.Keys()[0], "in another database")
		refused("only database 0")
		other.Must("FLUSHDB")
	}

	f.allow("-client|kill")
	refused("CLIENT KILL on")
	f.allow("+client|kill")

	f.Servers[2].Script("ACL SETUSER mover off")
	refused("the cluster is not healthy: " + f.Servers[2].Addr + " refuses the login")
	f.Servers[2].Script("ACL SETUSER mover on")
	w.Check()
}

// MIGRATE logs in by itself. Slots without keys would hide a failure to, until one with keys was open.
func loggingIn(f *fixture) {
	empty, _ := f.take(3, 0)
	full, w := f.take(1, 10)
	f.target().Script("ACL SETUSER mover -restore-asking")
	if f.atomic { // which logs in as the source's replicas would
		f.source().Must("CONFIG", "SET", "masterauth", "wrong")
		defer f.source().Must("CONFIG", "SET", "masterauth", "default-word")
	}
	sent := f.record(nil)
	moves := f.await(f.move(empty.Union(full), f.target()), done)
	if left := moves[len(moves)-1]; !strings.Contains(left.Reason, "NOPERM") || strings.Contains(fmt.Sprint(sent()), "SETSLOT "+full.String()) {
		f.t.Errorf("%+v, after %q", left, sent())
	}
	f.target().Script("ACL SETUSER mover +restore-asking")
	f.ends(f.move(full, f.target()), "moved")
	w.Check()
}

func movedOn(f *fixture) {
	slots, _ := f.take(3, 0)
	w := clustertest.NewWriter(f.t, f.Client(nil), slots.Without(ring.Ranges{{Last: slots[0].First}}), 10)
	first, third := int(slots[0].First), f.Servers[2]
	f.cfg.KeysPerSecond = 1 // so that the slots go one by one
	text := fmt.Sprint(first+1, " IMPORTING")
	if f.atomic {
		text = fmt.Sprint("SLOTSRANGE ", first+1)
	}
	slow, g := f.startHeld(text, 1)
	plan := f.move(ring.Ranges{{First: slots[0].First, Last: slots[0].First + 1}}, f.target())
	f.mustReach(g, plan)
	f.AwaitHealthy()
	third.Must("CLUSTER", "SETSLOT", first, "IMPORTING", f.target().ID)
	for _, s := range []*clustertest.Server{third, f.target(), f.source()} {
		s.Must("CLUSTER", "SETSLOT", first, "NODE", third.ID)
	}
	f.AwaitHealthy()
	g.open()
	moves := f.await(plan, done)
	slow.stop()
	w.Check()
	if f.Owner(slots[0].First) != third || len(moves) != 2 || !strings.Contains(moves[1].Reason, "someone else") {
		f.t.Errorf("%+v", moves[len(moves)-1])
	}
}

func movesInACircle(f *fixture) {
	plan := control.Plan{ID: "circle"}
	var all ring.Ranges
	for i, third := range clustertest.Thirds {
		slots := ring.Ranges{{First: third.Last - 40, Last: third.Last - 1}}
		plan.Moves = append(plan.Moves, control.Transfer{From: f.Servers[i].Addr, To: f.Servers[(i+1)%3].Addr, Slots: slots})
		all = all.Union(slots)
	}
	w := clustertest.NewWriter(f.t, f.Client(nil), all, 5)
	w.Run()
	f.startMigrator(func(step) {
		if begun := f.log.State().MovesWhere(func(m *control.Move) bool { return m.Phase == control.Copying }); len(begun) > 1 {
			f.t.Errorf("%d moves at once", len(begun))
		}
	})
	f.log.Must(f.t, control.Admit(plan))
	f.ends(plan.ID, "moved", "moved", "moved")
	w.Check()
}

// It becomes a replica, which refuses SETSLOT.
func lastSlot(f *fixture) {
	slots, w := f.take(2, 10)
	w.Run()
	source, newcomer := f.source(), f.Add()
	f.allow(f.rights)
	f.startMigrator(nil)
	f.ends(f.move(slots, newcomer), "moved")
	if moved := f.await(f.move(slots, source), done); len(moved) != 1 || moved[0].Outcome != control.Moved {
		f.t.Fatalf("%+v", moved[0])
	}
	testenv.Eventually(f.t, func() error {
		if _, err := f.operator.Move(f.t.Context(), slots, source.ID); err != nil || newcomer.View().Self.Of != source.ID || len(f.log.State().Nodes) != 3 {
			return fmt.Errorf("%v, with the nodes %+v", err, f.log.State().Nodes) //nolint:errorlint // it may be nil
		}
		return nil
	})
	w.Check()
}
