package routing

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// redialAfter is for how long a failure to connect answers for the node, so that commands
	// for a dead one fail at once.
	redialAfter    = 100 * time.Millisecond
	catchUpTimeout = 3 * time.Second
)

var (
	errUnconnected = errors.New("the connection keeps closing")
	errClosed      = errors.New("the router is closed")
)

// A link is the router's one connection to a node in one protocol. Its name on the node says
// that every later command on it was routed at that epoch or after.
type link struct {
	node string

	// mu makes one step of the routing check, the naming and the send.
	mu     sync.Mutex
	pipe   store.Pipe
	named  int64
	closed bool
	// greeting is what the node said of itself when the pipe was opened.
	greeting store.Marker
	// hollow is whether the node, as of the named epoch, may own slots whose keys it has lost.
	hollow bool

	dialing  sync.Mutex
	failure  error
	failedAt time.Time
}

// sendOn sends a command that was routed by state, unless a later epoch has been seen since.
func (r *Router) sendOn(l *link, state *control.State, slot ring.Slot, command []byte, to store.Receiver) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case r.Control.State().Epoch != state.Epoch:
		return errRouteAgain
	case l.closed:
		return errClosed
	case l.pipe == nil:
		return errUnconnected
	}
	if l.name(state); l.hollow && l.pipe.Err() == nil {
		for _, move := range l.lostMoves(state) {
			if move.Slots.Contains(slot) {
				return fmt.Errorf("it has restarted without the keys of move %s, which node %s still has", move.ID, move.Copy())
			}
		}
	}
	err := l.pipe.Send(command, to)
	if err != nil && l.pipe.Err() != nil {
		l.pipe = nil
		return errUnconnected
	}
	return err
}

func (r *Router) rename(l *link) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.name(r.Control.State())
}

func (l *link) name(state *control.State) {
	if l.pipe != nil && l.named < state.Epoch {
		l.named, l.hollow = state.Epoch, len(l.lostMoves(state)) > 0
		_ = l.pipe.Rename(store.RouterName(state.FleetID, state.Epoch)) // it breaks the pipe if it fails
	}
}

// lostMoves returns the moves that switched to an earlier run of the node, whose seal it has
// not kept. It may have died just before the switch; a write to it now would part it from the
// copy, which has everything.
func (l *link) lostMoves(state *control.State) []*control.Move {
	return state.MovesWhere(func(m *control.Move) bool {
		return m.KeepsCopy() && m.Owner() == l.node && m.Run != l.greeting.RunID &&
			!slices.Contains(l.greeting.Tokens, store.Seal(state.FleetID, m.ID, m.Seal, m.Switches))
	})
}

// connect gives the link a pipe, unless another caller just has.
func (r *Router) connect(ctx context.Context, l *link, addr string, protocol store.Protocol) error {
	l.dialing.Lock()
	defer l.dialing.Unlock()
	if l.connected() {
		return nil
	}
	if l.failure != nil && r.Clock.Now().Sub(l.failedAt) < redialAfter {
		return l.failure
	}
	state := r.Control.State()
	pipe, marker, err := r.Nodes.Pipe(ctx, addr, protocol, store.RouterName(state.FleetID, state.Epoch))
	if err == nil {
		if err = r.catchUp(ctx, marker); err != nil {
			pipe.Close()
		}
	}
	if err != nil {
		if l.failure == nil {
			r.Log.Warn("cannot connect to a node", "addr", addr, "error", err)
		}
		l.failure, l.failedAt = err, r.Clock.Now()
		return err
	}
	l.failure = nil

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		pipe.Close()
		return errClosed
	}
	l.pipe, l.named, l.greeting = pipe, state.Epoch, marker
	l.hollow = len(l.lostMoves(state)) > 0
	l.name(r.Control.State())
	return nil
}

// catchUp makes sure that the router knows of every freeze whose fence has passed without
// seeing this connection.
func (r *Router) catchUp(ctx context.Context, marker store.Marker) error {
	state := r.Control.State()
	needed, known := marker.Epoch(state.FleetID)
	if known && needed <= state.Epoch {
		return nil
	}
	ctx, cancel := r.Clock.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	state, err := r.Control.Sync(ctx)
	if err != nil {
		return fmt.Errorf("the placement may be stale, and Kafka does not answer: %w", err)
	}
	if known && needed > state.Epoch {
		return fmt.Errorf("the node is at epoch %d, but the control log ends at epoch %d", needed, state.Epoch)
	}
	return nil
}

func (l *link) connected() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.pipe != nil
}

func (l *link) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pipe != nil {
		l.pipe.Close()
	}
	l.pipe, l.closed = nil, true
}
