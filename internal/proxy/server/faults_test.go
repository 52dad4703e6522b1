package server_test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestAWriteWhoseAnswerIsLostIsNotSentAgain(t *testing.T) {
	f := newFleet(t)
	key, node := f.keyOn("a"), f.dialNode("a")
	// The script writes, and then never ends, so that its answer cannot come.
	node.send("CONFIG SET busy-reply-threshold 1").gets("OK")
	c := f.dial().send(`EVAL "redis.call('INCR', KEYS[1]) while true do end" 1 %s`, key)
	node.await("BUSY", "PING")
	f.servers["a"].Restart()
	c.gets("ERR the command may or may not have run…").send("INCR %s", key).gets("1")
}

func TestADeadNodeFailsOnlyItsOwnKeys(t *testing.T) {
	f := newFleet(t)
	f.servers["a"].Kill()
	const unsent, unknown = "TRYAGAIN the command did not run: node a…", "ERR the command may or may not have run…"
	f.dial().send("INCR %[1]s\nINCR %[2]s\nMSET %[1]s 1 %[2]s 5\nMSET %[2]s 7 %[1]s 1\nGET %[2]s\nMGET %[2]s %[1]s\nBLPOP %[1]s 0\nDBSIZE\n"+
		"WATCH %[1]s\nMULTI\nINCR %[1]s\nEXEC\nMULTI\nINCR %[1]s\nEXEC", f.keyOn("a"), f.keyOn("b")).
		gets("ERR "+unsent, "1", unsent, unknown, "7", unsent, unsent, unsent, unsent, "OK", "QUEUED", "nil", "OK", "QUEUED", unsent)
}

func TestAWriteThatOneNodeRefusesIsNotSaidToHaveFailedWhole(t *testing.T) {
	f := newFleet(t)
	f.dialNode("b").send("CONFIG SET min-replicas-to-write 1").gets("OK")
	f.dial().send("PING\nMSET %[1]s new %[2]s new\nGET %[1]s\nMSET %[2]s new", f.keyOn("a"), f.keyOn("b")).
		gets("PONG", "ERR the command may or may not have run: a part of it failed: NOREPLICAS…", "new", "NOREPLICAS…")
}

func TestGoRedisDoesNotRepeatAPipelineForOneNodesSake(t *testing.T) {
	f := fleetOf(t, testenv.Redis, "a", "b", "c")
	f.servers["a"].Kill()
	f.dialNode("b").send("CONFIG SET min-replicas-to-write 1").gets("OK")
	client := redis.NewClient(&redis.Options{Addr: f.addr, ReadTimeout: testenv.WaitTimeout})
	defer client.Close()
	for node, code := range map[string]string{"a": "TRYAGAIN", "b": "NOREPLICAS"} {
		batch := client.Pipeline()
		failing, counting := batch.Incr(t.Context(), f.keyOn(node)), batch.Incr(t.Context(), f.keyOn("c")+node)
		if _, err := batch.Exec(t.Context()); !redis.HasErrorPrefix(failing.Err(), code) || counting.Val() != 1 {
			t.Errorf("after %v the counter is %d", err, counting.Val())
		}
	}
}

// A proxy that gave a silent node's keys to another would serve the old values when the node is back.
func TestASilentNodeKeepsItsSlots(t *testing.T) {
	f := fleetOf(t, redistest.Durable, "a", "b")
	addr := f.proxy(server.World{Nodes: must.Get(redisstore.Config{Timeout: time.Second}.Dialer())})
	silent, well := f.keyOn("a"), f.keyOn("b")
	c := dial(t, addr)
	c.await("OK", "SET "+silent+" old")

	f.servers["a"].Signal(syscall.SIGSTOP)
	// What came before is answered meanwhile, and so are other clients.
	c.send("INCR %[1]s\nGET %[2]s\nINCR %[1]s", well, silent).gets("1")
	dial(t, addr).send("SET %sx 1", well).gets("OK")
	c.gets("ERR the command may or may not have run…", "2")
	// Only the first attempt to connect is waited for.
	c.send("%s", strings.Repeat("SET "+silent+" new\n", 1000))
	for range 1000 {
		if got := show(c.reply()); !strings.Contains(got, "TRYAGAIN the command did not run") {
			t.Fatal(got)
		}
	}
	f.dialNode("b").send("EXISTS %s", silent).gets("0")

	f.servers["a"].Signal(syscall.SIGCONT)
	c.await("old", "GET "+silent)
}

func TestLimits(t *testing.T) {
	f := newFleet(t)
	value := redistest.Value(0, 50000)
	addr := f.proxy(server.World{Rules: server.Rules{MaxCommandBytes: 60000, MaxUnreadBytes: 1 << 20}})
	c := dial(t, addr).send("SET big %s", value).gets("OK")

	t.Run("a command", func(t *testing.T) {
		dial(t, addr).send("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$60000").gets("ERR Protocol error: a command may have 60000 bytes at most").isClosed()
	})
	t.Run("a transaction", func(t *testing.T) {
		dial(t, addr).send("MULTI\nSET k %[1]s\nSET k %[1]s\nEXEC\nEXISTS k", value).gets("OK", "QUEUED", "ERR a transaction may have 60000 bytes…", "EXECABORT …", "0")
	})
	t.Run("a client that does not read", func(t *testing.T) {
		deaf := dial(t, addr).send("%s", strings.Repeat("GET big\n", 600))
		c.await("connected_clients:1\r", "INFO clients")
		deaf.isClosed()
	})
	t.Run("a subscriber that does not read", func(t *testing.T) {
		dial(t, addr).send("SUBSCRIBE news").gets("[subscribe news 1]")
		quick := dial(t, addr).send("SUBSCRIBE news").gets("[subscribe news 1]")
		testenv.Eventually(t, func() error {
			var receivers string
			for range 20 {
				receivers = c.do("PUBLISH news %s", value)
				quick.gets("[message news …")
			}
			if receivers != "1" {
				return fmt.Errorf("%s receivers", receivers)
			}
			return nil
		})
	})
	t.Run("subscriptions", func(t *testing.T) {
		command := []string{"SUBSCRIBE"}
		for i := range 1<<16 + 1 {
			command = append(command, fmt.Sprint(i))
		}
		dial(t, f.addr).send("%sGET k", resp.AppendCommand(nil, command...)).gets("ERR a client may have 65536 subscriptions at most", "nil")
	})
	t.Run("scripts", func(t *testing.T) {
		const count = 4200
		c, first, second := dial(t, addr), f.keyOn("a"), f.keyOn("b")
		forgotten := 0
		for _, command := range []string{"EVAL return(%[1]d) 1 " + first, "EVALSHA %[2]s 1 " + second} {
			for i := range count {
				c.send(command, i, digest(fmt.Sprintf("return(%d)", i)))
			}
			for range count {
				if c.reply().Err() != nil {
					forgotten++
				}
			}
		}
		if forgotten != count-4096 {
			t.Errorf("%d scripts are forgotten", forgotten)
		}
	})
	t.Run("clients", func(t *testing.T) {
		addr := f.proxy(server.World{Rules: server.Rules{MaxClients: 1}})
		first := dial(t, addr).send("PING").gets("PONG")
		dial(t, addr).gets("ERR max number of clients reached").isClosed()
		first.Close()
		testenv.Eventually(t, func() error { return dial(t, addr).send("PING").reply().Err() })
	})
}

func TestAClientThatDoesNotReadHoldsUpNoOther(t *testing.T) {
	f := newFleet(t)
	large := redistest.Value(0, 3<<20)
	c := f.dial().send("%s", resp.AppendCommand(nil, "SET", "big", large)).gets("OK")
	// Far more than the sockets hold, and then a write that shows how far the proxy has come.
	late := f.dial().send("%sSET {big}done yes", strings.Repeat("GET big\n", 10))
	c.await("yes", "GET {big}done")
	for range 10 {
		late.gets(large)
	}
	late.gets("OK")
}
