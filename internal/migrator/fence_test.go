package migrator_test

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/store"
	"github.com/foreshard/foreshard/internal/testenv/redistest"
)

func TestTheDrainWaitsForALateInvalidation(t *testing.T) {
	f := newFleet(t)
	f.nodes = redistest.LateWatchers{Dialer: f.nodes, Delay: 100 * time.Millisecond}
	freeze := f.before(control.KindFreeze)
	id := f.move()
	freeze.meanwhile(func() { f.client.Must("SET", "last", "write") })
	f.ends(id, control.Moved)
	f.answers(f.client, "write", "GET", "last")
}

func TestAGapInTheChangesStartsTheCopyAgain(t *testing.T) {
	// A swap says nothing to watchers. What it puts away is deleted, since a move allows one database.
	const swap = "SWAPDB 0 1\nEVAL redis.call('SELECT',1)redis.call('DEL','old','__foreshard:tokens','__foreshard:marker') 0"
	for name, gap := range map[string]func(*fleet){
		"the watcher is cut":    func(f *fleet) { f.a.Script("CLIENT KILL TYPE normal") },
		"the source is flushed": func(f *fleet) { f.a.Script("FLUSHALL") },
		"the source is swapped": func(f *fleet) { f.a.Script(swap) },
		"the target is flushed": func(f *fleet) { f.b.Script("FLUSHALL") },
		"the target is swapped": func(f *fleet) { f.b.Script(swap) },
		"the target restarts":   func(f *fleet) { f.servers["b"].Restart() },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.client.Must("SET", "old", "1")
			freeze := f.before(control.KindFreeze)
			id := f.move()
			freeze.meanwhile(func() {
				gap(f)
				f.a.Script("DEL old\nSET new 1")
			})
			if move := f.ends(id, control.Moved); move.Attempts != 2 {
				t.Errorf("it took %d attempts", move.Attempts)
			}
			f.holds(f.b, "new")
			f.holds(f.a)
		})
	}
}

func TestOnlyTheRouterThatLagsIsKilled(t *testing.T) {
	f := newFleet(t)
	f.cfg.FenceWait = time.Millisecond
	state, straggler, bystander := f.log.State(), f.a.Conn(), f.a.Conn()
	f.ok(straggler.ClientSetName(t.Context(), store.RouterName(state.FleetID, state.Epoch)).Err())
	f.ok(bystander.ClientSetName(t.Context(), store.RouterName("another-fleet", 0)).Err())

	if move := f.ends(f.move(), control.Moved); move.Attempts != 1 || f.meter.killed.Load() != 1 {
		t.Errorf("%d attempts and %d kills", move.Attempts, f.meter.killed.Load())
	}
	if err := straggler.Set(t.Context(), "late", "write", 0).Err(); err == nil {
		t.Error("the straggler can still write to the old owner")
	}
	f.ok(bystander.Ping(t.Context()).Err())
}

func TestARouterCanStartInsideAFreeze(t *testing.T) {
	f := newFleet(t)
	f.client.Must("SET", "n", "1")
	beforeSwitch, answer := f.before(control.KindSwitch), make(chan int64)
	id := f.move()
	beforeSwitch.meanwhile(func() {
		newcomer := f.startProxy(f.nodes)
		f.answers(newcomer, "PONG", "PING")
		go func() { answer <- newcomer.Incr(t.Context(), "n").Val() }()
	})
	if got := <-answer; got != 2 {
		t.Errorf("the held INCR answered %d", got)
	}
	f.ends(id, control.Moved)
	f.answers(f.b, "2", "GET", "n")
}

func TestARouterAbortsTheFreezeOfADeadMigrator(t *testing.T) {
	f := newFleet(t)
	f.cfg.FreezeTimeout = 300 * time.Millisecond
	f.a.Must("SET", "n", "1")
	// The migrator gets no further than this, and its own abort is never appended.
	f.before(control.KindSwitch)
	f.before(control.KindAbort)
	kill := f.startMigrator()
	id := f.plan()
	f.await(id, func(m *control.Move) bool { return m.Outcome == control.Aborted })
	kill()
	f.answers(f.client, "2", "INCR", "n")
	f.startMigrator()
	f.ends(id, control.Aborted, control.OverdueFreeze)
	f.holds(f.b)
}

func TestAMigratorThatWakesUpLateCanWriteNothing(t *testing.T) {
	f := newFleet(t)
	f.client.Must("SET", "k", "old")
	sound, asleep, wake, verdict := f.nodes, make(chan struct{}), make(chan struct{}), make(chan error, 1)
	var slept atomic.Bool
	f.aroundWrites(func(_ []store.Entry, write func() error) error {
		if !slept.CompareAndSwap(false, true) {
			return write()
		}
		close(asleep)
		<-wake
		err := write()
		verdict <- err
		return err
	})
	id := f.move()
	<-asleep

	f.nodes = sound
	f.startMigrator()
	f.ends(id, control.Moved)
	f.client.Must("SET", "k", "new")
	close(wake)
	if err := <-verdict; !errors.Is(err, store.ErrRevoked) {
		t.Errorf("the late write: %v", err)
	}
	f.answers(f.client, "new", "GET", "k")
}

func TestADeadTargetAbortsTheMoveAndIsCleanedWhenItReturns(t *testing.T) {
	f := fleetOf(t, redistest.Durable(t), redistest.Durable(t))
	f.client.Must("SET", "k", "v")
	freeze := f.before(control.KindFreeze)
	id := f.move()
	freeze.meanwhile(f.servers["b"].Kill)
	f.awaitTrouble(id, "cannot delete the copy")
	f.answers(f.client, "v", "GET", "k")

	f.servers["b"].Restart()
	if move := f.ends(id, control.Aborted, "gave up after 5 attempts"); !strings.Contains(move.Reason, f.servers["b"].Addr) {
		t.Errorf("the reason does not name the node: %s", move.Reason)
	}
	f.holds(f.b)
}
