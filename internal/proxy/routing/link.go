package routing

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// maxSetups is how many setups a link remembers having sent.
const maxSetups = 1 << 14

var (
	errUnconnected = errors.New("the connection keeps closing")
	errClosed      = errors.New("the router is closed")
)

// A link is a connection to a node. Its name there says that every later command on it was
// routed at that epoch or after.
type link struct {
	node     *node
	protocol store.Protocol

	// mu makes one step of the routing check, the naming and the send.
	mu     sync.Mutex
	pipe   store.Pipe
	named  int64
	closed bool
	// greeting is what the node said of itself when the pipe was opened.
	greeting store.Marker
	// hollow is whether the node, as of the named epoch, may own slots whose keys it has lost.
	hollow bool
	setups map[uint64]bool
	pin    *Pin

	dialing  sync.Mutex
	failure  error
	failedAt time.Time
	// stalls is set if the last attempt to connect took long to fail.
	stalls bool
}

// queueOn queues a request that was routed by state, unless a later epoch has been seen since.
func (r *Router) queueOn(l *link, state *control.State, request *Request) (store.Pipe, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case r.Control.State().Epoch != state.Epoch:
		return nil, errRouteAgain
	case l.closed:
		return nil, errClosed
	case l.pipe == nil:
		return nil, errUnconnected
	}
	l.name(state)
	if l.pin != nil && l.pin.lost {
		return nil, ErrUnpinned
	}
	if l.hollow && l.pipe.Err() == nil {
		for _, move := range l.lostMoves(state) {
			if move.Slots.Contains(request.Slot) || slices.ContainsFunc(request.Others, move.Slots.Contains) {
				return nil, fmt.Errorf("it has restarted without the keys of move %s, which node %s still has", move.ID, move.Copy())
			}
		}
	}
	for _, setup := range request.Needs {
		l.setUp(setup)
	}
	err := l.pipe.Queue(request.Commands, 1+request.More, request.To)
	if err != nil && l.pipe.Err() != nil {
		l.pipe = nil
		return nil, errUnconnected
	}
	return l.pipe, err
}

func (l *link) setUp(setup *Setup) {
	if l.setups[setup.ID] || l.pipe.Send(setup.Command, store.Discard) != nil {
		return
	}
	if l.setups == nil || len(l.setups) == maxSetups {
		l.setups = map[uint64]bool{}
	}
	l.setups[setup.ID] = true
}

func (r *Router) rename(l *link) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.name(r.Control.State())
}

func (l *link) name(state *control.State) {
	if l.pipe == nil || l.named >= state.Epoch {
		return
	}
	l.named, l.hollow = state.Epoch, len(l.lostMoves(state)) > 0
	// No switch passes this connection until it has been named during the freeze, or is dead.
	if p := l.pin; p != nil && (state.Frozen(p.slot) != nil || state.Placement.Owner(p.slot) != l.node.name) {
		p.lost = true
	}
	_ = l.pipe.Rename(store.RouterName(state.FleetID, state.Epoch)) // it breaks the pipe if it fails
}

// lostMoves returns the moves that switched to an earlier run of the node, whose seal it has
// not kept. It may have died just before the switch; a write to it now would part it from the
// copy, which has everything.
func (l *link) lostMoves(state *control.State) []*control.Move {
	return state.MovesWhere(func(m *control.Move) bool {
		return m.KeepsCopy() && m.Owner() == l.node.name && m.Run != l.greeting.RunID &&
			!slices.Contains(l.greeting.Tokens, store.Seal(state.FleetID, m.ID, m.Seal, m.Switches))
	})
}

func (l *link) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pipe != nil {
		l.pipe.Close()
	}
	l.pipe, l.closed = nil, true
}
