package server_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func (f *fleet) awaitBlocked(clients int) {
	f.Helper()
	f.dial().await(fmt.Sprintf("blocked_clients:%d\r", clients), "INFO clients")
}

// Each kind of blocking command, what ends its wait, and its reply. The key is %[1]s.
var waits = []struct{ command, push, reply string }{
	{"BLPOP %[1]snone %[1]s 0", "RPUSH %[1]s x y", "[%[1]s x]"},
	{"BRPOP %[1]s 0", "RPUSH %[1]s x y", "[%[1]s y]"},
	{"BLMPOP 0 1 %[1]s LEFT COUNT 2", "RPUSH %[1]s x y", "[%[1]s [x y]]"},
	{"BLMOVE %[1]s %[1]sto LEFT LEFT 0", "RPUSH %[1]s x", "x%.0[1]s"},
	{"BRPOPLPUSH %[1]s %[1]sto 1000", "RPUSH %[1]s x", "x%.0[1]s"},
	{"BZPOPMIN %[1]s 0", "ZADD %[1]s 1 x 2 y", "[%[1]s x 1]"},
	{"BZMPOP 0 1 %[1]s MAX", "ZADD %[1]s 1 x 2 y", "[%[1]s [[y 2]]]"},
	{"XREAD BLOCK 0 STREAMS %[1]s $", "XADD %[1]s 2-0 f v", "[[%[1]s [[2-0 [f v]]]]]"},
	{"XREADGROUP GROUP g c BLOCK 0 STREAMS %[1]s >", "XADD %[1]s 2-0 f v", "[[%[1]s [[2-0 [f v]]]]]"},
}

func TestBlockedClientsWaitThroughAnyMove(t *testing.T) {
	for name, happen := range map[string]func(f *fleet){
		"none":       func(*fleet) {},
		"a move":     func(f *fleet) { f.finish(f.move(f.slotsOf("a"), "b")) },
		"a rollback": func(f *fleet) { f.rollBack(f.move(f.slotsOf("a"), "b")) },
		"an abort": func(f *fleet) {
			f.awaitPlan(f.freeze(f.slotsOf("a"), "b", func(plan string) { must.Get(f.operator.Cancel(f.Context(), plan)) }), in(control.Done))
		},
		"a new node": func(f *fleet) { f.join("c"); f.retire("a", "c") },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			tag, pusher := f.keyOn("a"), dial(t, f.proxy(server.World{}))
			pusher.send("XADD %[1]s7 1-0 f v\nXADD %[1]s8 1-0 f v\nXGROUP CREATE %[1]s8 g $", tag).gets("1-0", "1-0", "OK")
			var waiting []*client
			for i, w := range waits {
				waiting = append(waiting, f.dial().send(w.command+"\nPING", fmt.Sprint(tag, i)))
			}
			f.awaitBlocked(len(waits))
			happen(f)
			for i, w := range waits {
				key := fmt.Sprint(tag, i)
				pusher.do(w.push, key)
				waiting[i].gets(fmt.Sprintf(w.reply, key), "PONG")
			}
		})
	}
}

func TestTheLongestWaitingClientIsServedFirst(t *testing.T) {
	f := newFleet(t)
	otherType := f.dial().send("BZPOPMIN q 0")
	var waiting []*client
	for i := range 5 {
		f.awaitBlocked(1 + i)
		waiting = append(waiting, f.dial().send("BLPOP q 0"))
	}
	f.awaitBlocked(6)
	// They are woken by the node's invalidation, and not by the next poll.
	f.dialNode(f.log.State().Placement.Lookup([]byte("q"))).await("tracking_total_keys:1\r", "INFO stats")
	f.dial().send("RPUSH q 0 1 2 3 4").gets("5")
	for i, c := range waiting {
		c.gets(fmt.Sprintf("[q %d]", i))
	}
	f.dial().send("ZADD q 1 m").gets("1")
	otherType.gets("[q m 1]")
}

func TestNothingIsTakenForAClientThatHasGone(t *testing.T) {
	f := newFleet(t)
	key, c := f.keyOn("a"), f.dial()
	gone := f.dial().send("BLPOP %[1]s 0\nLPOP %[1]s", key)
	f.awaitBlocked(1)
	gone.Close()
	f.awaitBlocked(0)
	const moreThanIsReadAhead = 4 << 20
	gone = f.dial().send("BLPOP %s 0", key)
	f.awaitBlocked(1)
	must.Get(gone.Write(resp.AppendCommand(nil, []byte("ECHO"), make([]byte, moreThanIsReadAhead))))
	gone.Close()
	f.awaitBlocked(0)
	c.send("RPUSH %s x", key).gets("1")

	var j eventLog
	addr := f.proxy(server.World{Events: &j})
	f.finish(f.freeze(f.slotsOf("a"), "b", func(string) {
		dial(t, addr).send("PING").gets("PONG").send("BLPOP %s 0", key).Close()
		dial(t, addr).await("connected_clients:1\r", "INFO clients")
	}))
	j.holds(t, "write "+key)
	c.send("LLEN %s", key).gets("1")
}

func TestAWaitEnds(t *testing.T) {
	f := newFleet(t)
	c := f.dial().send("BLPOP q 0.01\nXREAD BLOCK 0 BLOCK 1 STREAMS s 0\nXGROUP CREATE s g $ MKSTREAM").gets("nil", "nil", "OK")
	reader := f.dial().send("XREADGROUP GROUP g c BLOCK 0 STREAMS s >")
	f.awaitBlocked(1)
	c.send("DEL s").gets("1")
	reader.gets("NOGROUP …")

	c.send("BLPOP %s 0", f.keyOn("a"))
	f.awaitBlocked(1)
	f.servers["a"].Kill()
	if c.reply().Err() == nil {
		t.Error("no error after the node's death")
	}
}

func TestClientsAreWokenByNodesThatRefuseTracking(t *testing.T) {
	f := newFleet(t)
	f.dialNode("a").send("ACL SETUSER default -client|tracking").gets("OK")
	key := f.keyOn("a")
	c := f.dial().send("BLPOP %s 0", key)
	f.dialNode("a").await("client|tracking", "ACL LOG")
	f.dial().send("RPUSH %s x", key).gets("1")
	c.gets("[" + key + " x]")
}

func TestEachJobIsTakenOnceWhileSlotsMove(t *testing.T) {
	f := newFleet(t)
	const workers = 6
	addrs, taken := []string{f.addr, f.proxy(server.World{})}, make([][]string, workers)
	var working sync.WaitGroup
	for w := range workers {
		working.Go(func() {
			for c := redistest.Connect(t, addrs[w%2]); ; {
				job, err := c.BLPop(t.Context(), testenv.WaitTimeout, "jobs").Result()
				if err != nil {
					t.Error(err)
				}
				if err != nil || job[1] == "stop" {
					return
				}
				taken[w] = append(taken[w], job[1])
			}
		})
	}
	var pushed []string
	c := f.dial()
	f.whileSlotsMove(12, func() {
		pushed = append(pushed, fmt.Sprintf("%06d", len(pushed)))
		c.do("RPUSH jobs %s", pushed[len(pushed)-1])
	})
	for range workers {
		c.do("RPUSH jobs stop")
	}
	working.Wait()
	if all := slices.Sorted(slices.Values(slices.Concat(taken...))); !slices.Equal(all, pushed) {
		t.Errorf("%d jobs were pushed, and %d taken", len(pushed), len(all))
	}
}
