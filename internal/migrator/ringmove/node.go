package ringmove

import (
	"context"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// statsMaxAge is how long a node's figures are reused while it has no memory limit.
const statsMaxAge = 100 * time.Millisecond

// A node is a connection to one, with what the node said of itself over it.
type node struct {
	store.Store
	name, addr string
	// initial is from when the connection was opened, and latest from measured.
	initial, latest store.Stats
	measured        time.Time
	evictionHistory
	// keepsUsage is set once reads return usage, as of usagePolicy. readsTouch is set if they make keys look used all the same.
	keepsUsage, readsTouch bool
	usagePolicy            store.Policy
	sampleCursor           uint64
	// profile is from the latest inspection, if there has been one, and firstProfile from the first.
	profile, firstProfile store.Profile
	// pins and acceptsStrays are as they were last read.
	pins          []store.Pin
	acceptsStrays bool
}

func (e *Executor) open(ctx context.Context, name string) (*node, error) {
	member, ok := e.Control.State().Node(name)
	if !ok {
		return nil, claims.ErrLost
	}
	conn, err := e.Nodes.Open(ctx, member.Addr)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", name, err)
	}
	n := &node{Store: conn, name: name, addr: member.Addr}
	if err := e.refreshStats(ctx, n); err != nil {
		n.Close()
		return nil, fmt.Errorf("node %s: %w", name, err)
	}
	if err := e.checkOwnership(ctx, n); err != nil {
		n.Close()
		return nil, err
	}
	n.initial = n.latest
	return n, nil
}

func (e *Executor) refreshStats(ctx context.Context, n *node) error {
	stats, err := n.Stats(ctx)
	if err != nil {
		return err
	}
	measured := e.Clock.Now()
	eviction := store.Eviction{Policy: stats.Policy, Evicted: stats.EvictedKeys}
	if stats.Policy.Evictable() == store.EvictsExpiring || n.evictable() == store.EvictsExpiring { // elsewhere ConfigSets decides nothing
		eviction, err = n.Eviction(ctx)
		if err != nil {
			return err
		}
	}
	if !n.measured.IsZero() {
		n.observe(eviction, stats.Commands < n.latest.Commands) // as after CONFIG RESETSTAT
	}
	n.latest, n.measured, n.eviction = stats, measured, eviction
	n.wasCache = n.wasCache || n.evictable() != store.EvictsNothing
	return nil
}

// nowOn returns the time on the node's clock, by which its keys expire.
func (e *Executor) nowOn(n *node) time.Time {
	return n.latest.Clock.Add(e.Clock.Now().Sub(n.measured))
}

// checkPair refuses two nodes between which a move would fail late or lose something.
func (e *Executor) checkPair(ctx context.Context, a, b *node) error {
	if a.initial.RunID == b.initial.RunID {
		return permanentf("nodes %s and %s are the same server", a.name, b.name)
	}
	pair := [2]*node{a, b}
	var dumps [2][]byte
	for i, n := range pair {
		err := n.initial.CheckStandalone()
		if err != nil {
			return permanentf("node %s %w", n.name, err)
		}
		dumps[i], err = n.Probe(ctx)
		if err != nil {
			return fmt.Errorf("node %s: %w", n.name, err)
		}
	}
	// Both ways, because a rollback copies back.
	for i, n := range pair {
		other := pair[1-i]
		if err := other.ProbeRestore(ctx, dumps[i]); err != nil {
			return fmt.Errorf("from node %s (%s) to %s (%s): %w", n.name, n.initial.Version, other.name, other.initial.Version, err)
		}
	}
	return e.checkClocks(ctx, a, b)
}

// checkClocks reads a's clock before and after b's, so that no delay here can pass for skew.
func (e *Executor) checkClocks(ctx context.Context, a, b *node) error {
	var readings [3]time.Time
	for i, n := range []*node{a, b, a} {
		if err := e.refreshStats(ctx, n); err != nil {
			return err
		}
		readings[i] = n.latest.Clock
	}
	if skew := max(readings[0].Sub(readings[1]), readings[1].Sub(readings[2])); skew > store.MaxClockSkew {
		return permanentf("the clocks of nodes %s and %s differ by %s, which would shift every expiry: synchronize them",
			a.name, b.name, skew.Round(time.Millisecond))
	}
	return nil
}

func (e *Executor) checkSeal(ctx context.Context, owner *node, move *control.Move) error {
	if sealed, err := e.sealed(ctx, owner, move); sealed || err != nil {
		return err
	}
	return permanentf("node %[1]s has lost data since the switch, so the copy on %[2]s is kept: "+
		"`foreshard rollback --force %[3]s` returns to that copy, `foreshard finish %[3]s` deletes it",
		owner.name, move.Copy(), move.ID)
}
