package clustermove

import (
	"context"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// Fence ends the connections of migrators that have lost their claims, so that one which wakes
// from a pause can do nothing: a late SETSLOT can make a primary delete a slot's keys.
//
// Those connections' names begin with prefix. After it has listed them, Fence calls live, which
// returns the names of the claims in force, and must fail unless this session's is among them.
// A migrator that connects later than the listing therefore learns that it has lost.
func (s *Session) Fence(ctx context.Context, prefix, own string, live func() (map[string]bool, error)) error {
	type suspect struct {
		on *cluster.Peer
		store.Connection
	}
	var suspects []suspect
	for _, p := range s.survey.Peers {
		if p.View == nil {
			continue // no slot moves until every primary answers
		}
		self, err := p.Server.Do(ctx, "CLIENT", "ID")
		if err != nil {
			return err
		}
		id := self.Int()
		connections, err := p.Server.Connections(ctx)
		if err != nil {
			return err
		}
		for _, c := range connections {
			if c.ID != id && strings.HasPrefix(c.Name, prefix) || p == s.target && isMigrateConnection(c) {
				suspects = append(suspects, suspect{p, c})
			}
		}
	}
	inForce, err := live()
	if err != nil {
		return err
	}
	for _, c := range suspects {
		// A connection of this claim's own has failed, and may still have commands on their way.
		if !inForce[c.Name] || c.Name == own {
			if err := c.on.Server.Kill(ctx, c.ID); err != nil {
				return err
			}
		}
	}
	return nil
}

// isMigrateConnection reports whether a connection looks like MIGRATE's. One that has timed out may still
// hold keys, which would overwrite later writes.
func isMigrateConnection(c store.Connection) bool {
	return c.Name == "" && (c.Command == "restore-asking" || c.Command == "select" && c.Unread)
}
