package preflight

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// The ways in which [ReplicaWaiter.Await] fails because of a replica. Each error is an [ErrWait] too.
var (
	// ErrReplicaBehind may pass with another call.
	ErrReplicaBehind = errors.New("a replica has not caught up")
	// ErrReplicaLost is for a replica that has disconnected or restarted. Inspect and check the node again.
	ErrReplicaLost = errors.New("a replica is lost")
	// ErrReplicaRejected means that a replica lacks some of what was written, and will not get it by itself.
	ErrReplicaRejected = errors.New("a replica has rejected commands")
)

// The pause between two looks at the replicas doubles from the first of these to the second.
const shortestPoll, longestPoll = 250 * time.Microsecond, 50 * time.Millisecond

// A ReplicaWaiter waits for the replicas that a node had when it was inspected. It is for one goroutine.
//
// It asks each replica for its offset. WAIT would cover only the caller's own connection, and counts
// a replica that has rejected the commands.
type ReplicaWaiter struct {
	node  store.Profile
	dial  Dial
	conns map[string]store.Inspector
}

// NewReplicaWaiter takes a profile from before the writes, since it is from then that rejected commands count.
func NewReplicaWaiter(node store.Profile, dial Dial) *ReplicaWaiter {
	return &ReplicaWaiter{node: node, dial: dial, conns: map[string]store.Inspector{}}
}

// Await returns once every replica has applied all that any client has written to the node so far. It sends
// nothing if there is no replica. One that Foreshard cannot reach takes up to a second to acknowledge.
func (w *ReplicaWaiter) Await(ctx context.Context, node store.Inspector, patience time.Duration) error {
	if len(w.node.Replicas) == 0 {
		return nil
	}
	deadline := time.Now().Add(patience)
	primary, err := node.Replication(ctx)
	if err != nil {
		return err
	}
	err = w.check(ctx, primary, primary.Offset)
	for pause := shortestPoll; errors.Is(err, ErrReplicaBehind) && time.Now().Before(deadline); pause = min(2*pause, longestPoll) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
		err = w.Reached(ctx, node, primary.Offset)
	}
	return err
}

// Reached looks once whether every replica has applied the node's writes up to an offset, and else fails as Await does.
func (w *ReplicaWaiter) Reached(ctx context.Context, node store.Inspector, goal int64) error {
	if len(w.node.Replicas) == 0 {
		return nil
	}
	primary, err := node.Replication(ctx)
	if err != nil {
		return err
	}
	return w.check(ctx, primary, goal)
}

func (w *ReplicaWaiter) check(ctx context.Context, primary store.Replication, goal int64) (behind error) {
	replicas := w.node.Replicas
	if primary.Replica || primary.ID != w.node.Replication.ID {
		return waitError{ErrReplicaLost, w.node.Name + " has restarted or failed over"}
	}
	if countOnline(primary) < len(replicas) {
		missing := slices.IndexFunc(replicas, func(r store.Replica) bool { return stateOf(linkTo(primary, r.Addr)) != store.ReplicaOnline })
		return w.fail(ErrReplicaLost, replicas[max(missing, 0)], "is down or syncing")
	}
	allAcknowledged := !slices.ContainsFunc(primary.Links, func(l store.Link) bool { return l.Online && l.Offset < goal })
	for _, r := range replicas {
		applied := allAcknowledged
		if r.Unreachable == "" {
			var err error
			applied, err = w.hasApplied(ctx, r, primary.ID, goal)
			if err != nil {
				return err
			}
		}
		if !applied {
			behind = w.fail(ErrReplicaBehind, r, "has not caught up")
		}
	}
	return behind
}

func (w *ReplicaWaiter) hasApplied(ctx context.Context, r store.Replica, stream string, goal int64) (bool, error) {
	connected := w.conns[r.Addr] != nil
	own, err := w.ask(ctx, r.Addr)
	if err != nil && connected { // the replica may have closed an idle connection
		own, err = w.ask(ctx, r.Addr)
	}
	switch {
	case ctx.Err() != nil:
		return false, ctx.Err()
	case err != nil:
		return false, w.fail(ErrReplicaLost, r, fmt.Sprintf("does not answer (%v)", err))
	case own.RunID != r.RunID:
		return false, w.fail(ErrReplicaLost, r, "has restarted")
	case own.Rejected > r.Rejected:
		return false, w.fail(ErrReplicaRejected, r, "has rejected commands, and lacks keys: see its log, and have it sync in full")
	case !own.Replica || own.ID != stream:
		return false, w.fail(ErrReplicaLost, r, "no longer follows it")
	}
	return own.Offset >= goal, nil
}

func (w *ReplicaWaiter) ask(ctx context.Context, addr string) (store.Replication, error) {
	if w.conns[addr] == nil {
		conn, err := w.dial(ctx, addr)
		if err != nil {
			return store.Replication{}, err
		}
		w.conns[addr] = conn
	}
	own, err := w.conns[addr].Replication(ctx)
	if err != nil {
		w.conns[addr].Close()
		delete(w.conns, addr)
	}
	return own, err
}

func (w *ReplicaWaiter) fail(kind error, r store.Replica, what string) error {
	if r.Addr == "" {
		return waitError{kind, fmt.Sprintf("a replica of %s %s", w.node.Name, what)}
	}
	return waitError{kind, fmt.Sprintf("replica %s of %s %s", r.Addr, w.node.Name, what)}
}

// Close closes the connections to the replicas. The waiter may be nil.
func (w *ReplicaWaiter) Close() {
	if w == nil {
		return
	}
	for _, conn := range w.conns {
		conn.Close()
	}
	clear(w.conns)
}
