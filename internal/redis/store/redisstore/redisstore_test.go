package redisstore

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/storetest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var (
	unhurried = &dialer{timeout: testenv.WaitTimeout}
	token     = store.Token{Name: "move", Value: "1"}
)

func TestContract(t *testing.T) {
	contract := func(t *testing.T, start redistest.Starter) {
		storetest.Run(t, func(t *testing.T) storetest.Node {
			server := start(t)
			flush := func() { redistest.Connect(t, server.Addr).Must("FLUSHALL") }
			return storetest.Node{Dialer: unhurried, Addr: server.Addr, Flush: flush, Restart: server.Restart}
		})
	}
	redistest.EachServer(t, contract)
	t.Run("redis8 with modules", func(t *testing.T) { contract(t, withModules) })
}

func open(t *testing.T, server *testenv.Server) (store.Store, redistest.Client) {
	conn := must.Get(unhurried.Open(t.Context(), server.Addr))
	t.Cleanup(func() { conn.Close() })
	if err := conn.Grant(t.Context(), token); err != nil {
		t.Fatal(err)
	}
	return conn, redistest.Connect(t, server.Addr)
}

func read(t *testing.T, conn store.Store, keys ...string) []store.Entry {
	return must.Get(conn.Read(t.Context(), token, keys, 1<<20, 1<<20))
}

func TestChecksumsGoByContent(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		conn, client := open(t, start(t))
		sum := func(key string) uint64 { return must.Get(conn.Checksum(t.Context(), key)) }
		for kind, c := range map[string]struct{ one, same, change string }{
			"set":  {"SADD K a b c", "SADD K c b a " + strings.Repeat("x", 99) + "\nSREM K " + strings.Repeat("x", 99), "SADD K d"},
			"hash": {"HSET K a 1 b 2", "HSET K b 2 a 1", "HSET K a 2 b 1"},
			"zset": {"ZADD K 0.1 a 0 b", "ZADD K 0.1 a -0 b 1 " + strings.Repeat("x", 99) + "\nZPOPMAX K", "ZADD K 0.2 a"},
			"list": {"RPUSH K a b", "RPUSH K a b " + strings.Repeat("x", 9000) + "\nRPOP K", "LMOVE K K LEFT RIGHT"},
		} {
			one, same := kind+"1", kind+"2"
			client.Script(strings.ReplaceAll(c.one, " K", " "+one) + "\n" + strings.ReplaceAll(c.same, " K", " "+same))
			if entries := read(t, conn, one, same); kind == "hash" && slices.Equal(entries[0].Dump, entries[1].Dump) {
				t.Error("the two hashes dump alike, so they show nothing")
			}
			if sum(one) != sum(same) {
				t.Errorf("equal values of type %s have different checksums", kind)
			}
			client.Script(strings.ReplaceAll(c.change, " K", " "+same))
			if sum(one) == sum(same) {
				t.Errorf("%s does not change the checksum", c.change)
			}
		}

		client.Script("XADD s 1-1 f v\nXADD s 2-1 f v")
		for _, change := range []string{
			"XGROUP CREATE s g 0", "XGROUP CREATECONSUMER s g c", "XREADGROUP GROUP g c STREAMS s >",
			"XCLAIM s g d 0 1-1", "XACK s g 2-1", "XGROUP SETID s g 1-1", "XSETID s 9-9",
		} {
			before := sum("s")
			client.Script(change)
			if sum("s") == before {
				t.Errorf("%s does not change the checksum", change)
			}
			copied := read(t, conn, "s")
			copied[0].Key = "copy"
			if err := conn.Write(t.Context(), token, copied); err != nil || sum("copy") != sum("s") {
				t.Errorf("after %s a copy has another checksum (%v)", change, err)
			}
		}
	})
}

// The freeze copies quiet keys again, and trusts the watcher for all others.
func TestEveryChangeIsAnnouncedOrQuiet(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		server := start(t)
		conn, client := open(t, server)
		watcher := must.Get(unhurried.Watch(t.Context(), server.Addr, func(string) bool { return true }))
		defer watcher.Close()
		unannounced := 0
		for i, command := range []string{
			"SET k 1", "INCR k", "SETBIT k 9 1", "EXPIRE k 1000", "GETEX k PX 99999", "PERSIST k", "GETDEL k",
			"HSET k a 1", "HINCRBY k a 1", "HDEL k a", "RPUSH k a b", "LSET k 0 c", "LTRIM k 1 0",
			"SADD k a b", "SPOP k 9", "ZADD k 1 a", "ZINCRBY k 1 a", "RENAME k j", "RENAME j k", "UNLINK k",
			"PFADD k a", "PFCOUNT k", "DEL k",
			"XGROUP CREATE k g $ MKSTREAM", "XADD k 1-1 f v", "XREADGROUP GROUP g c STREAMS k >", "XCLAIM k g d 0 1-1",
			"XACK k g 1-1", "XSETID k 5-5", "XGROUP DESTROY k g",
		} {
			wasQuiet := read(t, conn, "k")[0].ChangesUnannounced
			client.Script(command)
			if err := errors.Join(conn.Signal(t.Context(), token, fmt.Sprint(i)), watcher.Await(t.Context(), fmt.Sprint(i))); err != nil {
				t.Fatal(err)
			}
			if !slices.Contains(must.Get(watcher.Take()), "k") {
				unannounced++
				if !wasQuiet {
					t.Errorf("%s changed a key without a word, and it was not known as quiet", command)
				}
			}
		}
		t.Logf("%d commands were not announced", unannounced)
	})
}

func TestAKeyInItsLastMillisecondDoesNotBecomeImmortal(t *testing.T) {
	conn, client := open(t, testenv.Redis(t))
	caught := 0
	testenv.Eventually(t, func() error {
		client.Must("SET", "k", "v", "PX", "2")
		for entry := read(t, conn, "k")[0]; entry.Dump != nil; entry = read(t, conn, "k")[0] {
			caught++
			if entry.ExpiresAt == 0 {
				t.Fatal("an expiring key reads as lasting")
			}
		}
		if caught < 50 {
			return fmt.Errorf("the key was read only %d times before it expired", caught)
		}
		return nil
	})
	client.Must("SET", "k", "v", "PXAT", int64(1<<63-1))
	if got := read(t, conn, "k")[0].ExpiresAt; got != 1<<53 {
		t.Errorf("the farthest expiry reads as %d", got)
	}
}

func TestAnIdleWatcherKeepsReading(t *testing.T) {
	server := testenv.Redis(t)
	conn, client := open(t, server)
	watcher := must.Get(unhurried.Watch(t.Context(), server.Addr, func(string) bool { return true }))
	defer watcher.Close()
	// Far more than the sockets hold, and nobody takes the changes.
	const keys = 20000
	client.Fill(strings.Repeat("k", 1000), keys, 1)
	testenv.Eventually(t, func() error {
		for line := range strings.Lines(client.Must("CLIENT", "LIST")) {
			if clientField(line, "name") == "foreshard-watcher" && clientField(line, "omem") == "0" {
				return nil
			}
		}
		return errors.New("the node is buffering for the watcher")
	})
	if err := errors.Join(conn.Signal(t.Context(), token, "end"), watcher.Await(t.Context(), "end")); err != nil {
		t.Fatal(err)
	}
	if got := len(must.Get(watcher.Take())); got != keys {
		t.Errorf("%d changes, want %d", got, keys)
	}
}

func TestFencesAndDeletionsWorkOnAFullNode(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		conn, client := open(t, start(t))
		client.Script("SET k v\nCONFIG SET maxmemory 1\nSCRIPT FLUSH")
		entry, ctx := read(t, conn, "k"), t.Context()
		if err := conn.Write(ctx, token, entry); !errors.Is(err, store.ErrFull) {
			t.Errorf("a write: %v", err)
		}
		_, markerErr := conn.SwapMarker(ctx, "", "marker")
		_, probeErr := conn.Probe(ctx)
		err := errors.Join(markerErr, probeErr, conn.Grant(ctx, token), conn.Signal(ctx, token, "x"),
			conn.Write(ctx, token, []store.Entry{{Key: "k"}}), conn.Revoke(ctx, token))
		if left := client.AllKeys(); err != nil || len(left) > 0 {
			t.Errorf("%v; the node has %q", err, left)
		}
	})
}

type results chan error

func (r results) Receive(_ []byte, err error) { r <- err }

func TestASilentNodeIsGivenUp(t *testing.T) {
	server, hasty := testenv.Redis(t), &dialer{timeout: 50 * time.Millisecond}
	piped, _, err := unhurried.Pipe(t.Context(), server.Addr, store.RESP2, "router")
	if err != nil {
		t.Fatal(err)
	}
	p := piped.(*pipe)
	redistest.Connect(t, server.Addr).Must("CLIENT", "PAUSE", 1000000, "ALL")
	go func() { p.fail(p.watchTimeout(hasty.timeout)) }()
	got := make(results, 1)
	if err := p.Send(resp.AppendCommand(nil, "INCR", "n"), got); err != nil {
		t.Fatal(err)
	}
	if err := <-got; err == nil || !strings.Contains(err.Error(), "no answer in") {
		t.Errorf("the pipe ended with %v", err)
	}
	if _, err := hasty.Open(t.Context(), server.Addr); err == nil || !strings.Contains(err.Error(), server.Addr) {
		t.Errorf("connecting ended with %v", err)
	}
}

func TestLoginErrorsKeepThePassword(t *testing.T) {
	const secret = "hunter2"
	for want, c := range map[string]struct {
		addr     string
		password string
	}{
		"refuses the login":    {testenv.Redis(t, "--rename-command", "AUTH", "").Addr, secret},
		"--redis-password":     {testenv.Redis(t, "--requirepass", "other").Addr, secret},
		"wants a password":     {testenv.Redis(t, "--requirepass", secret).Addr, ""},
		"connection refused":   {testenv.FreeAddr(t), secret},
		"Protocol error: unex": {notRedis(t), secret},
	} {
		_, err := NewDialer("", c.password, nil).Open(t.Context(), c.addr)
		if text := fmt.Sprint(err); !strings.Contains(text, want) || !strings.Contains(text, c.addr) || strings.Contains(text, secret) {
			t.Errorf("got %q, want %q", text, want)
		}
	}
}

func notRedis(t *testing.T) string {
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		if conn, err := listener.Accept(); err == nil {
			fmt.Fprint(conn, "HTTP/1.1 400 Bad Request\r\n")
			<-t.Context().Done()
			conn.Close()
		}
	}()
	return listener.Addr().String()
}
