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

// A link is a connection to a node. Its client name carries an epoch, and promises that every later command on it
// was routed at that epoch or a later one.
type link struct {
	node     *nodeLinks
	protocol store.Protocol

	// mu makes the epoch check, the renaming and the send atomic.
	mu   sync.Mutex
	pipe store.Pipe
	// used is the pipe on which a request was last queued.
	used       store.Pipe
	namedEpoch int64
	closed     bool
	// marker is what the node reported when the pipe was opened.
	marker store.Marker
	// mayLackKeys is set if, at namedEpoch, the node owns slots whose keys it may have lost in a restart.
	mayLackKeys bool
	setups      map[uint64]bool
	pin         *Pin

	dialing  sync.Mutex
	failure  error
	failedAt time.Time
	// dialsSlowly is set if the last attempt to connect took long to fail.
	dialsSlowly bool
}

// queueOn queues a request that was routed by state, unless a later epoch has been seen since. awaitedPipe says
// that the request has had to wait for the connection.
func (r *Router) queueOn(l *link, state *control.State, request *Request, client *Client, awaitedPipe bool) (store.Pipe, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case client.isGone(awaitedPipe && l.pipe != nil && l.pipe == l.used):
		return nil, ErrAbandoned
	case r.Control.State().Epoch != state.Epoch:
		return nil, errRouteAgain
	case client.hasStaleSlots(state, request):
		return nil, errRehashed
	case l.closed:
		return nil, errClosed
	case l.pipe == nil:
		return nil, errUnconnected
	}
	l.updateName(state)
	if l.pin != nil && l.pin.lost {
		return nil, ErrUnpinned
	}
	if l.mayLackKeys && l.pipe.Err() == nil {
		for _, move := range l.lostMoves(state) {
			if request.isFor(move.Slots) {
				return nil, fmt.Errorf("it has restarted or failed over without the keys of move %s, which node %s still has", move.ID, move.Copy())
			}
		}
	}
	if l.marker.Announced && l.pipe.Err() == nil {
		for _, move := range state.Moves {
			if move.Outcome == "" && move.Owner() == l.node.name && (move.Phase != control.Planned || move.Claim != 0) && request.isFor(move.Slots) {
				return nil, fmt.Errorf("it has failed over during move %s, whose slots wait until Kafka has recorded that", move.ID)
			}
		}
	}
	if l.pipe != l.used {
		// The node may not have read all that was sent on the last connection, which must not run after what follows.
		if successor, can := l.pipe.(store.Successor); can && l.used != nil {
			successor.Supersede(l.used)
		}
		l.used = l.pipe
	}
	for _, setup := range request.Needs {
		l.setUp(setup)
	}
	commands := request.Commands
	if request.Bind != nil {
		commands = request.Bind(l.marker.RunID)
	}
	err := l.pipe.Queue(commands, 1+request.More, request.To)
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
	l.updateName(r.Control.State())
}

func (l *link) updateName(state *control.State) {
	if l.pipe == nil || l.namedEpoch >= state.Epoch {
		return
	}
	l.namedEpoch, l.mayLackKeys = state.Epoch, len(l.lostMoves(state)) > 0
	// A move cannot switch until this connection has been renamed during the freeze, or killed. So the pin is always
	// marked in time.
	if p := l.pin; p != nil && (state.Frozen(p.slot) != nil || state.Placement.Owner(p.slot) != l.node.name) {
		p.lost = true
	}
	_ = l.pipe.Rename(store.RouterName(state.FleetID, state.Epoch)) // it breaks the pipe if it fails
}

// lostMoves returns the moves that switched to this node before it restarted, and whose seal it no longer has. It
// may have died just before the switch. The source's copy has every key, and a write here would diverge from it.
func (l *link) lostMoves(state *control.State) []*control.Move {
	return state.MovesWhere(func(m *control.Move) bool {
		return m.KeepsCopy() && m.Owner() == l.node.name && m.Run != l.marker.RunID &&
			!slices.Contains(l.marker.Tokens, store.Seal(state.FleetID, m.ID, m.Seal, m.Switches))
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
