package routing

import (
	"context"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// redialAfter is for how long a failure to connect answers for the node, so that commands
	// for a dead one fail at once.
	redialAfter = 100 * time.Millisecond
	// An attempt that takes so long to fail is not made again while a client waits.
	stall          = time.Second
	catchUpTimeout = 3 * time.Second
)

// connect gives the link a pipe, unless another caller just has.
func (r *Router) connect(ctx context.Context, l *link) error {
	ctx = context.WithoutCancel(ctx) // the outcome is every client's
	l.dialing.Lock()
	defer l.dialing.Unlock()
	l.mu.Lock()
	connected, failure, due, stalls := l.pipe != nil, l.failure, r.Clock.Now().Sub(l.failedAt) >= redialAfter, l.stalls
	if !connected && due && stalls {
		l.failedAt = r.Clock.Now().Add(time.Hour) // until this attempt has ended
	}
	l.mu.Unlock()
	switch {
	case connected:
		return nil
	case failure == nil, due && !stalls:
		return r.dial(ctx, l)
	case due:
		r.Clock.Go(func() { _ = r.dial(ctx, l) }) // the link keeps the outcome
	}
	return failure
}

func (r *Router) dial(ctx context.Context, l *link) error {
	began, state := r.Clock.Now(), r.Control.State()
	pipe, marker, err := r.Nodes.Pipe(ctx, l.node.addr, l.protocol, store.RouterName(state.FleetID, state.Epoch))
	if err == nil {
		if err = r.catchUp(ctx, marker); err != nil {
			pipe.Close()
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		if l.failure == nil && !l.closed {
			r.Log.Warn("cannot connect to a node", "addr", l.node.addr, "error", err)
		}
		l.failure, l.failedAt = err, r.Clock.Now()
		l.stalls = l.failedAt.Sub(began) >= stall
		return err
	}
	if l.closed {
		pipe.Close()
		return errClosed
	}
	l.failure, l.failedAt, l.stalls = nil, time.Time{}, false
	l.pipe, l.named, l.greeting, l.setups = pipe, state.Epoch, marker, nil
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
