package proxy_test

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/resp"
	"github.com/foreshard/foreshard/internal/store/redisstore"
	"github.com/foreshard/foreshard/internal/testenv"
	"github.com/foreshard/foreshard/internal/testenv/redistest"
	"github.com/foreshard/foreshard/pkg/events"
)

type fleet struct {
	*testing.T
	log     *controltest.Log
	servers map[string]*testenv.Server
	addr    string
	client  redistest.Client

	mu       sync.Mutex
	requests []string
}

func newFleet(t *testing.T) *fleet {
	f := &fleet{T: t, servers: map[string]*testenv.Server{"a": testenv.Redis(t), "b": testenv.Redis(t)}}
	f.log = controltest.NewLog(t, control.Node{Name: "a", Addr: f.servers["a"].Addr}, control.Node{Name: "b", Addr: f.servers["b"].Addr})
	nodes, _ := redisstore.Config{Timeout: testenv.Patience}.Dialer()
	f.addr = redistest.Proxy(t, proxy.World{Control: f.log, Nodes: nodes, Events: f})
	f.client = redistest.Connect(t, f.addr)
	return f
}

func (f *fleet) Record(e events.Event) { f.RecordRequest([]events.Event{e}) }

func (f *fleet) RecordRequest(request []events.Event) {
	f.mu.Lock()
	defer f.mu.Unlock()
	text := request[0].Op.String()
	for _, e := range request {
		if text += " " + string(e.Key); e.HasSlot {
			text += fmt.Sprint("slot ", e.Slot)
		}
	}
	f.requests = append(f.requests, text)
}

// keyOn returns a key that the node owns.
func (f *fleet) keyOn(node string) string {
	for i := 0; ; i++ {
		if key := fmt.Sprint("k", i); f.log.State().Placement.Lookup([]byte(key)) == node {
			return key
		}
	}
}

// converse sends inline commands in one write, and returns all that comes back before the connection closes.
func converse(t *testing.T, addr, commands string) string {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	go fmt.Fprint(conn, commands+"\nQUIT\n")
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	replies, _ := io.ReadAll(conn) // a close with input unread may come as a reset
	return string(replies)
}

func TestAPipelineIsAnsweredAsOneRedisWould(t *testing.T) {
	f, plain := newFleet(t), testenv.Redis(t)
	var commands strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&commands, "INCR n%d\nMSET a%[2]d 1 b%[2]d 2 {a%[2]d}c 3 a%[2]d 4\nRPUSH list%[2]d x\n", i%7, i%50)
		fmt.Fprintf(&commands, "MGET a%[1]d none list%[1]d b%[1]d {a%[1]d}c a%[1]d\nEXISTS a%[1]d b%[1]d a%[1]d\nDEL a%d b%[2]d list%[2]d\n", i%50, i%13)
		if i%1000 == 500 {
			commands.WriteString("GET list1\nMSET a 1 b\nMGET\nGET\nPING\nPING hello\nECHO x\nSELECT 0\nRENAME {t}a {t}b\nEVAL return(1) 1 k\n")
		}
	}
	if got, want := converse(t, f.addr, commands.String()), converse(t, plain.Addr, commands.String()); got != want || len(want) < 100000 {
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

func TestGoRedisWorksInItsDefaultSettings(t *testing.T) {
	f := newFleet(t)
	client := redis.NewClient(&redis.Options{Addr: f.addr, ClientName: "app"})
	defer client.Close()
	client.HSet(t.Context(), "h", "f", "v")
	hash, _ := client.Do(t.Context(), "HGETALL", "h").Result()
	values := client.MGet(t.Context(), f.keyOn("a"), f.keyOn("b")).Val()
	if got := fmt.Sprint(hash, values, client.ClientGetName(t.Context()).Val()); got != "map[f:v] [<nil> <nil>]app" {
		t.Errorf("over RESP3: %s", got)
	}

	script := redis.NewScript("return KEYS[1]")
	if err := script.EvalSha(t.Context(), client, []string{"k"}).Err(); !redis.HasErrorPrefix(err, "NOSCRIPT") {
		t.Errorf("an unknown script: %v", err)
	}
	script.Eval(t.Context(), client, []string{f.keyOn("a")})
	onOne := script.Exists(t.Context(), client).Val()
	script.Load(t.Context(), client)
	if onAll := script.Exists(t.Context(), client).Val(); onOne[0] || !onAll[0] || len(client.Command(t.Context()).Val()) == 0 {
		t.Errorf("the script exists on one node: %v, and on all: %v", onOne, onAll)
	}
}

func TestRefusalsAreClearAndRunNothing(t *testing.T) {
	f := newFleet(t)
	for commands, want := range map[string]string{
		"RENAME a b\nPING":                   "-CROSSSLOT Keys in request don't hash to the same slot\r\n+PONG",
		"BLPOP a 0\nPING":                    "-ERR unknown command 'BLPOP': the Foreshard proxy does not support it\r\n+PONG",
		"XREAD BLOCK 0 STREAMS a $":          "BLOCK is not supported",
		"EVAL return(1) 0":                   "must name at least one key",
		"MSET a 1 __foreshard:marker 2":      "are Foreshard's own",
		"CLIENT KILL TYPE normal":            "unknown command 'CLIENT KILL'",
		"MULTI\nSET a 1\nEXEC\nPING":         "within one slot\r\n+PONG",
		"SELECT 1\nPING":                     "supports database 0 only\r\n+PONG",
		"HELLO 4":                            "-NOPROTO",
		"AUTH secret":                        "has no password",
		"*1\r\n$x\r\nSET a 1":                "-ERR Protocol error",
		strings.Repeat("X", 40) + " a\nPING": "does not support it\r\n+PONG",
	} {
		if got := converse(t, f.addr, commands); !strings.Contains(got, want) {
			t.Errorf("%q is answered %q, want %q", commands, got, want)
		}
	}
	if got := f.client.Must("EXISTS", "a"); got != "0" {
		t.Error("a refused command has run")
	}
}

func TestAccessesBecomeEvents(t *testing.T) {
	f := newFleet(t)
	f.client.Script("PING\nSET a 1\nMGET a b\nDEL a\nGET {user:1}" + strings.Repeat("x", events.MaxKeyBytes))
	f.mu.Lock()
	defer f.mu.Unlock()
	if want := []string{"write a", "read a b", "delete a", "read slot 13937"}; !slices.Equal(f.requests, want) {
		t.Errorf("got %q, want %q", f.requests, want)
	}
}

func TestAWriteWhoseAnswerIsLostIsNotSentAgain(t *testing.T) {
	f := newFleet(t)
	key, node := f.keyOn("a"), redistest.Connect(t, f.servers["a"].Addr)
	// The script writes, and then never ends, so that its answer cannot come.
	node.Must("CONFIG", "SET", "busy-reply-threshold", 1)
	failed := make(chan error)
	go func() {
		failed <- f.client.Eval(t.Context(), "redis.call('INCR', KEYS[1]) while true do end", []string{key}).Err()
	}()
	testenv.Eventually(t, func() error {
		if err := node.Ping(t.Context()).Err(); !redis.HasErrorPrefix(err, "BUSY") {
			return fmt.Errorf("the script is not running: %w", err)
		}
		return nil
	})
	f.servers["a"].Restart()
	if err := <-failed; !redis.HasErrorPrefix(err, "the command may or may not have run") {
		t.Errorf("the client is told %v", err)
	}
	if got := f.client.Must("INCR", key); got != "1" {
		t.Errorf("on the new connection the counter is %s", got)
	}
}

func TestADeadNodeFailsOnlyItsOwnKeys(t *testing.T) {
	f := newFleet(t)
	f.servers["a"].Kill()
	dead, alive := f.keyOn("a"), f.keyOn("b")
	got := converse(t, f.addr, fmt.Sprintf("INCR %[1]s\nINCR %[2]s\nMSET %[1]s 1 %[2]s 5\nMSET %[2]s 7 %[1]s 1\nGET %[2]s", dead, alive))
	replies := strings.Split(got, "\r\n")
	for i, want := range []string{"-TRYAGAIN the command did not run: node a", ":1", "-TRYAGAIN", "-ERR the command may or may not have run", "$1", "7"} {
		if !strings.HasPrefix(replies[i], want) {
			t.Errorf("reply %d is %q, want %q", i, replies[i], want)
		}
	}
}

func TestAClientThatDoesNotReadHoldsUpNoOther(t *testing.T) {
	f := newFleet(t)
	f.client.Must("SET", "big", redistest.Value(0, 100000))
	deaf, err := net.Dial("tcp", f.addr)
	if err != nil {
		t.Fatal(err)
	}
	defer deaf.Close()
	// Far more than the sockets hold, and then a write that shows how far the proxy has come.
	fmt.Fprint(deaf, strings.Repeat("GET big\n", 300), string(resp.AppendCommand(nil, "SET", "{big}done", "1")))
	testenv.Eventually(t, func() error { return f.client.Get(t.Context(), "{big}done").Err() })
}
