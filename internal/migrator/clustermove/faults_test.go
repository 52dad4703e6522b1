package clustermove_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestFaults(t *testing.T) {
	eachMeans(t, clustertest.Options{Replicas: true}, func(f *fixture) {
		f.run("a successor finishes from each step, and a migrator that wakes does no harm", stoppedAtEachStep)
		f.run("a cancel at each step leaves no slot open", cancelledAtEachStep)
		f.run("a move waits for the target's replica, and has at most one batch at risk", waitsForReplica)
		f.run("a move that waits for a replica holds up no other", waitingMoveHoldsUpNoOther)
		f.run("one that has begun gives way to another", begunMoveGivesWay)
		if !f.atomic {
			f.run("a timeout leaves two copies, and the later write wins", timedOutMigrate)
			f.run("a slot that the target refuses is taken back, from each step", takenBackFromEachStep)
			f.run("a target without writes keeps copies, which the next move deletes", targetWithoutWrites)
			f.run("without the right to take keys back, a refused slot waits", cannotTakeBack)
			f.run("a slot is taken back from a target that loses its replica", replicaLostWithASlotOpen)
			f.run("a slot is taken back from a target whose replica rejects commands", replicaRejectsCommands)
			f.run("copies stay while a replica of the source lacks the returned keys", sourceReplicaLacksReturnedKeys)
			f.run("a slot that someone closes is opened again", closedByAnother)
		}
		if !f.atomic {
			f.run("a source stalls with a slot open, is voted out, and wakes", stalledSource)
		}
		f.run("a failover that is asked for", plannedFailover)
		f.run("a primary dies at each step", diesAtEachStep)
	})
}

// eachStep runs test with a migrator held before its first step, its second, and so on.
// The first slot moves alone and any others together, each with more keys than one MIGRATE takes.
func eachStep(f *fixture, slotCount int, test func(plan string, slots ring.Ranges, w *clustertest.Writer, r *runner, g gate, at step)) {
	for nth, last := 1, (step{}); ; nth++ {
		slots, w := f.take(slotCount, 260)
		r, g := f.startHeld("", nth)
		plan := f.move(slots, f.target())
		at, reached := f.reaches(g, plan)
		if reached {
			f.t.Logf("step %d: %s", nth, at.command)
			test(plan, slots, w, r, g, at)
		}
		r.stop()
		w.Check()
		f.Check()
		// An atomic migration is polled for as long as it takes.
		polling := at == last && at.command == "GETSLOTMIGRATIONS" && nth > 7
		last = at
		if !reached || polling || f.t.Failed() {
			if nth < 7 {
				f.t.Fatalf("the move had only %d steps", nth-1)
			}
			return
		}
	}
}

func stoppedAtEachStep(f *fixture) {
	eachStep(f, 3, func(plan string, slots ring.Ranges, w *clustertest.Writer, first *runner, g gate, _ step) {
		w.Write(30)
		first.retired.Store(true)
		successor := f.startMigrator(nil)
		defer successor.stop()
		if keys := f.ends(plan, "moved")[0].Progress.Keys; keys < 3*260-30 {
			f.t.Errorf("it has counted %d keys", keys)
		}
		w.Write(30)
		// With the slots back where it left them, any step of the first migrator's would look right to it.
		_, err := f.operator.Rollback(f.t.Context(), plan, false)
		f.ok(err)
		f.ends(plan, "rolled-back")
		g.open()
		first.stop()
		if f.Owner(slots[0].First) != f.source() {
			f.t.Fatal("the migrator that woke has moved a slot")
		}
	})
}

func cancelledAtEachStep(f *fixture) {
	eachStep(f, 2, func(plan string, slots ring.Ranges, w *clustertest.Writer, first *runner, g gate, _ step) {
		w.Write(10)
		_, err := f.operator.Cancel(f.t.Context(), plan)
		f.ok(err)
		first.retired.Store(true)
		successor := f.startMigrator(nil)
		defer successor.stop()
		var ended ring.Ranges
		for _, m := range f.await(plan, done) {
			ended = ended.Union(m.Slots)
			if (m.Outcome == control.Aborted) != m.Cancelled {
				f.t.Errorf("%+v", m)
			}
			f.on(m.Slots, m.Owner())
		}
		g.open()
		if !slices.Equal(ended, slots) {
			f.t.Errorf("the moves have slots %s", ended)
		}
	})
}

func troubled(text string) func(*control.Move) bool {
	return func(m *control.Move) bool { return strings.Contains(m.Trouble, text) }
}

// A source that is not migrating takes new keys, which a handover would have it delete.
func closedByAnother(f *fixture) {
	slots, w := f.take(1, 10)
	r, g := f.startHeld("KEYS", 1)
	plan := f.move(slots, f.target())
	f.mustReach(g, plan)
	f.source().Must("CLUSTER", "SETSLOT", int(slots[0].First), "STABLE")
	g.open()
	f.ends(plan, "moved")
	r.stop()
	w.Check()
	if !strings.Contains(f.logged.String(), fmt.Sprintf("slot %s is no longer open", slots)) {
		f.t.Error("the slot was handed over without being open")
	}
}

func stalledSource(f *fixture) {
	slots, w := f.take(1, 600)
	source, replica := f.source(), f.ReplicaOf(f.source())
	_, g := f.startHeld("KEYS", 2)
	plan := f.move(slots, f.target())
	f.mustReach(g, plan)
	f.awaitCurrentView(replica)
	f.AwaitSync(replica, source)
	nodeTimeout := func(milliseconds int) {
		for _, s := range f.Running() {
			if s != source {
				s.Must("CONFIG", "SET", "cluster-node-timeout", milliseconds, "cluster-replica-validity-factor", 0)
			}
		}
	}
	source.Signal(syscall.SIGSTOP)
	g.open() // its MIGRATE waits in the source's socket
	nodeTimeout(1000)
	replica.Must("CONFIG", "SET", "cluster-replica-no-failover", "no")
	testenv.Eventually(f.t, func() error {
		if !replica.View().Self.Primary {
			return errors.New("the replica has not been elected")
		}
		return nil
	})
	nodeTimeout(30000)
	replica.Must("CONFIG", "SET", "cluster-replica-no-failover", "yes")
	f.await(plan, done)
	target := f.Servers[slices.IndexFunc(f.Servers, func(s *clustertest.Server) bool { return s.Addr == f.log.State().Move(plan+".1").To })]
	for _, key := range w.Keys() {
		if was := target.Must("GETSET", key, "later"); was != "first" {
			f.t.Fatalf("%q held %q", key, was)
		}
	}
	source.Signal(syscall.SIGCONT)
	f.AwaitHealthy()
	for _, key := range w.Keys() {
		if got := target.Must("GET", key); got != "later" {
			f.t.Fatalf("%q has gone back to %q", key, got)
		}
	}
	f.Replicate(source, replica)
	f.AwaitHealthy()
}

func plannedFailover(f *fixture) {
	for _, end := range []func() *clustertest.Server{f.source, f.target} {
		slots, w := f.take(2, 300)
		text, nth := "KEYS", 2
		if f.atomic {
			text, nth = "GETSLOTMIGRATIONS", 6 // the first after the migration has begun
			f.source().Must("CONFIG", "SET", "rdb-key-save-delay", 1000)
		}
		r, g := f.startHeld(text, nth)
		plan := f.move(slots, f.target())
		f.mustReach(g, plan)
		w.Write(100)
		f.Promote(f.ReplicaOf(end()))
		g.open()
		f.ends(plan, "moved")
		r.stop()
		w.Write(100)
		w.Check()
		for _, s := range f.Servers {
			s.Must("CONFIG", "SET", "rdb-key-save-delay", 0)
		}
		f.AwaitHealthy()
	}
}

// The replica is in sync when its primary dies, so nothing may be lost.
func diesAtEachStep(f *fixture) {
	steps := []struct {
		text string
		nth  int
	}{{"MIGRATING", 1}, {"KEYS", 2}, {"NODE", 1}, {"NODE", 2}}
	if f.atomic {
		steps = steps[:2]
		steps[0].text, steps[1].text, steps[1].nth = "MIGRATESLOTS", "GETSLOTMIGRATIONS", 6
	}
	for _, s := range steps {
		for name, end := range map[string]func() *clustertest.Server{"source": f.source, "target": f.target} {
			f.t.Logf("the %s dies before %v", name, s)
			slots, w := f.take(2, 260)
			primary := end()
			replica := f.ReplicaOf(primary)
			r, g := f.startHeld(s.text, s.nth)
			plan := f.move(slots, f.target())
			f.mustReach(g, plan)
			w.Write(30)
			f.awaitCurrentView(replica)
			f.AwaitSync(replica, primary)
			primary.Kill()
			// An election takes seconds, in which the migrator takes its step and fails.
			attempts := f.failedAttempts()
			g.open()
			testenv.Eventually(f.t, func() error {
				if f.failedAttempts() == attempts && f.log.State().Move(plan+".1").Active() {
					return errors.New("the migrator has not noticed")
				}
				return nil
			})
			f.awaitCurrentView(replica)
			f.Promote(replica, "TAKEOVER")
			f.ends(plan, "moved")
			r.stop()
			w.Write(30)
			w.Check()
			f.Check()
			f.Replace(primary, replica)
			f.allow(f.rights)
		}
	}
}

// awaitCurrentView waits for what an election would: that the replica knows the cluster as it is.
func (f *fixture) awaitCurrentView(replica *clustertest.Server) {
	testenv.Eventually(f.t, func() error {
		for _, s := range f.Running() {
			own := s.View().Self
			if seen := replica.View().Member(s.ID); own.Primary && (seen.ConfigEpoch != own.ConfigEpoch || len(own.Slots.Without(seen.Slots)) > 0) {
				return fmt.Errorf("%s sees %+v as %+v", replica.Addr, own, seen)
			}
		}
		return nil
	})
}

func (f *fixture) failedAttempts() int {
	return strings.Count(f.logged.String(), "an attempt has ended")
}
