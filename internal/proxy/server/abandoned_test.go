package server_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A client that gives up on a held write may change the key on a new connection. When the freeze ends the two would race.
func TestAWriteThatIsAbandonedInAFreezeNeverRuns(t *testing.T) {
	f := newFleet(t)
	inProcess := server.Start(server.World{Name: "router", Control: f.log, Nodes: f.nodes, Events: &eventLog{}, Now: time.Now, Log: testenv.Logger(t)})
	key := f.keyOn("a")
	var later *client
	f.freeze(f.slotsOf("a"), "b", func(string) {
		remote := f.dial().send("SET %s old", key)
		must.Get(0, remote.Conn.(*net.TCPConn).CloseWrite())
		remote.gets("TRYAGAIN the command did not run: the client hung up while its slot was frozen")

		local := must.Get(inProcess.Dial())
		must.Get(fmt.Fprintf(local, "SET %s old\r\n", key))
		must.Get(0, local.Close())
		later = f.dial().send("GET %s", key)
	})
	later.reply()
	inProcess.Close() // which waits for its clients' commands
	f.dial().send("EXISTS %s", key).gets("0")
}

// slowDialer holds each new connection of a proxy until it is let through.
type slowDialer struct {
	store.Dialer
	dialing, open chan struct{}
}

func (d slowDialer) Pipe(ctx context.Context, addr string, protocol store.Protocol, name string) (store.Pipe, store.Marker, error) {
	d.dialing <- struct{}{}
	<-d.open
	return d.Dialer.Pipe(ctx, addr, protocol, name)
}

func TestAWriteThatIsAbandonedWhileTheProxyConnectsNeverRuns(t *testing.T) {
	f := fleetOf(t, testenv.Redis, "a")
	const commands = "SET k old\r\nMULTI\r\nSET k old\r\nEXEC\r\nSET k old"
	nodes := slowDialer{f.nodes, make(chan struct{}, 8), make(chan struct{})}
	inProcess := server.Start(server.World{Name: "router", Control: f.log, Nodes: nodes, Events: &eventLog{}, Now: time.Now, Log: testenv.Logger(t)})
	local := must.Get(inProcess.Dial())
	must.Get(fmt.Fprint(local, commands+"\r\n"))
	<-nodes.dialing
	must.Get(0, local.Close())

	remote := dial(t, f.proxy(server.World{Nodes: nodes})).send(commands)
	<-nodes.dialing
	// The client waits for its timeout. It closes only its half, so that the test can see the replies.
	must.Get(0, remote.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
	if _, err := remote.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal(err)
	}
	must.Get(0, remote.Conn.(*net.TCPConn).CloseWrite())

	f.dial().send("SET k new").gets("OK")
	close(nodes.open)
	const dropped = "TRYAGAIN the command did not run: the client hung up…"
	remote.gets("ERR "+dropped, "OK", "QUEUED", dropped, dropped)
	inProcess.Close()
	f.dialNode("a").send("GET k").gets("new")
}

// Something between the proxy and a node, such as a sidecar, can deliver a write after the proxy has given up on its connection.
func TestAWriteOnABrokenConnectionCannotUndoALaterOne(t *testing.T) {
	t.Parallel()
	node, listener := testenv.Redis(t), must.Get(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	late := make(chan func(), 1)
	relay := func(near net.Conn) {
		defer near.Close()
		far := must.Get(net.Dial("tcp", node.Addr))
		ended := make(chan struct{})
		go func() {
			_, _ = io.Copy(near, far) // it ends when either side closes
			close(ended)
		}()
		for buffer := make([]byte, 4096); ; {
			n, err := near.Read(buffer)
			if bytes.Contains(buffer[:n], []byte("old")) {
				late <- func() {
					_, _ = far.Write(buffer[:n]) // the node should have closed the connection
					_ = far.(*net.TCPConn).CloseWrite()
					<-ended
					far.Close()
				}
				return
			}
			if _, failed := far.Write(buffer[:n]); err != nil || failed != nil {
				far.Close()
				return
			}
		}
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			go relay(near)
		}
	}()
	log := controltest.NewLog(t, control.Node{Name: "a", Addr: listener.Addr().String()})
	c := dial(t, redistest.Proxy(t, server.World{Control: log, Nodes: must.Get(redisstore.Config{Timeout: testenv.WaitTimeout}.Dialer())}))
	c.send("SET k old").gets("ERR the command may or may not have run…").send("SET k new").gets("OK")
	(<-late)()
	dial(t, node.Addr).send("GET k").gets("new")
}
