package memstore

import (
	"context"

	"github.com/foreshard/foreshard/internal/redis/store"
)

func (c *conn) Profile(context.Context, bool) (profile store.Profile, err error) {
	err = c.do(func(n *Node) {
		profile = store.Profile{Version: "memory", Policy: n.eviction.Policy, Replication: n.replication(), Tokens: n.allTokens()}
	})
	return profile, err
}

func (c *conn) Replication(context.Context) (replication store.Replication, err error) {
	err = c.do(func(n *Node) { replication = n.replication() })
	return replication, err
}

func (n *Node) replication() store.Replication {
	return store.Replication{RunID: n.runID(), ID: n.runID()}
}

// Unmovable finds no key, since a node in memory has no modules.
func (c *conn) Unmovable(context.Context, []string, *store.KeyFilter) ([]store.UnmovableKey, error) {
	return nil, nil
}
