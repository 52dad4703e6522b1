// Package routing sends each command to the owner of its slot, and implements the router's side of the fence that
// makes a move safe. Package server is built on it, and so the proxy and pkg/router.
package routing

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// World is everything outside a router.
type World struct {
	Name    string
	Control control.Log
	Nodes   store.Dialer
	Clock   clock.Clock
	Log     *slog.Logger
	// Held, if set, is told for how long a command waited for a frozen slot.
	Held func(time.Duration)
}

// A Router routes by the latest placement that it has read. It needs Kafka only to learn of
// changes, and to connect to a node that has no marker.
type Router struct {
	World
	table  atomic.Pointer[nodeTable]
	behind atomic.Pointer[logBehind]

	mu      sync.Mutex
	closed  bool
	freezes map[int64]*freeze // by the offset of the freeze's record
}

// A nodeTable has the links to the nodes of one epoch.
type nodeTable struct {
	epoch  int64
	byName map[string]*nodeLinks
	all    []*nodeLinks
}

// A nodeLinks is the router's links to one server.
type nodeLinks struct {
	name, addr string
	// All clients share these, one for each protocol.
	resp2, resp3 link
	// recordMissing is the node's last answer to keepRecords, and rereading is set while that is acted on.
	recordMissing, rereading atomic.Bool

	mu sync.Mutex
	// Each pinned link belongs to one [Pin]. Idle ones wait for the next.
	pinned, idle []*link
	closed       bool
}

// New returns a router for a fleet that has been created. [Router.Run] must be running while it is used.
func New(world World) *Router {
	r := &Router{World: world, freezes: map[int64]*freeze{}}
	r.table.Store(&nodeTable{epoch: -1})
	return r
}

// Run keeps idle connections' names up to date, so that no freeze waits for them, aborts
// overdue freezes, and looks after the records that nodes evict. When ctx ends it closes the connections.
func (r *Router) Run(ctx context.Context) {
	const checkEvery = 100 * time.Millisecond
	namedEpoch, recordsKept := int64(-1), r.Clock.Now()
	for state := r.Control.State(); ctx.Err() == nil; state = r.Control.Wait(ctx, state, checkEvery) {
		if state.Epoch > namedEpoch {
			namedEpoch = state.Epoch
			for _, n := range r.tableAt(state).all {
				for _, l := range n.links() {
					r.rename(l)
				}
			}
		}
		r.abortOverdue(ctx, state)
		if now := r.Clock.Now(); now.Sub(recordsKept) >= recordInterval {
			recordsKept = now
			r.keepRecords(ctx)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	for _, n := range r.table.Load().all {
		n.close()
	}
}

// tableAt returns the table of state's epoch, or of a later one.
func (r *Router) tableAt(state *control.State) *nodeTable {
	if current := r.table.Load(); current.epoch >= state.Epoch {
		return current
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.table.Load()
	if old.epoch >= state.Epoch {
		return old
	}
	next := &nodeTable{epoch: state.Epoch, byName: make(map[string]*nodeLinks, len(state.Nodes))}
	for _, member := range state.Nodes {
		n := old.byName[member.Name]
		if n == nil || n.addr != member.Addr {
			n = &nodeLinks{name: member.Name, addr: member.Addr}
			n.resp2.node, n.resp2.protocol = n, store.RESP2
			n.resp3.node, n.resp3.protocol = n, store.RESP3
		}
		if r.closed {
			n.close()
		}
		next.byName[member.Name], next.all = n, append(next.all, n)
	}
	r.table.Store(next)
	for _, gone := range old.all {
		if next.byName[gone.name] != gone {
			gone.close()
		}
	}
	return next
}

func (n *nodeLinks) shared(protocol store.Protocol) *link {
	if protocol == store.RESP3 {
		return &n.resp3
	}
	return &n.resp2
}

func (n *nodeLinks) links() []*link {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Concat([]*link{&n.resp2, &n.resp3}, n.pinned, n.idle)
}

func (n *nodeLinks) close() {
	n.mu.Lock()
	n.closed = true
	n.mu.Unlock()
	for _, l := range n.links() {
		l.close()
	}
}
