// Package routing sends each command to the owner of its slot, and is the router's half of the
// fence that makes a move safe. The proxy and pkg/router are both built on it.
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
	table atomic.Pointer[table]

	mu      sync.Mutex
	closed  bool
	freezes map[int64]*freeze // by the offset of the freeze's record
}

// A table has the links to the nodes of one epoch.
type table struct {
	epoch  int64
	byName map[string]*node
	all    []*node
}

// A node is the router's links to one server.
type node struct {
	name, addr string
	// All clients share these, one for each protocol.
	resp2, resp3 link

	mu sync.Mutex
	// lent links belong to a [Pin] each, and spare ones wait for the next.
	lent, spare []*link
	closed      bool
}

// New returns a router for a fleet that has been created. [Router.Run] must run beside its use.
func New(world World) *Router {
	r := &Router{World: world, freezes: map[int64]*freeze{}}
	r.table.Store(&table{epoch: -1})
	return r
}

// Run keeps idle connections' names up to date, so that no freeze waits for them, and aborts
// overdue freezes. When ctx ends it closes the connections.
func (r *Router) Run(ctx context.Context) {
	const lookEvery = 100 * time.Millisecond
	named := int64(-1)
	for state := r.Control.State(); ctx.Err() == nil; state = r.Control.Wait(ctx, state, lookEvery) {
		if state.Epoch > named {
			named = state.Epoch
			for _, n := range r.tableAt(state).all {
				for _, l := range n.links() {
					r.rename(l)
				}
			}
		}
		r.abortOverdue(ctx, state)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	for _, n := range r.table.Load().all {
		n.close()
	}
}

// tableAt returns the table of state's epoch, or of a later one.
func (r *Router) tableAt(state *control.State) *table {
	if current := r.table.Load(); current.epoch >= state.Epoch {
		return current
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.table.Load()
	if old.epoch >= state.Epoch {
		return old
	}
	next := &table{epoch: state.Epoch, byName: make(map[string]*node, len(state.Nodes))}
	for _, member := range state.Nodes {
		n := old.byName[member.Name]
		if n == nil || n.addr != member.Addr {
			n = &node{name: member.Name, addr: member.Addr}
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

func (n *node) shared(protocol store.Protocol) *link {
	if protocol == store.RESP3 {
		return &n.resp3
	}
	return &n.resp2
}

func (n *node) links() []*link {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Concat([]*link{&n.resp2, &n.resp3}, n.lent, n.spare)
}

func (n *node) close() {
	n.mu.Lock()
	n.closed = true
	n.mu.Unlock()
	for _, l := range n.links() {
		l.close()
	}
}
