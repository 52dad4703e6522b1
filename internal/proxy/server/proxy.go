// Package server speaks the Redis protocol to clients, routes their commands by the placement,
// and reports each key access as an event.
package server

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// The limits of a proxy that is given none.
const (
	DefaultMaxClients      = 10000
	DefaultMaxCommandBytes = 512 << 20
	DefaultMaxUnreadBytes  = 256 << 20
)

// lastWords is how long a stopping proxy waits for the answers that it owes.
const lastWords = 5 * time.Second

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
	// NearCache, if set, makes the proxy's near cache. It may keep the router for commands of its own.
	NearCache func(*routing.Router) NearCache
	Rules
}

// Rules say what clients may do. The zero Rules ask for no password, and have the default limits.
type Rules struct {
	// Username is "default" if it is empty.
	Username, Password string
	// AllowAdmin lets clients empty the fleet and change its nodes' settings.
	AllowAdmin bool
	MaxClients int
	// MaxCommandBytes is the size of the largest command or transaction.
	MaxCommandBytes int
	// MaxUnreadBytes is how far a client may fall behind in reading before it is dropped.
	MaxUnreadBytes int
}

// A Proxy serves clients of a fleet in ring mode that has been created.
type Proxy struct {
	World
	router  *routing.Router
	cache   NearCache
	space   ring.Space
	metrics metrics
	latency *latency
	clients atomic.Int64

	learned   sync.Map // by lower-case name, the specs of commands that the table lacks
	history   history
	scripts   scripts
	functions functions
	doorbells doorbells
	hub       hub

	// routing outlives open, so that commands under way when the proxy stops are answered.
	open, routing          context.Context
	closeDoor, stopRouting context.CancelFunc
	door                   sync.Mutex
	sessions, background   sync.WaitGroup
}

// Start returns a running proxy, which has yet to be given connections.
func Start(world World) *Proxy {
	state := world.Control.State()
	p := &Proxy{World: world, space: state.Space()}
	p.Username = cmp.Or(p.Username, "default")
	p.MaxClients = cmp.Or(p.MaxClients, DefaultMaxClients)
	p.MaxCommandBytes = cmp.Or(p.MaxCommandBytes, DefaultMaxCommandBytes)
	p.MaxUnreadBytes = cmp.Or(p.MaxUnreadBytes, DefaultMaxUnreadBytes)
	p.metrics = newMetrics(world.Metrics, &p.clients, &p.doorbells.blocked)
	p.doorbells.proxy, p.hub.proxy = p, p
	p.latency = newLatency(world.Metrics)
	p.latency.note(state)
	p.history.note(state)
	p.router = routing.New(routing.World{
		Name: world.Name, Control: world.Control, Nodes: world.Nodes, Clock: clock.Real{}, Log: world.Log,
		Held: func(d time.Duration) { p.metrics.held.Observe(d.Seconds()) },
	})
	if world.NearCache != nil {
		p.cache = world.NearCache(p.router)
	}
	p.open, p.closeDoor = context.WithCancel(context.Background())
	p.routing, p.stopRouting = context.WithCancel(context.Background())
	p.background.Go(func() { p.router.Run(p.routing) })
	p.background.Go(func() { p.follow(time.Minute, p.history.note) })
	p.background.Go(func() { p.follow(time.Minute, p.latency.note) })
	p.background.Go(func() { p.equipNewNodes(state.Nodes) })
	return p
}

// follow calls look with each new state, and at least so often, until the proxy stops.
func (p *Proxy) follow(every time.Duration, look func(*control.State)) {
	for state := p.Control.State(); p.routing.Err() == nil; state = p.Control.Wait(p.routing, state, every) {
		look(state)
	}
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

// sameServer reports whether two states' nodes are one and the same.
func sameServer(a, b control.Node) bool { return a.Name == b.Name && a.Addr == b.Addr }
