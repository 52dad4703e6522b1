package clustermove

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A mover that has sent nothing for --cluster-patience, within these bounds, is taken for dead.
// A wrong guess costs it one attempt.
const minSilence, maxSilence = 2 * time.Second, 15 * time.Second

// A client is another mover's connection, or one of MIGRATE's, which has the zero mover.
type client struct {
	store.Connection
	on    *cluster.Peer
	mover mover
	locks bool
}

// fence makes this session the only one that works on its two ends. It closes the connections of movers that have
// lost their claims or gone silent, since a late SETSLOT can make a primary delete a slot's keys. To any other it yields.
//
// It takes the lock, by renaming its connections, before it lists the others. So of two that start
// together, at least one sees the other. And it reads the log after the listing, so a migrator that
// connects later than that learns that it has lost its claim.
func (j *job) fence(ctx context.Context, s *Session) error {
	// A first look keeps a mover that waits from taking the lock at all.
	for _, locked := range []bool{false, true} {
		if locked {
			if err := s.rename(ctx, j.own.String()+lockSuffix); err != nil {
				return err
			}
		}
		clients, err := s.listClients(ctx, s.survey.Peers)
		if err != nil {
			return err
		}
		state := j.Control.State()
		if locked || slices.ContainsFunc(clients, func(c client) bool { return j.isRival(s, state, c) }) {
			state, err = j.Control.Sync(ctx)
			if err != nil {
				return err
			}
		}
		if move := state.Move(j.own.move); move == nil || move.Claim != j.own.claim {
			return claims.ErrLost
		}
		silent, rival := j.findRival(ctx, s, state, clients)
		if rival != nil {
			// Of two that have seen each other, one keeps the lock and goes on at its next attempt.
			s.keepLock = locked && j.own.String() < rival.mover.String()
			return j.waitingFor(rival)
		}
		for _, c := range clients {
			if locked && (c.Name == "" || silent[c.mover] || j.hasLost(state, c.mover)) {
				if err := c.on.Server.Kill(ctx, c.ID); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// checkAlone yields to a mover that takes no locks, and has started since the fence.
func (j *job) checkAlone(ctx context.Context, s *Session) error {
	clients, err := s.listClients(ctx, s.ends())
	for _, c := range clients {
		if !c.mover.takesLocks() && j.isRival(s, j.Control.State(), c) {
			return j.waitingFor(&c)
		}
	}
	return err
}

// hasLost reports whether this log shows a mover to have lost its claim. It is also true of this
// job's own earlier connections, which have failed and may still have commands on their way.
func (j *job) hasLost(state *control.State, m mover) bool {
	switch {
	case m.fleet != j.own.fleet:
		return false
	case m.process == j.own.process:
		return m == j.own || !inForce(state, m.claim)
	case !m.takesLocks():
		return m.claim < j.own.claim && !inForce(state, m.claim)
	}
	return m.move == j.previous.move && m.process == j.previous.process && m.claim <= j.previous.claim
}

func inForce(state *control.State, claim int64) bool {
	return slices.ContainsFunc(state.Active(), func(m *control.Move) bool { return m.Claim == claim })
}

// isRival reports whether a connection is that of a mover which may be working on one of the session's ends.
func (j *job) isRival(s *Session, state *control.State, c client) bool {
	if c.Name == "" || !slices.Contains(s.ends(), c.on) || j.hasLost(state, c.mover) {
		return false
	}
	if c.mover.takesLocks() {
		return c.locks
	}
	// This log's other moves are between other nodes.
	return c.mover.fleet != j.own.fleet || c.mover.claim == j.own.claim || !inForce(state, c.mover.claim)
}

// findRival returns the rivals that have gone silent, and one that has not.
func (j *job) findRival(ctx context.Context, s *Session, state *control.State, clients []client) (silent map[mover]bool, rival *client) {
	silence := min(max(j.Config.ClusterPatience, minSilence), maxSilence)
	silent = map[mover]bool{}
	for _, c := range clients {
		if !j.isRival(s, state, c) || silent[c.mover] {
			continue
		}
		if slices.ContainsFunc(clients, func(other client) bool { return other.mover == c.mover && !other.idleFor(ctx, silence) }) {
			return nil, &c
		}
		silent[c.mover] = true
	}
	return silent, nil
}

func (j *job) waitingFor(c *client) error {
	const remedy = "run one Foreshard on a cluster"
	switch {
	case c.mover.fleet != j.own.fleet:
		return waitError(fmt.Sprintf("waiting for the migrator of another fleet, %s, which is connected to %s from %s: %s", c.mover.fleet, c.on.Addr, c.Addr, remedy))
	case c.mover.claim > j.own.claim:
		return waitError(fmt.Sprintf("this control log is behind: a migrator of its fleet, %s, is connected to %s from %s with a later claim. "+
			"The move waits for it: stop the Foreshard that runs on a copy or a backup", c.mover.fleet, c.on.Addr, c.Addr))
	}
	return waitError(fmt.Sprintf("waiting for a migrator with another copy of the control log of fleet %s, which is connected to %s from %s: %s", c.mover.fleet, c.on.Addr, c.Addr, remedy))
}

var idleField = regexp.MustCompile(` idle=([0-9]+) `)

// idleFor is false if it cannot tell.
func (c client) idleFor(ctx context.Context, d time.Duration) bool {
	reply, err := c.on.Server.Do(ctx, "CLIENT", "LIST", "ID", fmt.Sprint(c.ID))
	match := idleField.FindStringSubmatch(reply.Text())
	if err != nil || match == nil {
		return false
	}
	idle, _ := time.ParseDuration(match[1] + "s")
	return idle > d
}

// listClients returns the connections of other movers, and those of MIGRATE to the target.
func (s *Session) listClients(ctx context.Context, peers []*cluster.Peer) (clients []client, err error) {
	for _, p := range peers {
		if p.View == nil {
			continue // no slot moves until every primary answers
		}
		self, err := p.Server.Do(ctx, "CLIENT", "ID")
		if err != nil {
			return nil, err
		}
		id := self.Int()
		connections, err := p.Server.Connections(ctx)
		if err != nil {
			return nil, err
		}
		for _, c := range connections {
			if m, locks, found := parseMover(c.Name); found && c.ID != id {
				clients = append(clients, client{c, p, m, locks})
			} else if p == s.target && isMigrateConnection(c) {
				clients = append(clients, client{Connection: c, on: p})
			}
		}
	}
	return clients, nil
}

// isMigrateConnection reports whether a connection looks like MIGRATE's. One that has timed out may still
// hold keys, which would overwrite later writes.
func isMigrateConnection(c store.Connection) bool {
	return c.Name == "" && (c.Command == "restore-asking" || c.Command == "select" && c.Unread)
}

// rename names the connections to both ends.
func (s *Session) rename(ctx context.Context, name string) (err error) {
	for _, end := range s.ends() {
		if _, failure := end.Server.Do(ctx, "CLIENT", "SETNAME", name); failure != nil {
			err = failure
		}
	}
	return err
}
