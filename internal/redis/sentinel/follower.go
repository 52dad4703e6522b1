package sentinel

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// confirmTimeout is short, since a migrator confirms its nodes inside a freeze.
const confirmTimeout = 500 * time.Millisecond

// A Follower is a dialer whose pipes lead to each node's primary, and to no server that Sentinel has replaced.
// [Follower.Run] must be running while it is used.
type Follower struct {
	store.Dialer
	sentinels store.SentinelDialer
	control   control.Log
	log       *slog.Logger
	origin    string
	running   sync.WaitGroup

	mu       sync.Mutex
	ctx      context.Context               // Run's, while that runs
	gates    map[string]*gate              // by node
	services map[string]*service           // by node
	watchers map[string]context.CancelFunc // by the Sentinel's address
}

// NewFollower returns a follower that appends failovers in the name of origin.
func NewFollower(fleet control.Log, nodes store.Dialer, sentinels store.SentinelDialer, origin string, log *slog.Logger) *Follower {
	return &Follower{
		Dialer: nodes, sentinels: sentinels, control: fleet, log: log, origin: origin,
		gates: map[string]*gate{}, services: map[string]*service{}, watchers: map[string]context.CancelFunc{},
	}
}

// Run follows the fleet's nodes and their Sentinels until ctx ends. It connects to nothing while no node has any.
func (f *Follower) Run(ctx context.Context) error {
	f.mu.Lock()
	f.ctx = ctx
	f.mu.Unlock()
	for state := f.control.State(); ctx.Err() == nil; state = f.control.Wait(ctx, state, time.Minute) {
		f.update()
	}
	f.mu.Lock()
	f.ctx = nil
	f.mu.Unlock()
	f.running.Wait()
	return nil
}

// Start runs the follower until the function that it returns is called.
func (f *Follower) Start() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { _ = f.Run(ctx) }) // it never fails
	return func() {
		cancel()
		running.Wait()
	}
}

// update brings the gates, and the work for each service and each Sentinel, in line with the log.
func (f *Follower) update() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ctx == nil {
		return
	}
	state := f.control.State()
	for name, g := range f.gates {
		if node, member := state.Node(name); member {
			g.observe(node)
		} else {
			delete(f.gates, name)
		}
	}
	for name, s := range f.services {
		if node, _ := state.Node(name); !node.Sentinel.SameAs(s.spec) || f.gates[name] != s.gate {
			s.stop()
			delete(f.services, name)
		}
	}
	var wanted []string
	for _, node := range state.Nodes {
		if node.Sentinel.IsZero() {
			continue
		}
		if f.services[node.Name] == nil {
			f.services[node.Name] = f.startService(node)
		}
		wanted = append(wanted, f.services[node.Name].addrs()...)
	}
	f.updateWatchers(wanted)
}

func (f *Follower) updateWatchers(wanted []string) {
	for addr, stop := range f.watchers {
		if !slices.Contains(wanted, addr) {
			stop()
			delete(f.watchers, addr)
		}
	}
	for _, addr := range wanted {
		if f.watchers[addr] == nil {
			ctx, stop := context.WithCancel(f.ctx)
			f.watchers[addr] = stop
			w := &watcher{Follower: f, addr: addr, events: make(chan struct{}, 1)}
			f.running.Go(func() { w.run(ctx) })
		}
	}
}

func (f *Follower) servicesAt(addr string) (services []*service) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range f.services {
		if slices.Contains(s.addrs(), addr) {
			services = append(services, s)
		}
	}
	return services
}

// gateAt returns the gate of the node that the log has at addr, or nil.
func (f *Follower) gateAt(addr string) *gate {
	f.mu.Lock()
	defer f.mu.Unlock()
	nodes := f.control.State().Nodes
	if at := slices.IndexFunc(nodes, func(n control.Node) bool { return n.Addr == addr }); at >= 0 {
		return f.gateOf(nodes[at])
	}
	return nil
}

// gateOf needs the lock, under which the node must have been read, so that a gate never goes back.
func (f *Follower) gateOf(node control.Node) *gate {
	if f.gates[node.Name] == nil {
		f.gates[node.Name] = newGate(node)
	}
	f.gates[node.Name].observe(node)
	return f.gates[node.Name]
}

// Pipe implements [store.Dialer]. It waits while the node fails over. If the control log is slow to
// record that, the pipe leads to the new primary, and its marker is [store.Marker.Announced].
func (f *Follower) Pipe(ctx context.Context, addr string, protocol store.Protocol, name string) (store.Pipe, store.Marker, error) {
	g := f.gateAt(addr)
	if g == nil {
		return nil, store.Marker{}, errReplaced
	}
	for {
		primary, term, err := g.await(ctx, addr, holdTimeout)
		if err != nil {
			return nil, store.Marker{}, err
		}
		dialing, cancel := context.WithCancel(ctx)
		stop := context.AfterFunc(term, cancel) // a primary that hangs must not keep clients from its successor
		inner, marker, err := f.Dialer.Pipe(dialing, primary, protocol, name)
		stop()
		cancel()
		if err != nil && term.Err() == nil {
			return nil, marker, err
		}
		if err != nil {
			continue
		}
		marker.Announced = primary != addr
		if p := g.adopt(term, inner, marker.Announced); p != nil {
			return p, marker, nil
		}
		inner.Close()
	}
}

// Confirm fails unless the server at addr is its node's primary, by the control log and as far as Sentinel has said.
func (f *Follower) Confirm(ctx context.Context, addr string) error {
	g := f.gateAt(addr)
	if g == nil {
		return errReplaced
	}
	primary, _, err := g.await(ctx, addr, confirmTimeout)
	if err == nil && primary != addr {
		return fmt.Errorf("it has failed over to %s, which the control log has yet to record", primary)
	}
	return err
}

// Unwatched counts the nodes that have Sentinels, of which none answers with a quorum.
func (f *Follower) Unwatched() (nodes int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range f.services {
		if !slices.ContainsFunc(s.answers(), func(r Report) bool { return r.Quorate }) {
			nodes++
		}
	}
	return nodes
}
