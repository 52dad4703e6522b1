package server_test

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// exchange sends commands and a QUIT in one write, and returns all that comes back.
func exchange(t *testing.T, addr, commands string) string {
	c := dial(t, addr)
	go func() { _, _ = io.WriteString(c, commands+"\nQUIT\n") }() // a proxy that hangs up shows in the replies
	_ = c.SetDeadline(time.Now().Add(testenv.WaitTimeout))
	replies, _ := io.ReadAll(c) // a close with input unread may come as a reset
	return string(replies)
}

func TestALongPipelineIsAnsweredAsOneRedisWould(t *testing.T) {
	f, plain := newFleet(t), testenv.Redis(t)
	var commands strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&commands, "INCR n%d\nMSET a%[2]d 1 b%[2]d 2 {a%[2]d}c 3 a%[2]d 4\nRPUSH list%[2]d x\n", i%7, i%50)
		fmt.Fprintf(&commands, "MGET a%[1]d none list%[1]d b%[1]d {a%[1]d}c a%[1]d\nEXISTS a%[1]d b%[1]d a%[1]d\nDEL a%d b%[2]d list%[2]d\n", i%50, i%13)
		if i%1000 == 500 {
			commands.WriteString(`GET list1
				MSET a 1 b
				MGET
				PING
				PING "a\tb\x00" ` + "\nECHO 'it\\'s'\nSELECT 0\nEXEC\nDISCARD\nCLIENT GETNAME\nUNSUBSCRIBE\nRESET\nROLE\nBLPOP k x\nBLPOP k -1\n")
		}
	}
	if got, want := exchange(t, f.addr, commands.String()), exchange(t, plain.Addr, commands.String()); got != want || len(want) < 100000 {
		at := 0
		for at < min(len(got), len(want)) && got[at] == want[at] {
			at++
		}
		t.Fatalf("at byte %d the proxy says %.80q, and Redis %.80q", at, got[at:], want[at:])
	}
	for name, server := range f.servers {
		keys := redistest.Connect(t, server.Addr).AllKeys()
		if len(keys) == 0 || slices.ContainsFunc(keys, func(key string) bool { return f.log.State().Placement.Lookup([]byte(key)) != name }) {
			t.Errorf("node %s has %q", name, keys)
		}
	}
}

func TestAClientThatClosesItsHalfIsStillAnswered(t *testing.T) {
	c := newFleet(t).dial().send("SET a 1\nMGET a b")
	must.Get(0, c.Conn.(*net.TCPConn).CloseWrite())
	c.gets("OK", "[1 nil]").isClosed()
}

func TestHandshakesNeedNoNode(t *testing.T) {
	f := newFleet(t)
	f.dial().send("COMMAND COUNT\nCOMMAND INFO get\nCOMMAND DOCS get").gets("2…", "[[get 2 …", "[get [summary …")
	f.servers["a"].Kill()
	f.dial().await("[[get 2 ", "COMMAND INFO get")
	f.servers["b"].Kill()
	f.dial().send("HELLO 3 SETNAME app\nCLIENT SETINFO lib-name x\nSELECT 0\nCLIENT GETNAME\nINFO\nINFO persistence\nHELLO 4\nPING").
		gets("[server redis version 7.0.0 proto 3 id …", "OK", "OK", "app", "# Server\r\nredis_version:7.0.0…", "# Persistence\r\nloading:0\r\n", "NOPROTO …", "PONG")
}

func TestRefusalsAreClearAndRunNothing(t *testing.T) {
	f := newFleet(t)
	c := dial(t, f.proxy(server.World{}))
	c.send("RPUSH {a}l 1").gets("1")
	for command, want := range map[string]string{
		"RENAME {a}l b":                      "CROSSSLOT Keys in request don't hash to the same slot…",
		"MSETNX a 1 b 2":                     "CROSSSLOT …",
		"BLPOP a b 0":                        "CROSSSLOT …",
		"SORT {a}l STORE b":                  "CROSSSLOT …",
		"SORT {a}l BY w_* STORE a":           "CROSSSLOT …",
		"SORT {a}l GET {b}* STORE a":         "CROSSSLOT …",
		"SORT {a}l GET *{a} STORE a":         "CROSSSLOT …",
		"EVAL return(1) 2 a":                 "ERR syntax error: 'eval' must name a key…",
		"MSET a 1 __foreshard:marker 2":      "ERR names that begin with __foreshard: are Foreshard's own",
		"PUBLISH __foreshard:watcher x":      "ERR names that begin…",
		"CLIENT KILL TYPE normal":            "ERR unknown subcommand 'KILL' of CLIENT: the Foreshard proxy does not support it",
		"CLIENT REPLY OFF":                   "ERR unknown subcommand…",
		"CLIENT NONSENSE":                    "ERR unknown subcommand…",
		"MONITOR":                            "ERR unknown command 'MONITOR': the Foreshard proxy does not support it",
		"WAIT 1 0":                           "ERR unknown command…",
		"SWAPDB 0 1":                         "ERR unknown command…",
		"NONSENSE a":                         "ERR unknown command 'NONSENSE'",
		"object|encoding x a":                "ERR unknown command…",
		"SELECT 1":                           "ERR DB index is out of range: Foreshard supports database 0 only",
		"MOVE {a}l 1":                        "ERR DB index…",
		"COPY {a}l a DB 1":                   "ERR DB index…",
		"FLUSHALL":                           "NOPERM 'flushall' is for operators: the Foreshard proxy runs it only with --proxy-admin",
		"CONFIG SET maxmemory 1":             "NOPERM …",
		"MIGRATE 127.0.0.1 1 {a}l 0 1":       "NOPERM …",
		"CONFIG GET requirepass":             "[]",
		"AUTH secret":                        "ERR AUTH <password> called without any password…",
		`EVAL "redis.call('SET', 'a', 1)" 0`: "ERR a script that calls commands must name at least one key…",
	} {
		c.send("%s", command).gets(want)
	}
	c.send("KEYS *\nCONFIG GET maxmemory").gets("[{a}l]", "[maxmemory 0]")

	f.dial().send("*1\r\n$x\r\nSET a 1").gets("ERR Protocol error…").isClosed()
	f.dial().send("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET a 1").isClosed()
	c.send("EXISTS a").gets("0")
}

// The commands without keys that twemproxy 0.5, Codis 3 or Envoy passes on or answers.
const keylessOfPeers = `PING|QUIT|AUTH default x|SELECT 0|COMMAND|LOLWUT|ECHO x|INFO|ROLE|TIME|HELLO|PFSELFTEST|PUBSUB CHANNELS|PUBLISH c x|
	SUBSCRIBE c|UNSUBSCRIBE|SCRIPT EXISTS x|SCRIPT FLUSH|FLUSHALL|FLUSHDB|SLOWLOG GET|SLOWLOG LEN|SLOWLOG RESET|CONFIG GET port|CONFIG SET timeout 0|
	KEYS *|SCAN 0|RANDOMKEY|MULTI|UNWATCH`

func TestNoCommandOfTheServersOrOfOtherProxiesIsMissing(t *testing.T) {
	f := fleetOf(t, testenv.Valkey, "a", "b")
	for command := range strings.SplitSeq(keylessOfPeers, "|") {
		if err := f.dial().send("%s", strings.TrimSpace(command)).reply().Err(); err != nil {
			t.Errorf("%s: %v", command, err)
		}
	}
	c := f.dial()
	for spec := range command.All() {
		if words := strings.Split(spec.Name, "|"); spec.Keyed() {
			line := strings.Join(words, " ") + strings.Repeat(" x", max(spec.Arity, -spec.Arity)-len(words))
			if got := c.do("%s", line); strings.Contains(got, "does not support") || strings.Contains(got, "unknown command") {
				t.Errorf("%s: %s", line, got)
			}
		}
	}
}

func TestCommandsOfModulesAreLearnedFromTheNodes(t *testing.T) {
	// To the proxy, a command under another name is as new as a module's.
	f := fleetOf(t, func(t testing.TB, _ ...string) *testenv.Server {
		return testenv.Redis(t, "--rename-command", "SUNIONSTORE", "MY.UNION", "--rename-command", "BLPOP", "MY.WAIT", "--rename-command", "SWAPDB", "MY.SWAP",
			"--rename-command", "WATCH", "MY.WATCH")
	}, "a", "b")
	a, b := f.keyOn("a"), f.keyOn("b")
	f.dial().send("SADD %[1]s x\nSADD %[2]s y\nmy.union %[1]s2 %[1]s\nMY.UNION %[2]s2 %[2]s\nMY.UNION %[1]s %[2]s\nSMEMBERS %[2]s2\nMY.WAIT k 0\nMY.SWAP 0 1", a, b).
		gets("1", "1", "1", "1", "CROSSSLOT …", "[y]", "ERR unknown command 'MY.WAIT': the Foreshard…", "ERR unknown command 'MY.SWAP': the Foreshard…")
	f.dial().send("MY.WATCH k\n\"get\\x00\" k").gets("ERR unknown command 'MY.WATCH': the Foreshard…", "ERR unknown command…")
}

func TestLoggingIn(t *testing.T) {
	f := newFleet(t)
	addr := f.proxy(server.World{Rules: server.Rules{Password: "secret"}})
	dial(t, addr).send("SET a 1\nPING\nNONSENSE\nMULTI\nHELLO 3\nAUTH wrong\nAUTH other secret\nHELLO 3 AUTH default wrong\nAUTH secret\nGET a\nRESET\nGET a").
		gets("NOAUTH …", "NOAUTH …", "NOAUTH …", "NOAUTH …", "NOAUTH …", "WRONGPASS …", "WRONGPASS …", "WRONGPASS …", "OK", "nil", "RESET", "NOAUTH …")
	dial(t, addr).send("HELLO 3 AUTH default secret\nSET a %s", strings.Repeat("x", 20000)).gets("[server …", "OK")
	dial(t, addr).send("*2\r\n$4\r\nAUTH\r\n$20000").gets("ERR Protocol error: a command may have 16384 bytes at most").isClosed()

	named := f.proxy(server.World{Rules: server.Rules{Username: "app", Password: "secret"}})
	dial(t, named).send("AUTH secret\nAUTH app secret\nPING").gets("WRONGPASS …", "OK", "PONG")
}

// An eventLog has the events of each request as text.
type eventLog struct {
	mu       sync.Mutex
	requests []string
}

func (j *eventLog) Record(e events.Event) { j.RecordRequest([]events.Event{e}) }

func (j *eventLog) RecordRequest(request []events.Event) {
	var words []string
	for _, e := range request {
		words = append(words, e.Op.String(), string(e.Key))
		if e.HasSlot {
			words[len(words)-1] = fmt.Sprint("slot ", e.Slot)
		}
	}
	j.note(strings.Join(words, " "))
}

func (j *eventLog) note(text string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.requests = append(j.requests, text)
}

func (j *eventLog) holds(t *testing.T, want ...string) {
	t.Helper()
	j.mu.Lock()
	defer j.mu.Unlock()
	if !slices.Equal(j.requests, want) {
		t.Errorf("got %q, want %q", j.requests, want)
	}
}

func TestAccessesBecomeEvents(t *testing.T) {
	var j eventLog
	addr := newFleet(t).proxy(server.World{Events: &j})
	exchange(t, addr, "PING\nSET a 1\nMGET a b\nCOPY a {a}2\nDEL a\nMULTI\nINCR a\nGET {a}2\nEXEC\nMULTI\nINCR b\nDISCARD\nBLPOP q 0.01\nRENAME a b")
	redistest.Connect(t, addr).Must("GET", "{user:1}"+strings.Repeat("x", events.MaxKeyBytes))
	j.holds(t, "write a", "read a read b", "read a write {a}2", "delete a", "write a read {a}2", "write q", "read slot 13937")
}
