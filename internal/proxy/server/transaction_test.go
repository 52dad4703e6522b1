package server_test

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestATransactionRunsWholeOrNotAtAll(t *testing.T) {
	f := newFleet(t)
	c := f.dial()
	c.send("MULTI\nINCR {t}a\nMSET {t}b 1 {t}c 2\nPUBLISH news x\nBLPOP {t}q 0\nMULTI\nWATCH x\nPING\nEXEC").
		gets("OK", "QUEUED", "QUEUED", "QUEUED", "QUEUED", "ERR MULTI calls can not be nested", "ERR WATCH inside MULTI…", "QUEUED", "[1 OK 0 nil PONG]")
	c.send("MULTI\nEXEC\nMULTI\nINCR {t}a\nDISCARD").gets("OK", "[]", "OK", "QUEUED", "OK")

	c.send("MULTI\nINCR {t}a\nINCR other\nEXEC").gets("OK", "QUEUED", "QUEUED", "CROSSSLOT …")
	c.send("WATCH other\nWATCH {t}a\nMULTI\nINCR {t}a\nEXEC").gets("OK", "CROSSSLOT …", "OK", "QUEUED", "CROSSSLOT …")
	for command, refusal := range map[string]string{
		"DEL x y": "CROSSSLOT …", "NONSENSE": "ERR unknown command…", "GET": "ERR wrong number…", "SELECT 1": "ERR DB index…",
		"SCAN 0": "ERR the Foreshard proxy does not support 'scan' inside MULTI", "SUBSCRIBE c": "ERR the Foreshard…",
		"CLIENT SETNAME x": "ERR the Foreshard…", "DELIFEQ {t}a 1": "QUEUED", // which this Redis refuses later
	} {
		c.send("MULTI\nINCR {t}a\n%s\nEXEC", command).gets("OK", "QUEUED", refusal, "EXECABORT …")
	}
	f.dial().send("MULTI\nINCR {t}a").gets("OK", "QUEUED").Close()
	c.send("MGET {t}a other").gets("[1 nil]")
}

func TestAWatchFailsItsExec(t *testing.T) {
	f := newFleet(t)
	key, c, other := f.keyOn("a"), f.dial(), f.dial()
	after := func(happen func(), want string) {
		t.Helper()
		c.send("SET %[1]s 1\nWATCH %[1]s", key).gets("OK", "OK")
		happen()
		c.send("MULTI\nINCR %[1]s\nEXEC\nGET %[1]s", key).gets("OK", "QUEUED", want, map[string]string{"nil": "1", "[2]": "2"}[want])
	}
	after(func() {}, "[2]")
	after(func() { other.send("SET %s 1", key).gets("OK") }, "nil")
	after(func() { c.send("SET %s 1", key).gets("OK") }, "nil")
	after(func() { other.send("SET %s 1", key).gets("OK"); c.send("UNWATCH").gets("OK") }, "[2]")
	after(func() { f.dialNode("a").do("CLIENT KILL TYPE normal"); other.await("1", "GET "+key) }, "nil")

	slot := f.log.State().Space().Slot([]byte(key))
	own := ring.Ranges{{First: slot, Last: slot}}
	after(func() { f.finish(f.move(f.slotsOf("a").Without(own), "b")) }, "[2]")
	after(func() { f.rollBack(f.move(own, "b")) }, "nil")
	after(func() {
		f.awaitPlan(f.freeze(own, "b", func(plan string) { must.Get(f.operator.Cancel(t.Context(), plan)) }), in(control.Done))
	}, "nil")
	after(func() { f.move(own, "b") }, "nil")
	after(func() {}, "[2]")
}

func TestNoCheckedIncrementIsLostWhileSlotsMove(t *testing.T) {
	f := newFleet(t)
	var committed atomic.Int64
	clients := []*client{f.dial(), f.dial(), f.dial()}
	f.whileSlotsMove(12, func() {
		var racing sync.WaitGroup
		for _, c := range clients {
			racing.Go(func() {
				seen, _ := strconv.Atoi(c.send("WATCH n\nGET n").gets("OK").reply().Text())
				if !c.send("MULTI\nSET n %d\nEXEC", seen+1).gets("OK", "QUEUED").reply().Null() {
					committed.Add(1)
				}
			})
		}
		racing.Wait()
	})
	clients[0].send("GET n").gets(fmt.Sprint(committed.Load()))
	for name := range f.servers {
		// One that all share, and one for each client that has watched.
		if open := strings.Count(f.dialNode(name).do("CLIENT LIST"), "name=foreshard-router"); open > 1+len(clients) {
			t.Errorf("node %s has %d connections of the proxy", name, open)
		}
	}
}
