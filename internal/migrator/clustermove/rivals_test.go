package clustermove_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/pkg/ring"
)

func (f *fixture) keysIn(s *clustertest.Server, slots ring.Ranges) (keys int64) {
	for slot := range slots.All() {
		keys += s.ClusterCountKeysInSlot(f.t.Context(), int(slot)).Val()
	}
	return keys
}

// holdStep is a step at which a migrator is in the middle of its first batch.
func (f *fixture) holdStep() (text string, nth int) {
	if f.atomic {
		return "MIGRATESLOTS", 1
	}
	return "KEYS", 2
}

func twoForeshards(f *fixture) {
	// The second waits, whether it is another fleet or a copy, whose claim is the same.
	for _, second := range []struct {
		of   func() *fixture
		says string
	}{{f.otherFleet, "another fleet, " + f.log.State().FleetID}, {f.backup, "another copy of the control log"}} {
		slots, w := f.take(1, 300)
		other := second.of()
		plan, otherPlan := f.move(slots, f.target()), other.move(slots, f.Servers[2])
		r, g := f.startHeld(f.holdStep())
		f.mustReach(g, plan)
		var steps atomic.Int64
		rival := other.startMigrator(func(step) { steps.Add(1) })
		other.await(otherPlan, troubled(second.says))
		if steps.Load() > 0 {
			f.t.Errorf("it has taken %d steps while it waits", steps.Load())
		}
		w.Write(30)
		g.open()
		f.ends(plan, "moved")
		if m := other.await(otherPlan, done)[0]; m.Outcome != control.Aborted {
			f.t.Errorf("%+v", m)
		}
		r.stop()
		rival.stop()
		w.Check()
	}

	// Started together, with the target of one the source of the other, both come to an end.
	slots, w := f.take(20, 20)
	onward := ring.Ranges{{First: clustertest.Thirds[1].First, Last: clustertest.Thirds[1].First + 19}}
	onwardWriter, other := clustertest.NewWriter(f.t, f.Client(nil), onward, 20), f.otherFleet()
	w.Run()
	plan, otherPlan := f.move(slots, f.target()), other.move(onward, f.Servers[2])
	f.startMigrator(nil)
	other.startMigrator(nil)
	f.ends(plan, "moved")
	other.ends(otherPlan, "moved")
	w.Check()
	onwardWriter.Check()
}

// pose names a connection to a server as a mover's. It is busy until stop is called, and silent after.
func (f *fixture) pose(s *clustertest.Server, name string) (connected func() bool, stop func()) {
	conn := s.Conn()
	f.ok(conn.ClientSetName(f.t.Context(), name).Err())
	id := conn.ClientID(f.t.Context()).Val()
	ctx, cancel := context.WithCancel(f.t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for pace := time.Tick(100 * time.Millisecond); ctx.Err() == nil && conn.Ping(context.Background()).Err() == nil; {
			<-pace
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	f.t.Cleanup(stop)
	return func() bool { return s.Must("CLIENT", "LIST", "ID", id) != "" }, stop
}

func otherMovers(f *fixture) {
	own := "foreshard-move/v1/" + f.log.State().FleetID + "/"
	f.cfg.ClusterPatience = 2 * time.Second
	f.AwaitHealthy()
	f.startMigrator(nil)

	slots, _ := f.take(1, 1)
	connected, _ := f.pose(f.Servers[2], own+"1")
	f.ends(f.move(slots, f.target()), "moved")
	if connected() {
		f.t.Error("a lost claim is still connected")
	}

	slots, w := f.take(1, 10)
	f.AwaitHealthy()
	laterConnected, stopLater := f.pose(f.source(), own+"999999")
	plan := f.move(slots, f.target())
	f.await(plan, troubled("this control log is behind"))
	// The first release closes the connections with this prefix, unless they are of a claim in force.
	if !strings.Contains(f.source().Must("CLIENT", "LIST"), fmt.Sprint("name=", own, f.log.State().Move(plan+".1").Claim, "/")) {
		f.t.Error("the first release would not fence this migrator")
	}
	stopLater()
	f.ends(plan, "moved")
	if laterConnected() {
		f.t.Error("a silent mover could wake, and go on")
	}
	w.Check()
}

func oldLogs(f *fixture) {
	slots, w := f.take(2, 300)
	plan := f.move(slots, f.target())
	planned := f.backup()
	r, g := f.startHeld(f.holdStep())
	f.mustReach(g, plan)
	copying, cleaning, afterMove := f.backup(), f.backup(), f.backup()
	_, err := cleaning.operator.Cancel(f.t.Context(), plan)
	f.ok(err)
	g.open()
	f.ends(plan, "moved")
	restore := func(old *fixture, outcome string) {
		f.t.Helper()
		defer old.startMigrator(nil).stop()
		old.ends(plan, outcome)
		w.Write(30)
	}
	restore(afterMove, "moved")
	_, err = f.operator.Rollback(f.t.Context(), plan, false)
	f.ok(err)
	f.ends(plan, "rolled-back")
	r.stop()
	restore(planned, "aborted: this control log is behind")
	restore(copying, "aborted: this control log is behind")
	restore(cleaning, "aborted: cancelled")
	w.Check()
}

func leftOpenByAnotherFleet(f *fixture) {
	slots, w := f.take(1, 300)
	next, _ := f.take(1, 1)
	source, target, other := f.source(), f.target(), f.otherFleet()
	dead, g := other.startHeld("KEYS", 2)
	other.mustReach(g, other.move(slots, target))
	dead.retired.Store(true)
	// It is as good as dead: it has no connections, and its log has no part in what follows.
	for _, s := range f.Servers {
		s.Must("CLIENT", "KILL", "USER", "mover")
	}
	f.cfg.ClusterPatience = 0
	r := f.startMigrator(nil)
	f.ends(f.move(next, target), "aborted: redis-cli --cluster fix "+source.Addr)
	r.stop()
	if output, err := f.CLI("fix"); err != nil {
		f.t.Fatal(output)
	}
	f.cfg.ClusterPatience = time.Minute
	f.startMigrator(nil)
	f.ends(f.move(next, target), "moved")
	w.Check()
}
