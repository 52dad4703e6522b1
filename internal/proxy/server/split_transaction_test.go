package server_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func (f *fleet) splittingProxy() string {
	return f.proxy(server.World{Rules: server.Rules{SplitTransactions: true}})
}

func TestASplitTransactionIsAnsweredAsByOneServerWhileSlotsMove(t *testing.T) {
	f, plain := fleetOf(t, testenv.Redis, "a", "b", "c"), dial(t, testenv.Redis(t).Addr)
	ours, g := dial(t, f.splittingProxy()), newGenerator(9)
	for _, c := range []*client{ours, plain} {
		c.send("SCRIPT LOAD %q\nSCRIPT LOAD %q\nFUNCTION LOAD %s", counting, stray, library).gets(digest(counting), digest(stray), "lib")
	}
	served := strings.Fields(strings.ToUpper(strings.Trim(plain.do("COMMAND LIST"), "[]")))
	f.whileSlotsMove(9, func() {
		lines := []line{{text: "MULTI"}}
		for range g.IntN(20) {
			g.tag = g.newTag()
			l := g.command()
			if g.IntN(4) == 0 {
				l = line{text: placeholder.ReplaceAllStringFunc(g.pick("MSET <far> <n> <far> <n> <far> <n>", "<MGET|EXISTS|DEL> <far> <far> <far>", "PUBLISH news x", "PING"), g.fill)}
			}
			if name, _, _ := strings.Cut(l.text, " "); !l.unordered && slices.Contains(served, name) {
				lines = append(lines, l)
			}
		}
		compare(t, append(lines, line{text: "EXEC"}), ours, plain)
	})
}

func TestOnlyWhatNeedNotBeAtomicIsSplit(t *testing.T) {
	f := newFleet(t)
	a, b, c := f.keyOn("a"), f.keyOn("b"), dial(t, f.splittingProxy())
	c.send("WATCH %[1]s\nMULTI\nINCR %[1]s\nINCR %[2]s\nEXEC", a, b).gets("OK", "OK", "QUEUED", "QUEUED", "CROSSSLOT …")
	c.send("WATCH %[1]s\nMULTI\nMSET %[1]s 1 %[2]s 1\nEXEC", a, b).gets("OK", "OK", "CROSSSLOT …", "EXECABORT …")
	for _, command := range []string{"RENAME %s %s", "MSETNX %s 1 %s 1", "EVAL return(1) 2 %s %s", "BLPOP %s %s 0"} {
		c.send("MULTI\nINCR n\n"+command+"\nEXEC", a, b).gets("OK", "QUEUED", "CROSSSLOT …", "EXECABORT …")
	}
	c.send("BLMOVE %[1]s %[2]s LEFT LEFT 0\nDBSIZE", a, b).gets("CROSSSLOT …", "0")
	c.send("WATCH %[1]s\nUNWATCH\nMULTI\nINCR %[1]s\nLPOP %[1]s\nINCR %[2]s\nEXEC", a, b).gets("OK", "OK", "OK", "QUEUED", "QUEUED", "QUEUED", "[1 WRONGTYPE …")
}

func TestATransactionWhoseWatchWasRefusedIsNotSplit(t *testing.T) {
	f := newFleet(t)
	a, b, c := f.keyOn("a"), f.keyOn("b"), dial(t, f.splittingProxy())
	c.send("WATCH %[1]s %[2]s\nMULTI\nINCR %[1]s\nINCR %[2]s\nEXEC", a, b).gets("CROSSSLOT …", "OK", "QUEUED", "QUEUED", "CROSSSLOT …")
	c.send("WATCH %[1]s %[2]s\nMULTI\nMSET %[1]s 5 %[2]s 5\nEXEC", a, b).gets("CROSSSLOT …", "OK", "CROSSSLOT …", "EXECABORT …")
	c.send("MULTI\nINCR %s\nINCR %s\nEXEC", a, b).gets("OK", "QUEUED", "QUEUED", "[1 1]")
}

func TestASplitTransactionKeepsItsScansGoing(t *testing.T) {
	f := newFleet(t)
	a, b, c := f.keyOn("a"), f.keyOn("b"), dial(t, f.splittingProxy())
	for i := range 300 {
		c.send("SADD %s m%d", b, i).gets("1")
	}
	seen, cursor := map[string]bool{}, "0"
	for page := 0; page == 0 || cursor != "0"; page++ {
		if page == 3 {
			f.move(f.slotsOf("b"), "a")
		}
		parts := c.send("MULTI\nINCR %s\nSSCAN %s %s\nEXEC", a, b, cursor).gets("OK", "QUEUED", "QUEUED").reply().Elements()[1].Elements()
		cursor = parts[0].Text()
		for _, member := range parts[1].Elements() {
			seen[member.Text()] = true
		}
	}
	if len(seen) != 300 {
		t.Errorf("the scan has found %d members", len(seen))
	}
}

func TestPushesAndMessagesWaitForTheRestOfASplitTransaction(t *testing.T) {
	f := newFleet(t)
	a, b, c := f.keyOn("a"), f.keyOn("b"), dial(t, f.splittingProxy())
	listener := f.dial().send("SUBSCRIBE %s", a).gets("[subscribe …")
	f.freeze(f.slotsOf("b"), "a", func(string) {
		c.send("MULTI\nPUBLISH %[1]s late\nRPUSH %[1]sq job\nSET %[2]s 1\nEXEC", a, b).gets("OK", "QUEUED", "QUEUED", "QUEUED")
		f.dial().send("EXISTS %sq\nPUBLISH %[1]s early", a).gets("0", "1")
		listener.gets("[message " + a + " early]")
	})
	c.gets("[1 1 OK]")
	listener.gets("[message " + a + " late]")
}

func TestASplitTransactionSaysWhetherAnyOfItMayHaveRun(t *testing.T) {
	f := fleetOf(t, testenv.Redis, "a", "b", "c")
	a, b, c := f.keyOn("a"), f.keyOn("b"), f.keyOn("c")
	client := dial(t, f.splittingProxy())
	exec := func(want string, commands ...string) {
		t.Helper()
		client.send("MULTI").gets("OK")
		for _, command := range commands {
			client.send("%s", command).gets("QUEUED")
		}
		client.send("EXEC").gets(want)
	}
	const partly = "ERR the command may or may not have run: a part of it failed: "
	f.dialNode("b").send("CONFIG SET min-replicas-to-write 1").gets("OK")
	exec("EXECABORT …", "RPUSH "+a+"q x", "INCR "+b)
	exec(partly+"EXECABORT Transaction discarded because of: NOREPLICAS…", "INCR "+b, "INCR "+c)
	client.send("MGET %s %s %s\nEXISTS %[1]sq", a, b, c).gets("[nil nil 1]", "0")

	// The script never ends, so that its answer cannot come.
	node := f.dialNode("c").send("CONFIG SET busy-reply-threshold 1").gets("OK")
	client.send("MULTI\nINCR %s\n"+`EVAL "while true do end" 1 %s`+"\nEXEC", a, c).gets("OK", "QUEUED", "QUEUED")
	node.await("BUSY", "PING")
	f.servers["c"].Kill()
	client.gets("ERR the command may or may not have run: …").send("GET %s", a).gets("1")

	exec(partly+"node c: …", "INCR "+a, "INCR "+c)
	exec("TRYAGAIN the command did not run: node c…", "INCR "+c, "INCR "+a)
	exec("TRYAGAIN the command did not run: node c…", "GET "+a, "GET "+c)
	client.send("GET %s", a).gets("2")
}

func TestAPopTakesOneElementFromQueuesInSeveralSlots(t *testing.T) {
	f := newFleet(t)
	a, b, addr := f.keyOn("a"), f.keyOn("b"), f.splittingProxy()
	c := dial(t, addr)
	c.send("RPUSH %[1]s 1 2\nRPUSH %[2]s 3\nBLPOP none %[2]s %[1]s 0\nBRPOP none %[2]s %[1]s 0\nBLMPOP 0 2 %[2]s %[1]s LEFT COUNT 5\nBLPOP %[1]s %[2]s 0.01", a, b).
		gets("2", "1", "["+b+" 3]", "["+a+" 2]", "["+a+" [1]]", "nil")
	c.send("BZPOPMIN %s %s 0", a, b)
	dial(t, addr).await("blocked_clients:1\r", "INFO clients")
	f.dial().send("SET %s other\nZADD %s 1 m\nDEL %[1]s", a, b).gets("OK", "1", "1")
	c.gets("[" + b + " m 1]")

	random, pusher, job := rand.New(rand.NewPCG(1, 2)), f.dial(), 0
	f.whileSlotsMove(6, func() {
		queue := fmt.Sprint("queue", random.IntN(4))
		job++
		c.send("BRPOP queue0 queue1 queue2 queue3 0")
		must.Get(0, pusher.send("LPUSH %s %d", queue, job).reply().Err())
		c.gets(fmt.Sprintf("[%s %d]", queue, job))
	})
}
