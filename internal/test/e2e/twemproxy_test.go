package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/twemproxy"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const poolPassword, poolDatabase = "pool-secret", 3

// observer names the connections with which a test looks at the nodes, so that they hold up no move.
const observer = store.ClientPrefix + "-test"

// A plainConn sends nothing but its commands, as a client of twemproxy must.
type plainConn struct {
	net.Conn
	in *resp.Reader
}

func dialPool(addr string) (*plainConn, error) {
	network := "tcp"
	if strings.HasPrefix(addr, "/") {
		network = "unix"
	}
	conn, err := net.Dial(network, addr)
	if err != nil {
		return nil, err
	}
	c := &plainConn{conn, resp.NewReader(conn)}
	return c, c.expect("OK", "AUTH", poolPassword)
}

// expect takes a number as its digits, and a null as "".
func (c *plainConn) expect(want string, args ...string) error {
	_, err := c.Write(resp.AppendCommand(nil, args...))
	if err = errors.Join(err, c.SetReadDeadline(time.Now().Add(2*testenv.WaitTimeout))); err != nil {
		return err
	}
	reply, err := c.in.Reply()
	if value := resp.Value(reply); err != nil || value.Err() != nil || value.Text() != want && string(reply) != ":"+want+"\r\n" {
		return fmt.Errorf("%q on %s: got %q (%v), want %q", args, c.RemoteAddr(), reply, err, want) //nolint:errorlint // it may be nil
	}
	return nil
}

// A counterClient is the only writer of its keys, so it knows every reply beforehand.
type counterClient struct {
	prefix string
	counts [80]int
	// addr is where it is told to connect, and rounds counts its passes over its keys there.
	addr   atomic.Pointer[string]
	rounds atomic.Int64
}

func (c *counterClient) key(n int) string {
	return fmt.Sprintf("%s%d:é\xff%s", c.prefix, n, strings.Repeat(fmt.Sprint("$", n/8, "$"), n%2))
}

func (c *counterClient) round(addr string, number int) error {
	conn, err := dialPool(addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	for n := 0; n < len(c.counts) && err == nil; n++ {
		c.counts[n]++
		err = conn.expect(fmt.Sprint(c.counts[n]), "INCR", c.key(n))
		if err == nil && (n+number)%40 == 0 {
			c.counts[n], err = 0, conn.expect("1", "DEL", c.key(n))
		}
	}
	return err
}

type counterClients struct {
	t       *testing.T
	clients []*counterClient
	stop    func()
}

func startCounterClients(t *testing.T, addr string, prefixes ...string) *counterClients {
	var running sync.WaitGroup
	stopped := make(chan struct{})
	all := &counterClients{t: t, stop: sync.OnceFunc(func() {
		close(stopped)
		running.Wait()
	})}
	t.Cleanup(all.stop)
	for _, prefix := range prefixes {
		c := &counterClient{prefix: prefix}
		c.addr.Store(&addr)
		all.clients = append(all.clients, c)
		running.Go(func() {
			for pace := time.Tick(100 * time.Millisecond); ; c.rounds.Add(1) {
				select {
				case <-stopped:
					return
				case <-pace:
				}
				if err := c.round(*c.addr.Load(), int(c.rounds.Load())); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	return all
}

// switchTo gives the clients the addresses in turn, and returns once each has used all its keys there.
func (all *counterClients) switchTo(addrs ...string) {
	for i, c := range all.clients {
		c.addr.Store(&addrs[i%len(addrs)])
		before := c.rounds.Load()
		testenv.Eventually(all.t, func() error {
			if all.t.Failed() {
				all.t.FailNow()
			}
			if c.rounds.Load() < before+2 {
				return errors.New("the client has not come round")
			}
			return nil
		})
	}
}

// check stops the clients, and reads all their keys.
func (all *counterClients) check(addr string) {
	all.stop()
	conn := must.Get(dialPool(addr))
	defer conn.Close()
	for _, c := range all.clients {
		for n, count := range c.counts {
			if err := conn.expect(strings.TrimPrefix(fmt.Sprint(count), "0"), "GET", c.key(n)); err != nil {
				all.t.Fatal(err)
			}
		}
	}
}

type pool struct {
	nodes        []node
	file, listen string
	// locked servers want the password. twemproxy then fails to select redis_db.
	locked bool
}

func (p pool) startNode(t *testing.T, name string) node {
	args, database := []string{}, poolDatabase
	if p.locked {
		args, database = []string{"--requirepass", poolPassword}, 0
	}
	server := testenv.Redis(t, args...)
	return node{server, name, redistest.ConnectWith(t, &redis.Options{Addr: server.Addr, Username: "default", Password: poolPassword, DB: database, ClientName: observer})}
}

func startPool(t *testing.T, locked bool) pool {
	dir := must.Get(os.MkdirTemp("", "pool")) // short, as a socket's path must be
	t.Cleanup(func() { os.RemoveAll(dir) })
	p := pool{file: filepath.Join(dir, "nutcracker.yml"), listen: filepath.Join(dir, "pool.sock"), locked: locked}
	config := fmt.Sprintf("main:\n  listen: %s 0660\n  redis: true\n  redis_auth: %s\n  redis_db: %d\n  hash_tag: \"$$\"\n  backlog: 64\n  servers:\n", p.listen, poolPassword, poolDatabase)
	for i, name := range []string{"a", "b", "c"} {
		p.nodes = append(p.nodes, p.startNode(t, name))
		config += fmt.Sprintf("   - %s:%d %s\n", p.nodes[i].Addr, 1+i, name)
	}
	must.Get(0, os.WriteFile(p.file, []byte(config), 0o600))
	return p
}

func (p pool) startTwemproxy(t *testing.T) *testenv.Process {
	process := testenv.Start(t, testenv.Program(t, "twemproxy"), "-c", p.file, "-o", "/dev/stderr", "-a", "127.0.0.1", "-s", fmt.Sprint(testenv.FreePort(t)))
	testenv.Eventually(t, func() error {
		conn, err := dialPool(p.listen)
		if err == nil {
			conn.Close()
		}
		return err
	})
	return process
}

// inOtherDatabase sets a key in database 7, and keeps its client busy until the test ends.
func inOtherDatabase(t *testing.T, n node) redistest.Client {
	other := redistest.ConnectWith(t, &redis.Options{Addr: n.Addr, Username: "default", Password: poolPassword, DB: 7})
	other.Must("SET", "theirs", "1")
	go other.BLPop(t.Context(), 0, "their-queue")
	return other
}

func TestTwemproxyIsReplacedAndComesBack(t *testing.T) {
	if testing.Short() {
		t.Skip("a long story")
	}
	for name, locked := range map[string]bool{"servers with a password": true, "redis_db": false} {
		t.Run(name, func(t *testing.T) { replaceTwemproxy(t, startPool(t, locked)) })
	}
}

func replaceTwemproxy(t *testing.T, p pool) {
	nutcracker, other := p.startTwemproxy(t), inOtherDatabase(t, p.nodes[0])
	// Each node has every one of these keys, as after ejections, and twemproxy sees one of the three.
	const oldKeys = 200
	through := must.Get(dialPool(p.listen))
	for n := range oldKeys {
		for _, node := range p.nodes {
			node.client.Must("SET", fmt.Sprint("old:", n), "stale")
		}
		must.Get(0, through.expect("1", "DEL", fmt.Sprint("old:", n)))
	}
	clients := startCounterClients(t, p.listen, "w", "x", "y", "z")
	clients.switchTo(p.listen)

	// Both proxies serve.
	dataDir, ours := t.TempDir(), testenv.FreeAddr(t)
	fails(t, "foreshard run --twemproxy "+p.file, "is taken", "--proxy")
	d := start(t, "foreshard run --shadow 50ms --grace 50ms --twemproxy "+p.file, "--proxy", ours, "--data-dir", dataDir).awaitReady()
	if log := d.Output(); !containsAll(log, []string{"backlog: 64", "somaxconn", "stale="}) || strings.Contains(log, poolPassword) {
		t.Errorf("the log names no setting, or no stale keys, or has the password:\n%s", log)
	}
	if strings.Contains(d.Output(), "redis_db: 3") != p.locked {
		t.Errorf("the log is wrong about redis_db:\n%s", d.Output())
	}
	clients.switchTo(ours, p.listen)
	clients.switchTo(p.listen, ours)

	// A move waits for twemproxy, which doctor names.
	d.says("move --slots 0-1999 --to c")
	testenv.Eventually(t, func() error {
		if moves := d.status().Moves; len(moves) != 1 || moves[0].Phase != "planned" || !strings.Contains(moves[0].Trouble, "bypasses") {
			return fmt.Errorf("the moves are %+v", moves)
		}
		return nil
	})
	bypasser := regexp.MustCompile(` addr=(\S+) .* name= .* cmd=(incr|del) `).FindStringSubmatch(must.Get(p.nodes[0].client.ClientList(t.Context()).Result()))
	if report, _, _ := run(t, "", "foreshard doctor --twemproxy "+p.file+" --server "+d.http); !strings.Contains(report, bypasser[1]) {
		t.Errorf("doctor does not name %s:\n%s", bypasser[1], report)
	}

	// The pool is resharded.
	clients.switchTo(ours)
	nutcracker.Kill()
	testenv.Eventually(t, func() error {
		if status := d.status(); len(status.Moves) > 0 || !status.Nodes[2].Ranges.Contains(0) {
			return fmt.Errorf("the moves are %+v", status.Moves)
		}
		return nil
	})
	added := p.startNode(t, "d")
	d.says("node add --wait d=" + added.Addr + "/weight=3")
	if len(added.client.AllKeys()) < 20 {
		t.Errorf("the new node has only %q", added.client.AllKeys())
	}
	through = must.Get(dialPool(ours))
	must.Get(0, errors.Join(through.expect("OK", "MULTI"), through.expect("QUEUED", "SELECT", "0")))
	must.Get(through.Write(resp.AppendCommand(nil, "EXEC")))
	clients.switchTo(ours)

	// And handed back.
	d.says("home", "twemproxy may serve again", p.nodes[1].Addr+":2 b")
	d.refuses("move --slots 0 --to d", "home --leave")
	p.startTwemproxy(t)
	clients.switchTo(p.listen, ours)
	clients.switchTo(p.listen)
	d.stop()
	clients.check(p.listen)

	through, staleKept := must.Get(dialPool(p.listen)), 0
	for n := range oldKeys {
		key := fmt.Sprint("old:", n)
		if err := through.expect("", "GET", key); err != nil {
			t.Fatal("a deleted key has come back:", err)
		}
		for _, node := range p.nodes {
			staleKept += int(node.client.Exists(t.Context(), key, store.StalePrefix+key).Val())
		}
	}
	if left := added.client.AllKeys(); staleKept != 2*oldKeys || len(left) > 0 || other.DBSize(t.Context()).Val() != 1 {
		t.Errorf("%d of %d stale keys are kept, the added node has %q, and database 7 has %q", staleKept, 2*oldKeys, left, other.Keys(t.Context(), "*").Val())
	}
}

func TestAPoolsKeysShowItsDatabase(t *testing.T) {
	p := startPool(t, true)
	space := must.Get(ring.Space{}.With(ring.Hashing{Twemproxy: &must.Get(twemproxy.ReadFile(p.file, "")).Hashing}))
	fill := func(database int) {
		for _, n := range p.nodes {
			client := redistest.ConnectWith(t, &redis.Options{Addr: n.Addr, Password: poolPassword, DB: database})
			for i := range 30 {
				if key := fmt.Sprint(i, "key"); space.Home().Lookup([]byte(key)) == n.name {
					client.Must("SET", key, database)
				}
			}
		}
	}
	// As a twemproxy leaves them that logs in before it selects.
	fill(poolDatabase)
	d := start(t, "foreshard run --mode advise --twemproxy "+p.file, "--proxy", p.listen, "--data-dir", t.TempDir()).awaitReady()
	if err := must.Get(dialPool(p.listen)).expect("3", "GET", "7key"); err != nil {
		t.Error(err)
	}
	d.stop()
	fill(0)
	fails(t, "foreshard audit --twemproxy "+p.file, "in database 0 or in 3")
}
