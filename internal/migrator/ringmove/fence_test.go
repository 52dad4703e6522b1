package ringmove_test

import (
	"bufio"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestTheDrainWaitsForALateInvalidation(t *testing.T) {
	f := newFleet(t)
	f.nodes = redistest.DelayedWatchers{Dialer: f.nodes, Delay: 100 * time.Millisecond}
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
		"the watcher is cut":    func(f *fleet) { f.a.Script("CLIENT KILL TYPE pubsub") },
		"the others are cut":    func(f *fleet) { f.a.Script("CLIENT KILL TYPE normal") },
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
	state, outdatedRouter, application := f.log.State(), f.a.Conn(), f.a.Conn()
	f.ok(outdatedRouter.ClientSetName(t.Context(), store.RouterName(state.FleetID, state.Epoch)).Err())
	f.ok(application.ClientSetName(t.Context(), "application").Err())

	if move := f.ends(f.move(), control.Moved); move.Attempts != 1 || f.meter.killed.Load() != 1 {
		t.Errorf("%d attempts and %d kills", move.Attempts, f.meter.killed.Load())
	}
	if err := outdatedRouter.Set(t.Context(), "late", "write", 0).Err(); err == nil {
		t.Error("the outdated router can still write to the old owner")
	}
	f.ok(application.Ping(t.Context()).Err())
}

func TestARouterCanStartInsideAFreeze(t *testing.T) {
	f := newFleet(t)
	f.client.Must("SET", "n", "1")
	beforeSwitch, id := f.before(control.KindSwitch), f.move()
	var replies *bufio.Reader
	beforeSwitch.meanwhile(func() {
		newcomer := must.Get(net.Dial("tcp", redistest.Proxy(t, server.World{Control: f.log, Nodes: f.nodes})))
		t.Cleanup(func() { newcomer.Close() })
		f.ok(newcomer.SetDeadline(time.Now().Add(testenv.WaitTimeout)))
		// The answer to the PING shows that the proxy has read the INCR.
		must.Get(newcomer.Write(resp.AppendCommand(resp.AppendCommand(nil, "PING"), "INCR", "n")))
		replies = bufio.NewReader(newcomer)
		must.Get(replies.ReadString('\n'))
	})
	if got, err := replies.ReadString('\n'); got != ":2\r\n" {
		t.Errorf("the held INCR answered %q (%v)", got, err)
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

func TestAWatcherThatStopsReadingIsDroppedBeforeItFillsTheNode(t *testing.T) {
	for _, withMigrator := range []bool{false, true} {
		f, stuck := newFleet(t), make(chan struct{})
		watcher, err := f.nodes.Watch(t.Context(), f.servers["a"].Addr, func(string) bool { <-stuck; return true })
		f.ok(err)
		t.Cleanup(func() { close(stuck); watcher.Close() })
		// The node's own limit is 32 MiB, and the sockets hold some.
		megabytes := 60
		if withMigrator {
			megabytes = 25
			f.startMigrator()
		}
		for range megabytes {
			f.a.Must("INCR", strings.Repeat("k", 1<<20))
		}
		testenv.Eventually(t, func() error {
			if strings.Contains(f.a.Must("CLIENT", "LIST"), store.WatcherName) {
				return errors.New("the watcher is still there")
			}
			return nil
		})
		if withMigrator && strings.Contains(f.servers["a"].Output(), "output buffer limits") {
			t.Error("it was left to the node")
		}
	}
}

func TestATargetThatDiesAtTheLastMomentGetsNoWrite(t *testing.T) {
	f := newFleet(t)
	f.client.Must("SET", "n", 41)
	beforeSwitch, beforeRescue := f.before(control.KindSwitch), f.before(control.KindRollback)
	id := f.move()
	beforeSwitch.meanwhile(f.servers["b"].Restart)
	beforeRescue.meanwhile(func() {
		if err := f.client.Incr(t.Context(), "n").Err(); err == nil || !strings.HasPrefix(err.Error(), "TRYAGAIN") {
			t.Errorf("a write to the empty owner: %v", err)
		}
	})
	f.ends(id, control.RolledBack, "node b restarted without its keys")
	f.answers(f.client, "42", "INCR", "n")
	f.holds(f.b)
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

func TestARouterOfAnotherFleetStopsAMove(t *testing.T) {
	f := newFleet(t)
	f.client.Must("SET", "k", "v")
	f.ok(f.a.Conn().ClientSetName(t.Context(), store.RouterName("other", 7)).Err())
	f.ends(f.move(), control.Aborted, "another fleet (id other)", "127.0.0.1:")
	f.holds(f.b)
}

func TestANodeIsNotUsedAtAnotherNodesAddress(t *testing.T) {
	f := newFleet(t)
	f.client.Must("SET", "k", "v")
	for name, server := range f.servers {
		conn := must.Get(f.nodes.Open(t.Context(), server.Addr))
		must.Get(ownership.Update(t.Context(), f.log, conn, name, ownership.LatestEpoch))
		conn.Close()
	}
	for _, node := range []control.Node{{Name: "b", Addr: testenv.FreeAddr(t)}, {Name: "a", Addr: f.servers["b"].Addr}} {
		f.log.Must(t, control.Record{Kind: control.KindReplaceNode, Node: &node})
	}
	testenv.WantError(t, f.client.Set(t.Context(), "k", "lost", 0).Err(), "did not run", "has the data of node b")
	f.holds(f.b)
}
