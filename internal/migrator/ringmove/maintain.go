package ringmove

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	maintenanceInterval = 2 * time.Second
	// stuckWatcherBytes is more than a node ever holds for a watcher that is reading.
	stuckWatcherBytes = 4 << 20
)

// Maintain gives new and restarted nodes their marker, without which a router needs Kafka to
// connect, records their replicas, puts back what they have evicted, and removes the records of stray
// keys that have gone, and the tokens and watchers that killed or stopped migrators have left.
func (e *Executor) Maintain(ctx context.Context) {
	reported := map[string]ownership.Cause{}
	for ctx.Err() == nil {
		pause := claims.PollInterval // until this migrator serves a node
		state := e.Control.State()
		e.forgetRemovedNodes(state)
		for index, member := range state.Nodes {
			if !e.Serves(index) {
				if _, remembered := e.remembered(member.Name); remembered {
					pause = maintenanceInterval
					e.rereadTokens(ctx, member.Name)
				}
				continue
			}
			pause = maintenanceInterval
			err := e.maintainNode(ctx, member.Name)
			e.reportMismatch(reported, member.Name, err)
			if err != nil {
				e.Log.Debug("cannot look after a node", "node", member.Name, "error", err)
			}
		}
		e.Clock.Sleep(ctx, pause)
	}
}

// rereadTokens keeps this migrator from ever putting back a pin that an operator has removed long before.
func (e *Executor) rereadTokens(ctx context.Context, name string) {
	if n, err := e.open(ctx, name); err == nil {
		_, _ = e.tokens(ctx, n) // the migrator that serves the node reports its failures
		n.Close()
	}
}

func (e *Executor) maintainNode(ctx context.Context, name string) error {
	n, err := e.open(ctx, name)
	if err != nil {
		return err
	}
	defer n.Close()
	if err := e.killStuckWatchers(ctx, n); err != nil {
		return err
	}
	if err := e.raiseMarker(ctx, n, e.Control.State()); err != nil {
		return err
	}
	if n.evictsOwnKeys() {
		for _, move := range e.Control.State().MovesWhere(func(m *control.Move) bool { return m.KeepsCopy() && m.Owner() == name }) {
			if _, err := e.sealed(ctx, n, move); err != nil {
				return err
			}
		}
	}
	tokens, err := e.tokens(ctx, n)
	if err == nil {
		err = preflight.RememberReplicas(ctx, n, n.addr, tokens)
	}
	if err == nil {
		err = e.forgetStrays(ctx, n, tokens)
	}
	if err == nil {
		err = e.unpinColocated(ctx, n, tokens)
	}
	if err != nil {
		return err
	}
	return e.revoke(ctx, n, func(id string) bool { return e.hasEnded(ctx, id) })
}

func (e *Executor) hasEnded(ctx context.Context, id string) bool {
	move := e.Control.State().Move(id)
	if move == nil {
		// Forgotten, or newer than what has been read so far.
		state, err := e.Control.Sync(ctx)
		return err == nil && state.Move(id) == nil
	}
	return !move.Active()
}

// revoke removes from the node the tokens and seals of the moves that have ended.
func (e *Executor) revoke(ctx context.Context, n *node, ended func(move string) bool) error {
	tokens, err := n.Tokens(ctx)
	for _, token := range tokens {
		if move, ours := token.Move(e.Control.State().FleetID); ours && ended(move) {
			if err := n.Revoke(ctx, token); err != nil {
				return err
			}
		}
	}
	return err
}

// killStuckWatchers acts long before the node's own limit does, which a small node may not live to see.
func (e *Executor) killStuckWatchers(ctx context.Context, n *node) error {
	clients, err := n.Clients(ctx)
	for _, c := range clients {
		if c.Name == store.WatcherName && c.Buffered > stuckWatcherBytes {
			e.Log.Warn("killing a watcher that has stopped reading", "node", n.name, "client", c.ID)
			if err := n.Kill(ctx, c.ID); err != nil {
				return err
			}
		}
	}
	return err
}
