package ringmove_test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
)

// connectDirectly sends a node one command, and returns the connection and its address.
func (f *fleet) connectDirectly(node, command string) (net.Conn, string) {
	conn := must.Get(net.Dial("tcp", f.servers[node].Addr))
	f.Cleanup(func() { conn.Close() })
	must.Get(fmt.Fprintf(conn, "PING\r\n%s\r\n", command))
	must.Get(conn.Read(make([]byte, 64)))
	return conn, conn.LocalAddr().String()
}

func TestAMoveWaitsForADirectClientOfItsSource(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.cfg.Quiet = time.Hour
	f.client.Must("SET", "k", "v")
	for _, harmless := range []string{"INFO", "LLEN queue", "SCAN 0", "COMMAND DOCS get", "SUBSCRIBE __sentinel__:hello"} {
		f.connectDirectly("a", harmless)
	}
	early, addr := f.connectDirectly("a", "BLPOP queue 0")
	shadowing := f.before(control.KindShadow)
	id := f.move()
	f.awaitTrouble(id, "bypasses Foreshard ("+addr+")")
	if move := f.log.State().Move(id); move.Phase != control.Planned || move.Attempts > 0 || len(f.b.AllKeys()) > 0 {
		t.Fatalf("the move has begun: %+v", move)
	}
	early.Close()

	var late net.Conn
	shadowing.meanwhile(func() { late, addr = f.connectDirectly("a", "SET late 1") })
	f.awaitTrouble(id, "bypasses Foreshard ("+addr+")")
	must.Get(fmt.Fprint(late, "SET later 1\r\n"))
	f.holds(f.b, "__foreshard:tokens", "k", "late", "later")
	if f.meter.freezes.Load() > 0 {
		t.Fatal("the move has frozen")
	}
	f.ok(operate.AcceptClients(t.Context(), f.nodes, f.log.State(), []string{"127.0.0.1"}))
	f.ends(id, control.Moved)
}

func TestAMoveWaitsForAClientThatConnectsForEachRequest(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.cfg.Quiet = 8 * time.Second
	ctx, stop := context.WithCancel(t.Context())
	var requests sync.WaitGroup
	defer requests.Wait()
	defer stop()
	requests.Go(func() {
		for tick := time.Tick(5 * time.Millisecond); ctx.Err() == nil; <-tick {
			conn := must.Get(net.Dial("tcp", f.servers["a"].Addr))
			must.Get(fmt.Fprint(conn, "INCR visits\r\nQUIT\r\n"))
			must.Get(conn.Read(make([]byte, 64)))
			conn.Close()
		}
	})
	move := f.await(f.move(), func(m *control.Move) bool { return m.Trouble != "" || !m.Active() })
	if !strings.Contains(move.Trouble, "bypasses Foreshard (127.0.0.1:") || move.Switches > 0 {
		t.Errorf("the move is %+v", move)
	}
}
