package server_test

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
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
	gone = f.dial().send("BLPOP %s 0", key)
	f.awaitBlocked(1)
	must.Get(0, gone.Conn.(*net.TCPConn).CloseWrite())
	if reply := must.Get(io.ReadAll(gone)); len(reply) > 0 {
		t.Errorf("a client that is closing is told %q", reply)
	}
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
	j.holds(t)
	c.send("LLEN %s", key).gets("1")
}

func TestAWaitGoesOnOrFailsAsOnTheNodeWhenItsKeyChanges(t *testing.T) {
	eachRelease(t, func(t *testing.T, start redistest.Starter) {
		f, plain := fleetOf(t, start, "a"), start(t).Addr
		const group, read = "XREADGROUP GROUP g c BLOCK 0 STREAMS {k}s >", "XREAD BLOCK 0 STREAMS {k}s $"
		// Where the change must not end the wait, end does.
		for _, test := range []struct{ wait, change, end string }{
			{group, "DEL {k}s", ""},
			{group, "SET {k}s text", ""},
			{group, "PEXPIRE {k}s 1", ""},
			{group, "RENAME {k}s {k}t", ""},
			{group, "XGROUP DESTROY {k}s g", ""},
			{read, "DEL {k}s", "XADD {k}s 2-0 f v"},
			{read, "SET {k}s text", `EVAL "redis.call('DEL', KEYS[1]) redis.call('XADD', KEYS[1], '2-0', 'f', 'v')" 1 {k}s`},
			{"BLMOVE {k}l {k}m LEFT LEFT 0", "SET {k}l text", `EVAL "redis.call('DEL', KEYS[1]) redis.call('RPUSH', KEYS[1], 'x')" 1 {k}l`},
			{"BLMOVE {k}l {k}m LEFT LEFT 0", "SET {k}m text", "RPUSH {k}l x"},
		} {
			var replies []string
			for _, addr := range []string{f.addr, plain} {
				c := dial(t, addr).send("FLUSHALL\nXADD {k}s 1-0 f v\nXGROUP CREATE {k}s g $").gets("OK", "1-0", "OK")
				waiting := dial(t, addr).send("%s", test.wait)
				c.await("blocked_clients:1\r", "INFO clients")
				node := f.dialNode("a").send("CONFIG RESETSTAT").gets("OK")
				c.do("%s", test.change)
				if addr == f.addr && test.end != "" && strings.HasPrefix(test.change, "SET") && !strings.Contains(test.change, "{k}m") {
					node.await("errorstat_WRONGTYPE", "INFO errorstats") // the proxy has met the other type
				}
				if test.end != "" {
					c.do("%s", test.end)
				}
				replies = append(replies, show(waiting.reply()))
			}
			if replies[0] != replies[1] {
				t.Errorf("after %s, %s is answered %q, and by one server %q", test.change, test.wait, replies[0], replies[1])
			}
		}
	})
}

func TestAKeyOfAnotherTypeDoesNotHideTheOtherAwaitedKeys(t *testing.T) {
	f := newFleet(t)
	popper, reader := f.dial().send("BLPOP {k}x {k}list 0"), f.dial().send("XREAD BLOCK 0 STREAMS {k}x {k}stream 5 $")
	f.awaitBlocked(2)
	f.dial().send("SET {k}x text\nRPUSH {k}list a\nXADD {k}stream 1-0 f v").gets("OK", "1", "1-0")
	popper.gets("[{k}list a]")
	reader.gets("[[{k}stream [[1-0 [f v]]]]]")
}

func TestAWaitingMoveDoesNotHoldUpThoseWhoWaitForItsTarget(t *testing.T) {
	f := newFleet(t)
	mover := f.dial().send("BLMOVE {k}from {k}to LEFT LEFT 0")
	f.awaitBlocked(1)
	popper := f.dial().send("BLPOP {k}to 0")
	f.awaitBlocked(2)
	f.dial().send("RPUSH {k}to x").gets("1")
	popper.gets("[{k}to x]")
	mover.Close()
}

func TestAWaitEnds(t *testing.T) {
	f := newFleet(t)
	c := f.dial().send("BLPOP q 0.01\nXREAD BLOCK 0 BLOCK 1 STREAMS s 0").gets("nil", "nil")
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
