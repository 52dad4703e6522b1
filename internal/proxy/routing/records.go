package routing

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A node with an allkeys policy evicts its marker and its ownership record for what routers write. So routers look after
// both, also while no migrator runs: a log that is restored later is judged by that record.

const recordInterval = 2 * time.Second

var (
	touchMarker = resp.AppendCommand(nil, "GET", store.MarkerKey)
	touchRecord = resp.AppendCommand(nil, "HEXISTS", store.TokensKey, ownership.Field)
)

// keepRecords makes the two keys look used on each node that may evict them, and rereads a node that has lost something.
func (r *Router) keepRecords(ctx context.Context) {
	state := r.Control.State()
	for _, n := range r.tableAt(state).all {
		// At the first epoch every log has the same placement, and a fleet that only advises must not claim its nodes.
		due := n.recordMissing.Swap(false) && state.Epoch > 1
		touched := false
		for _, l := range n.links() {
			l.mu.Lock()
			if l.pipe != nil && l.marker.Evictable == store.EvictsAny {
				due = due || l.mayLackKeys
				touched = touched || l == n.shared(l.protocol) && n.touch(l.pipe) == nil
			}
			l.mu.Unlock()
		}
		if due && !n.rereading.Swap(true) {
			r.Clock.Go(func() {
				defer n.rereading.Store(false)
				if err := r.reread(ctx, n); err != nil {
					r.Log.Debug("cannot look after a node's ownership record", "node", n.name, "error", err)
				}
			})
		}
	}
}

func (n *nodeLinks) touch(pipe store.Pipe) error {
	if err := pipe.Send(touchMarker, store.Discard); err != nil {
		return err
	}
	return pipe.Send(touchRecord, store.ReceiverFunc(func(reply []byte, _ error) { n.recordMissing.Store(string(reply) == ":0\r\n") }))
}

// reread writes the node's record if it is missing, and tells the links of seals that a migrator has put back.
func (r *Router) reread(ctx context.Context, n *nodeLinks) error {
	ctx, cancel := r.Clock.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	conn, err := r.Nodes.Open(ctx, n.addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	marker, err := ownership.Refresh(ctx, r.Control, r.Nodes, conn, n.name, ownership.LatestEpoch)
	if err != nil {
		return err
	}
	for _, l := range n.links() {
		l.mu.Lock()
		if l.mayLackKeys && l.marker.RunID == marker.RunID {
			l.marker.Tokens = marker.Tokens
			l.mayLackKeys = len(l.lostMoves(r.Control.State())) > 0
		}
		l.mu.Unlock()
	}
	return nil
}
