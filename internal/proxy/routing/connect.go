package routing

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// redialAfter is how long a dial error is returned without dialing again, so that commands for a dead node fail at once.
	redialAfter = 100 * time.Millisecond
	// After a dial that took slowDial or more to fail, later dials run in the background, where no client waits for them.
	slowDial       = time.Second
	catchUpTimeout = 3 * time.Second
)

// connect dials the link's node, unless the link is connected.
func (r *Router) connect(ctx context.Context, l *link) error {
	ctx = context.WithoutCancel(ctx) // all clients share the result
	l.dialing.Lock()
	defer l.dialing.Unlock()
	l.mu.Lock()
	connected, failure, due, dialsSlowly := l.pipe != nil, l.failure, r.Clock.Now().Sub(l.failedAt) >= redialAfter, l.dialsSlowly
	if !connected && due && dialsSlowly {
		l.failedAt = r.Clock.Now().Add(time.Hour) // until this attempt has ended
	}
	l.mu.Unlock()
	switch {
	case connected:
		return nil
	case failure == nil, due && !dialsSlowly:
		return r.dial(ctx, l)
	case due:
		r.Clock.Go(func() { _ = r.dial(ctx, l) }) // the result is stored in the link
	}
	return failure
}

func (r *Router) dial(ctx context.Context, l *link) error {
	began, state := r.Clock.Now(), r.Control.State()
	pipe, marker, err := r.Nodes.Pipe(ctx, l.node.addr, l.protocol, store.RouterName(state.FleetID, state.Epoch))
	if err == nil {
		if err = r.catchUp(ctx, l.node.name, marker); err != nil {
			pipe.Close()
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		if l.failure == nil && !l.closed && r.Control.State().Epoch == state.Epoch { // or else it may have been replaced
			r.Log.Warn("cannot connect to a node", "addr", l.node.addr, "error", err)
		}
		l.failure, l.failedAt = err, r.Clock.Now()
		l.dialsSlowly = l.failedAt.Sub(began) >= slowDial
		return err
	}
	if l.closed {
		pipe.Close()
		return errClosed
	}
	l.failure, l.failedAt, l.dialsSlowly = nil, time.Time{}, false
	l.pipe, l.namedEpoch, l.marker, l.setups = pipe, state.Epoch, marker, nil
	l.mayLackKeys = len(l.lostMoves(state)) > 0
	l.updateName(r.Control.State())
	return nil
}

// catchUp reads the control log up to the node's marker, and refuses a node that the log is behind or does not own. A freeze
// that was fenced before this connection existed did not wait for it, so the router must know of that freeze before it sends.
func (r *Router) catchUp(ctx context.Context, name string, marker store.Marker) error {
	ctx, cancel := r.Clock.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	state := r.Control.State()
	if marker.Announced {
		return r.checkAnnounced(state, name, marker)
	}
	if needed, known := marker.Epoch(state.FleetID); !known || needed > state.Epoch {
		if _, err := r.Control.Sync(ctx); err != nil {
			return fmt.Errorf("the placement may be stale, and Kafka does not answer: %w", err)
		}
	}
	// While Kafka is down the marker must do, or a router could not reconnect.
	switch err := r.checkOwnership(ctx, name, marker); ownership.CauseOf(err) {
	case "":
	case ownership.LogBehind:
		r.stopRouting(err)
		return err
	default:
		return err
	}
	if behind := r.behind.Load(); behind != nil && !r.Control.State().RecoveredSince(behind.state) {
		return behind.err
	}
	return nil
}

// checkAnnounced is for a promoted replica that the log does not have yet, as while Kafka is down. It may lack the last
// fence. But a migrator lets the ownership record of its claim reach the replicas before any freeze, so a state that
// is as new as that record has every move that may have switched. The link sends nothing for those.
func (r *Router) checkAnnounced(state *control.State, name string, marker store.Marker) error {
	if marker.Token(ownership.Field).Value == "" || ownership.CheckState(state, name, marker) != nil || r.behind.Load() != nil {
		return errors.New("it has failed over, the placement may be stale, and Kafka does not answer")
	}
	return nil
}

// checkOwnership asks the other nodes only about one that evicts, since clients wait meanwhile.
func (r *Router) checkOwnership(ctx context.Context, name string, marker store.Marker) error {
	if ownership.MayBeEvicted(marker) {
		return ownership.CheckNode(ctx, r.Control, r.Nodes, name, marker)
	}
	return ownership.Check(ctx, r.Control, name, marker)
}

// A logBehind is a node's proof that the log, as of state, is old or one of two.
type logBehind struct {
	state *control.State
	err   error
}

// stopRouting ends the connections to all nodes, and allows no new one until the log is recovered. Any slot may have moved.
func (r *Router) stopRouting(cause error) {
	r.behind.Store(&logBehind{r.Control.State(), cause})
	for _, n := range r.table.Load().all {
		for _, l := range n.links() {
			l.mu.Lock()
			if l.pipe != nil {
				l.pipe.Close()
			}
			l.mu.Unlock()
		}
	}
}
