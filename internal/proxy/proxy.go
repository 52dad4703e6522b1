// Package proxy speaks the Redis protocol to clients, routes their commands by the placement,
// and reports each key access as an event.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/routing"
	"github.com/foreshard/foreshard/internal/store"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	maxClients = 10000
	// lastWords is how long a stopping proxy waits for the answers that it owes.
	lastWords = 5 * time.Second
)

// A Recorder takes access events without blocking, as an [events.Producer] does.
type Recorder interface {
	Record(events.Event)
	RecordRequest([]events.Event)
}

// World is everything outside a proxy.
type World struct {
	Name    string
	Control control.Log
	Nodes   store.Dialer
	Events  Recorder
	// Now times the events.
	Now func() time.Time
	Log *slog.Logger
	// Metrics may be nil.
	Metrics prometheus.Registerer
}

// A Proxy serves clients of a fleet that has been created.
type Proxy struct {
	World
	router  *routing.Router
	metrics metrics
	clients atomic.Int64

	// routing outlives open, so that commands under way when the proxy stops are answered.
	open, routing          context.Context
	closeDoor, stopRouting context.CancelFunc
	door                   sync.Mutex
	sessions, background   sync.WaitGroup
}

// Start returns a running proxy, which has yet to be given connections.
func Start(world World) *Proxy {
	p := &Proxy{World: world}
	p.metrics = newMetrics(world.Metrics, &p.clients)
	p.router = routing.New(routing.World{
		Name: world.Name, Control: world.Control, Nodes: world.Nodes, Clock: clock.Real{}, Log: world.Log,
		Held: func(d time.Duration) { p.metrics.held.Observe(d.Seconds()) },
	})
	p.open, p.closeDoor = context.WithCancel(context.Background())
	p.routing, p.stopRouting = context.WithCancel(context.Background())
	p.background.Go(func() { p.router.Run(p.routing) })
	return p
}

// Close reads no more commands, answers those it has read, and closes every connection.
func (p *Proxy) Close() {
	p.door.Lock()
	p.closeDoor()
	p.door.Unlock()
	defer time.AfterFunc(lastWords, p.stopRouting).Stop()
	p.sessions.Wait()
	p.stopRouting()
	p.background.Wait()
}

// Serve takes the listener's connections until ctx ends, and closes the listener.
func (p *Proxy) Serve(ctx context.Context, listener net.Listener) {
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			p.Log.Warn("cannot accept a client", "error", err) // most likely out of file descriptors
			clock.Real{}.Sleep(ctx, 100*time.Millisecond)
			continue
		}
		p.Accept(conn)
	}
}

// Accept serves one connection in the background.
func (p *Proxy) Accept(conn net.Conn) {
	p.door.Lock()
	defer p.door.Unlock()
	if p.open.Err() != nil {
		conn.Close()
		return
	}
	p.sessions.Go(func() {
		defer conn.Close()
		defer p.clients.Add(-1)
		if p.clients.Add(1) > maxClients {
			_ = conn.SetDeadline(time.Now().Add(time.Second))
			fmt.Fprint(conn, "-ERR max number of clients reached\r\n")
			return
		}
		newSession(p, conn).serve()
	})
}
