package operate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A Survey is what an adoption has found before it changes anything.
type Survey struct {
	// Misplaced counts the keys to fix: not those that scripts use.
	Misplaced int64
	// OnOwner of them have a key of the same name on their owner, and OnlyCopies have none. OnlyCopyBytes is
	// the size of those. The rest have an obstacle.
	OnOwner, OnlyCopies, OnlyCopyBytes int64
	// Obstacles counts that rest.
	Obstacles map[Obstacle]int64
	// Warnings are for the operator to read before confirming.
	Warnings []string

	surveyed bool
}

// commandStatsBytes is for the latency histograms that a node allocates for the commands that it has not run before.
const commandStatsBytes = 192 << 10

// transientBytes is the most that a key takes on its owner while it is written: the command, the value, and
// the command again for replicas.
func transientBytes(keyBytes int64) int64 { return 3*keyBytes + 256 }

// memoryLimit is how full an adoption may make the node. Clients of a running fleet go on writing.
func (ad *Adoption) memoryLimit(n *adoptedNode) int64 {
	if ad.adopter.Running {
		return n.stats.MaxMemory - n.stats.Reserve()
	}
	return n.stats.MaxMemory - n.stats.MaxMemory/100
}

func (ad *Adoption) survey(ctx context.Context) error {
	var pairs [][2]*adoptedNode
	err := ad.pass(ctx, ad.nodes, func(_ context.Context, g group) error {
		if pair := [2]*adoptedNode{g.from, g.to}; len(g.keys) > 0 && !slices.Contains(pairs, pair) {
			pairs = append(pairs, pair)
		}
		for _, key := range g.keys {
			if key.onOwner {
				ad.OnOwner++
				// An interrupt leaves one batch on both nodes. Any more are taken for conflicts, which stay.
				g.from.duplicates = min(g.from.duplicates+key.bytes, max(g.from.duplicates, key.bytes, batchBytes))
				continue
			}
			ad.OnlyCopies, ad.OnlyCopyBytes = ad.OnlyCopies+1, ad.OnlyCopyBytes+key.bytes
			g.from.outgoing += key.bytes
			g.to.incoming, g.to.largest = g.to.incoming+key.bytes, max(g.to.largest, key.bytes)
		}
		return nil
	})
	if err != nil {
		return err
	}
	ad.surveyed, ad.Obstacles = true, map[Obstacle]int64{}
	clocks := map[*adoptedNode]time.Duration{}
	var problems []error
	for _, n := range ad.nodes {
		if err := n.refreshStats(ctx); err != nil {
			return err
		}
		clocks[n], n.surveyedKeys = time.Until(n.stats.Clock), n.Keys
		ad.Misplaced += n.Left()
		for obstacle, count := range n.LeftBecause {
			ad.Obstacles[obstacle] += count
		}
		if others := n.stats.Clients - 1; others > 0 && !ad.adopter.Running {
			ad.Warnings = append(ad.Warnings, fmt.Sprintf("node %s has %d other connections: see CLIENT LIST", n.Node, others))
		}
		problems = append(problems, ad.checkRoom(n))
	}
	for _, pair := range pairs {
		from, to := pair[0], pair[1]
		problem := ad.checkOwner(from, to, (clocks[from] - clocks[to]).Abs())
		if problem != nil && !slices.ContainsFunc(problems, func(known error) bool { return known != nil && known.Error() == problem.Error() }) {
			problems = append(problems, problem)
		}
	}
	if err := errors.Join(problems...); err != nil {
		return fmt.Errorf("nothing was changed, because:\n%w", err)
	}
	return nil
}

// checkRoom fails if the node cannot hold its keys in the end, with room to write the largest. If every node can,
// some key always fits: a node that is full for now has keys to give, and they cannot all be for full nodes.
func (ad *Adoption) checkRoom(n *adoptedNode) error {
	final := n.stats.UsedMemory + commandStatsBytes + n.incoming - n.outgoing - n.duplicates
	short := final + transientBytes(n.largest) - ad.memoryLimit(n)
	if ad.adopter.Discard || n.incoming == 0 || n.stats.MaxMemory == 0 || short <= 0 {
		return nil
	}
	const mib = 1 << 20
	return fmt.Errorf("node %s would run %w: it uses %.1f MiB, gains %.1f and loses %.1f, and its maxmemory is %.1f MiB: raise that to %dmb or more",
		n.Node, store.ErrFull, float64(n.stats.UsedMemory)/mib, float64(n.incoming)/mib, float64(n.outgoing+n.duplicates)/mib, float64(n.stats.MaxMemory)/mib,
		(n.stats.MaxMemory+short*11/10)/mib+1)
}

// checkOwner runs a move's checks. For discarding, only those of the owner's replicas matter.
func (ad *Adoption) checkOwner(from, to *adoptedNode, clockSkew time.Duration) error {
	discard := ad.adopter.Discard
	switch {
	case from.stats.RunID == to.stats.RunID:
		return fmt.Errorf("nodes %s and %s are the same server", from.Node, to.Node)
	case !discard && clockSkew > store.MaxClockSkew+from.stats.RoundTrip+to.stats.RoundTrip:
		return fmt.Errorf("the clocks of nodes %s and %s differ by %s, so keys would expire at the wrong time: set them",
			min(from.Node, to.Node), max(from.Node, to.Node), clockSkew.Round(time.Second))
	}
	var diverged error
	ofReplicas := []preflight.Code{preflight.ReplicaNotReady, preflight.ReplicaUnverified, preflight.ReplicaDiverged, preflight.NoReplica}
	found := slices.DeleteFunc(preflight.Check(from.profile, to.profile, ad.adopter.Force), func(f preflight.Finding) bool {
		// Stray keys are what an adoption is for.
		return f.Code == preflight.StrayKeys || discard && !slices.Contains(ofReplicas, f.Code)
	})
	for _, warning := range found.With(preflight.Warn) {
		// It may have rejected an earlier run's keys, whose originals this run would delete.
		if warning.Code == preflight.ReplicaDiverged && !ad.adopter.Force {
			diverged = errors.New(warning.String())
		} else if !slices.Contains(ad.Warnings, warning.String()) {
			ad.Warnings = append(ad.Warnings, warning.String())
		}
	}
	return cmp.Or(found.Err(), diverged)
}
