// Package routing sends each command to the owner of its slot, and is the router's half of the
// fence that makes a move safe. The proxy and pkg/router are both built on it.
package routing

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/store"
	"github.com/foreshard/foreshard/pkg/ring"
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
	byNode map[string]*links
	all    []*links
}

// links are a node's, one for each protocol.
type links struct {
	addr         string
	resp2, resp3 link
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
	for state := r.Control.State(); ctx.Err() == nil; state = r.Control.Wait(ctx, state, lookEvery) {
		for _, node := range r.tableAt(state).all {
			r.rename(&node.resp2)
			r.rename(&node.resp3)
		}
		r.abortOverdue(ctx, state)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	for _, node := range r.table.Load().all {
		node.close()
	}
}

// Send queues a command for the owner of slot, after waiting out a freeze. If it returns an
// error the command was not sent, and the receiver will not be called.
func (r *Router) Send(ctx context.Context, slot ring.Slot, protocol store.Protocol, command []byte, to store.Receiver) error {
	for {
		state := r.Control.State()
		if state.Frozen(slot) != nil {
			if err := r.hold(ctx, slot); err != nil {
				return err
			}
			continue
		}
		if err := r.sendAt(ctx, state, state.Placement.Owner(slot), slot, protocol, command, to); !errors.Is(err, errRouteAgain) {
			return err
		}
	}
}

// SendTo is Send for a command that names no key.
func (r *Router) SendTo(ctx context.Context, node string, protocol store.Protocol, command []byte, to store.Receiver) error {
	for {
		if err := r.sendAt(ctx, r.Control.State(), node, noSlot, protocol, command, to); !errors.Is(err, errRouteAgain) {
			return err
		}
	}
}

// errRouteAgain says that the command is unsent, and that the state it was routed by is old.
var errRouteAgain = errors.New("route again")

const noSlot = ring.Slot(ring.MaxSlots)

func (r *Router) sendAt(
	ctx context.Context, state *control.State, node string, slot ring.Slot, protocol store.Protocol, command []byte, to store.Receiver,
) error {
	const maxConnects = 3
	table := r.tableAt(state)
	if table.epoch != state.Epoch {
		return errRouteAgain
	}
	links := table.byNode[node]
	if links == nil {
		return fmt.Errorf("there is no node named %s", node)
	}
	l := &links.resp2
	if protocol == store.RESP3 {
		l = &links.resp3
	}
	for connects := 0; ; connects++ {
		err := r.sendOn(l, state, slot, command, to)
		if errors.Is(err, errUnconnected) && connects < maxConnects {
			if err = r.connect(ctx, l, links.addr, protocol); err == nil {
				continue
			}
		}
		if err == nil || errors.Is(err, errRouteAgain) {
			return err
		}
		if r.Control.State().Epoch != state.Epoch {
			return errRouteAgain // the slot may have left the node that failed
		}
		return fmt.Errorf("node %s: %w", node, err)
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
	next := &table{epoch: state.Epoch, byNode: make(map[string]*links, len(state.Nodes))}
	for _, node := range state.Nodes {
		kept := old.byNode[node.Name]
		if kept == nil || kept.addr != node.Addr {
			kept = &links{addr: node.Addr, resp2: link{node: node.Name}, resp3: link{node: node.Name}}
		}
		if r.closed {
			kept.close()
		}
		next.byNode[node.Name], next.all = kept, append(next.all, kept)
	}
	r.table.Store(next)
	for name, gone := range old.byNode {
		if next.byNode[name] != gone {
			gone.close()
		}
	}
	return next
}

func (ls *links) close() {
	ls.resp2.close()
	ls.resp3.close()
}
