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
)

// The limits of a proxy that is given none.
const (
	DefaultMaxClients      = 10000
	DefaultMaxCommandBytes = 512 << 20
	DefaultMaxUnreadBytes  = 256 << 20
)

// shutdownTimeout is how long a stopping proxy waits for the replies to commands in flight.
const shutdownTimeout = 5 * time.Second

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
	// Now gives the events' timestamps.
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
	// SplitTransactions runs a MULTI without WATCH, and a blocking pop, slot by slot if its keys are in several.
	SplitTransactions bool
	MaxClients        int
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
	metrics metrics
	latency *latency
	costs   commandCosts
	clients atomic.Int64
	started time.Time
	// hashed is an early state with the fleet's current hashing, which sessions share so that they keep no others alive.
	hashed atomic.Pointer[control.State]

	learnedSpecs sync.Map // by lower-case name, the specs of commands that the table lacks
	history      placementHistory
	scanRuns     scanRuns
	scripts      scriptCache
	functions    functionSync
	waiters      keyWaiters
	hub          pubsubHub
	nodeInfos    nodeInfos
	clientList   clientList

	// routingCtx outlives acceptCtx, so that commands in flight when the proxy stops are answered.
	acceptCtx, routingCtx      context.Context
	stopAccepting, stopRouting context.CancelFunc
	acceptMu                   sync.Mutex
	sessions, background       sync.WaitGroup
}

// Start returns a running proxy, which has yet to be given connections.
func Start(world World) *Proxy {
	state := world.Control.State()
	p := &Proxy{World: world, started: time.Now()}
	p.hashed.Store(state)
	p.Username = cmp.Or(p.Username, "default")
	p.MaxClients = cmp.Or(p.MaxClients, DefaultMaxClients)
	p.MaxCommandBytes = cmp.Or(p.MaxCommandBytes, DefaultMaxCommandBytes)
	p.MaxUnreadBytes = cmp.Or(p.MaxUnreadBytes, DefaultMaxUnreadBytes)
	p.metrics = newMetrics(world.Metrics, &p.clients, &p.waiters.blocked)
	p.waiters.proxy, p.hub.proxy = p, p
	p.latency = newLatency(world.Metrics)
	p.latency.observe(state)
	p.history.observe(state)
	p.router = routing.New(routing.World{
		Name: world.Name, Control: world.Control, Nodes: world.Nodes, Clock: clock.Real{}, Log: world.Log,
		Held: func(d time.Duration) { p.metrics.held.Observe(d.Seconds()) },
	})
	if world.NearCache != nil {
		p.cache = world.NearCache(p.router)
	}
	p.acceptCtx, p.stopAccepting = context.WithCancel(context.Background())
	p.routingCtx, p.stopRouting = context.WithCancel(context.Background())
	p.background.Go(func() { p.router.Run(p.routingCtx) })
	p.background.Go(func() { p.watchState(time.Minute, p.history.observe) })
	p.background.Go(func() { p.watchState(time.Minute, p.latency.observe) })
	p.background.Go(func() { p.loadScriptsOnNewNodes(state.Nodes) })
	p.background.Go(p.rereadLibraries)
	p.background.Go(p.readCommandCosts)
	return p
}

// watchState calls observe with each new state, and at least once per interval, until the proxy stops.
func (p *Proxy) watchState(interval time.Duration, observe func(*control.State)) {
	for state := p.Control.State(); p.routingCtx.Err() == nil; state = p.Control.Wait(p.routingCtx, state, interval) {
		observe(state)
	}
}

// Close reads no more commands, answers those it has read, and closes every connection.
func (p *Proxy) Close() {
	p.acceptMu.Lock()
	p.stopAccepting()
	p.acceptMu.Unlock()
	defer time.AfterFunc(shutdownTimeout, p.stopRouting).Stop()
	p.sessions.Wait()
	p.stopRouting()
	p.background.Wait()
}

// sameServer reports whether two nodes have the same name and address.
func sameServer(a, b control.Node) bool { return a.Name == b.Name && a.Addr == b.Addr }
