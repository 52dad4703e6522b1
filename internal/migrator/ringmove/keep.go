package ringmove

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	keepEvery = 2 * time.Second
	// stuckWatcherBytes is more than a node ever holds for a watcher that is reading.
	stuckWatcherBytes = 4 << 20
)

// keepNodes gives new and restarted nodes their marker, without which a router needs Kafka to
// connect, and removes the tokens and watchers that killed or stopped migrators have left.
func (m *Migrator) keepNodes(ctx context.Context) {
	for ctx.Err() == nil {
		pause := lookEvery // until there is a fleet, and a part of it to serve
		state := m.Control.State()
		if state.Kind() != control.Ring {
			return
		}
		for index, member := range state.Nodes {
			if !m.Serves(index) {
				continue
			}
			pause = keepEvery
			if err := m.keepNode(ctx, member.Name); err != nil {
				m.Log.Debug("cannot look after a node", "node", member.Name, "error", err)
			}
		}
		m.Clock.Sleep(ctx, pause)
	}
}

func (m *Migrator) keepNode(ctx context.Context, name string) error {
	n, err := m.open(ctx, name)
	if err != nil {
		return err
	}
	defer n.Close()
	if err := m.killStuckWatchers(ctx, n); err != nil {
		return err
	}
	if err := m.raiseMarker(ctx, n, m.Control.State()); err != nil {
		return err
	}
	return m.revoke(ctx, n, func(id string) bool {
		move := m.Control.State().Move(id)
		if move == nil {
			// Forgotten, or newer than what has been read so far.
			state, err := m.Control.Sync(ctx)
			return err == nil && state.Move(id) == nil
		}
		return !move.Active()
	})
}

// revoke removes from the node the tokens and seals of the moves that have ended.
func (m *Migrator) revoke(ctx context.Context, n *node, ended func(move string) bool) error {
	tokens, err := n.Tokens(ctx)
	for _, token := range tokens {
		if move, ours := token.Move(m.Control.State().FleetID); ours && ended(move) {
			if err := n.Revoke(ctx, token); err != nil {
				return err
			}
		}
	}
	return err
}

// killStuckWatchers acts long before the node's own limit does, which a small node may not live to see.
func (m *Migrator) killStuckWatchers(ctx context.Context, n *node) error {
	clients, err := n.Clients(ctx)
	for _, c := range clients {
		if c.Name == store.WatcherName && c.Buffered > stuckWatcherBytes {
			m.Log.Warn("killing a watcher that has stopped reading", "node", n.name, "client", c.ID)
			if err := n.Kill(ctx, c.ID); err != nil {
				return err
			}
		}
	}
	return err
}
