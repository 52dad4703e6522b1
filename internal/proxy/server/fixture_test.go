package server_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/migrator/ringmove"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A fleet is real nodes, a migrator whose grace periods last until they are ended, and a proxy.
type fleet struct {
	*testing.T
	start    redistest.Starter
	log      *controltest.Log
	nodes    store.Dialer
	servers  map[string]*testenv.Server
	operator operate.Operator
	addr     string
	// switching is held to keep moves frozen.
	switching sync.Mutex
}

func newFleet(t *testing.T) *fleet { return fleetOf(t, testenv.Redis, "a", "b") }

func fleetOf(t *testing.T, start redistest.Starter, names ...string) *fleet {
	t.Parallel()
	f := &fleet{T: t, start: start, servers: map[string]*testenv.Server{}, nodes: must.Get(redisstore.Config{Timeout: testenv.WaitTimeout}.Dialer())}
	var members []control.Node
	for _, name := range names {
		f.servers[name] = start(t)
		members = append(members, control.Node{Name: name, Addr: f.servers[name].Addr})
	}
	f.log = controltest.NewLog(t, members...)
	f.operator = operate.Operator{Control: f.log, Nodes: f.nodes, Origin: "test"}
	f.addr = f.proxy(server.World{Rules: server.Rules{AllowAdmin: true}})

	cfg := claims.Defaults()
	// A connection that held up a freeze would make the test wait, and fail.
	cfg.Shadow, cfg.Grace, cfg.FreezeTimeout, cfg.FenceWait = 0, time.Hour, 3*testenv.WaitTimeout, 2*testenv.WaitTimeout
	m := claims.NewWorker(cfg, claims.World{
		Name: "migrator", Control: gatedLog{f.log, &f.switching}, Nodes: f.nodes, Clock: clock.Real{}, Log: testenv.Logger(t),
		Meter: unmetered{}, Serves: func(int) bool { return true },
		RecentReads: func(context.Context, func(string) bool) []string { return nil },
	})
	var running sync.WaitGroup
	running.Go(func() { m.Run(t.Context(), ringmove.New(m)) })
	t.Cleanup(running.Wait)
	return f
}

// proxy starts another.
func (f *fleet) proxy(world server.World) string {
	world.Control = f.log
	if world.Nodes == nil {
		world.Nodes = f.nodes
	}
	return redistest.Proxy(f.T, world)
}

type gatedLog struct {
	*controltest.Log
	switching *sync.Mutex
}

func (l gatedLog) Append(ctx context.Context, r control.Record) (*control.State, error) {
	if r.Kind == control.KindSwitch {
		l.switching.Lock()
		defer l.switching.Unlock()
	}
	return l.Log.Append(ctx, r)
}

type unmetered struct{}

func (unmetered) Copied(int, int)         {}
func (unmetered) ShadowedReads(int)       {}
func (unmetered) Mismatch()               {}
func (unmetered) KilledRouter()           {}
func (unmetered) BackedOff(time.Duration) {}
func (unmetered) Froze(time.Duration)     {}
func (unmetered) Finished(*control.Move)  {}

// keyOn returns a hash tag whose keys the node owns.
func (f *fleet) keyOn(node string) string {
	for i := 0; ; i++ {
		if key := fmt.Sprintf("{k%d}", i); f.log.State().Placement.Lookup([]byte(key)) == node {
			return key
		}
	}
}

func (f *fleet) slotsOf(node string) ring.Ranges { return f.log.State().Placement.ByNode()[node] }

// awaitPlan waits until every move of the plan is as wanted.
func (f *fleet) awaitPlan(plan string, wanted func(*control.Move) bool) {
	f.Helper()
	testenv.Eventually(f, func() error {
		if late := f.log.State().MovesWhere(func(m *control.Move) bool { return m.Plan == plan && !wanted(m) }); len(late) > 0 {
			return fmt.Errorf("move %s is %s: %s%s", late[0].ID, late[0].Phase, late[0].Reason, late[0].Trouble)
		}
		return nil
	})
}

func in(phase control.Phase) func(*control.Move) bool {
	return func(m *control.Move) bool { return m.Phase == phase }
}

// move returns in the grace period, in which the source still has its copy.
func (f *fleet) move(slots ring.Ranges, to string) (plan string) {
	f.Helper()
	plan = must.Get(f.operator.Move(f.Context(), slots, to))
	f.awaitPlan(plan, in(control.Switched))
	return plan
}

// freeze runs do while the slots are frozen on tnewOwner way.
func (f *fleet) freeze(slots ring.Ranges, to string, do func(plan string)) (plan string) {
	f.Helper()
	f.switching.Lock()
	defer f.switching.Unlock()
	plan = must.Get(f.operator.Move(f.Context(), slots, to))
	f.awaitPlan(plan, in(control.Frozen))
	do(plan)
	return plan
}

func (f *fleet) finish(plan string) {
	f.Helper()
	f.awaitPlan(plan, in(control.Switched))
	must.Get(f.operator.Finish(f.Context(), plan))
	f.awaitPlan(plan, in(control.Done))
}

func (f *fleet) rollBack(plan string) {
	f.Helper()
	must.Get(f.operator.Rollback(f.Context(), plan, false))
	f.awaitPlan(plan, func(m *control.Move) bool { return m.Phase == control.Done && m.Outcome == control.RolledBack })
}

// join adds a node that owns nothing.
func (f *fleet) join(name string) {
	f.servers[name] = f.start(f.T)
	f.log.Must(f, control.Record{Kind: control.KindAddNode, Node: &control.Node{Name: name, Addr: f.servers[name].Addr}})
}

// retire gives all that a node has to another, and takes it out of the fleet.
func (f *fleet) retire(name, newOwner string) {
	f.finish(f.move(f.slotsOf(name), newOwner))
	f.log.Must(f, control.Record{Kind: control.KindRemoveNode, Node: &control.Node{Name: name}})
	f.servers[name].Kill()
}

// A client is one connection, which sends inline commands and shows the replies as short text.
type client struct {
	net.Conn
	t  *testing.T
	in *resp.Reader
}

func dial(t *testing.T, addr string) *client {
	conn := must.Get(net.Dial("tcp", addr))
	t.Cleanup(func() { conn.Close() })
	return &client{conn, t, resp.NewReader(conn)}
}

func (f *fleet) dial() *client                { return dial(f.T, f.addr) }
func (f *fleet) dialNode(name string) *client { return dial(f.T, f.servers[name].Addr) }

func (c *client) send(format string, args ...any) *client {
	must.Get(fmt.Fprintf(c, format+"\r\n", args...))
	return c
}

func (c *client) reply() resp.Value {
	c.t.Helper()
	_ = c.SetReadDeadline(time.Now().Add(testenv.WaitTimeout)) // the read meets the same failure
	reply, err := c.in.Reply()
	if err != nil {
		c.t.Fatalf("waiting for a reply: %v", err)
	}
	return slices.Clone(reply)
}

func show(v resp.Value) string {
	switch {
	case v.Null():
		return "nil"
	case !strings.ContainsRune("*~%>", rune(v[0])):
		return v.Text()
	}
	var elements []string
	for _, element := range v.Elements() {
		elements = append(elements, show(element))
	}
	return "[" + strings.Join(elements, " ") + "]"
}

func (c *client) do(format string, args ...any) string {
	c.t.Helper()
	return show(c.send(format, args...).reply())
}

// gets reads one reply for each of want. One that ends in "…" is the beginning of its reply.
func (c *client) gets(want ...string) *client {
	c.t.Helper()
	for _, text := range want {
		got := show(c.reply())
		if start, partial := strings.CutSuffix(text, "…"); got != text && (!partial || !strings.HasPrefix(got, start)) {
			c.t.Errorf("got %.200q, want %q", got, text)
		}
	}
	return c
}

// await repeats a command until its reply contains want.
func (c *client) await(want, command string) {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		if got := c.do("%s", command); !strings.Contains(got, want) {
			return fmt.Errorf("%s is answered %q, not %q", command, got, want)
		}
		return nil
	})
}

// isClosed reads until the proxy closes the connection.
func (c *client) isClosed() {
	c.t.Helper()
	_ = c.SetReadDeadline(time.Now().Add(testenv.WaitTimeout))                     // the read meets the same failure
	if _, err := io.Copy(io.Discard, c); err != nil && err.(net.Error).Timeout() { //nolint:errorlint // as the socket returns it
		c.t.Error("the connection is still open")
	}
}
