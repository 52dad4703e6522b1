// Package clustermove moves slots between two primaries of a cluster by the cluster's own means, as
// docs/cluster.md describes.
//
// Every session begins by reading from the servers how far the move has come, so it may be cut
// off between any two commands.
package clustermove

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Move is the slots to move, and what its sessions have learned on the way.
type Move struct {
	claims.Config
	Slots ring.Ranges
	Clock clock.Clock
	Log   *slog.Logger
	// NameOf gives the name by which a key may be called in a refusal.
	NameOf func(key string) string
	// Sent is told of the keys that have reached the target.
	Sent func(keys, bytes int)
	// Conflict is told, before anything is changed, of a key of which both ends have a value to keep.
	Conflict func(ctx context.Context, reason string) error
	// Dial reaches replicas.
	Dial preflight.Dial
	// Forced is the plan's. Ending is set for a move that has been cancelled or aborted.
	Forced, Ending bool

	// Refused slots stay where they are. Refusal says why, for the first of them.
	Refused ring.Ranges
	Refusal string
	// Stopped, once it is set, says why no further slot may move.
	Stopped string

	// byKeys is set once atomic migration has proved unusable.
	byKeys         bool
	atomicFailures int
	// maybeCopied has the keys of open slots that a MIGRATE of unknown outcome may have left on the target.
	maybeCopied map[string]bool
	// opened is the batch that this claim has opened, until it is closed.
	opened openedBatch
	// conflicted is set if an earlier claim has ended the move for a key that was on both ends.
	conflicted bool
	// blockedSince is when the target of the open slots first refused them.
	blockedSince time.Time
	// tookBack is set from when keys are taken back until they have been taken off the count.
	tookBack bool
	// beforeRejection is set once a replica of the target has rejected keys, to the target's profile from before that.
	beforeRejection *store.Profile
	// warned is the last warning about the target.
	warned string
	// warnedOfRights is set once the log says that keys' usage cannot be carried.
	warnedOfRights bool
}

// A Session works on a move over the connections of one survey. After an error it is of no more use.
type Session struct {
	*Move
	// source or target is nil if it has left the cluster.
	source, target *cluster.Peer
	survey         *cluster.Survey

	// Arrived slots are the target's alone.
	Arrived ring.Ranges
	// RoundTrip is how long the source took to answer, before the last batch.
	RoundTrip time.Duration

	// EarlierKeys counts the keys of the slots that had arrived when the session began.
	EarlierKeys int

	left []slot
	// largeSlots has the slots with too many keys to list, once they have been sized.
	largeSlots map[ring.Slot]*slotContents
	// sized is all that has been taken into batches.
	sized  amount
	atomic bool
	// probed is set once MIGRATE has been seen to reach the target.
	probed bool
	// openAtOnce is how many slots are opened together.
	openAtOnce int
	// keepLock is set while other movers must stay off the ends between attempts too, as when a slot is open.
	keepLock bool
	// reconciled is set once the ends are this session's, and no slot is open from an earlier one.
	reconciled bool

	// These are set by inspectEnds.
	targetProfile store.Profile
	replicas      *preflight.ReplicaWaiter
	unmovable     *store.KeyFilter
	keyLimit      int
	// unreplicated is what has been sent since the replicas were last waited for.
	unreplicated amount

	// These are from before the batch in hand.
	sourceStats, targetStats store.Stats
	samples                  map[*cluster.Peer]keySample
	guard                    *guard
	// asNew has the keys that wait for carryUsage, and asNewBytes their size.
	asNew      []sizedKey
	asNewBytes int
}

// An amount is some keys, and their size.
type amount struct{ keys, bytes int }

func (a *amount) add(keys, bytes int) { a.keys, a.bytes = a.keys+keys, a.bytes+bytes }

// A slot is one that has yet to move.
type slot struct {
	id ring.Slot
	// count is its number of keys, as last seen.
	count int
}

// Begin returns a session between two primaries, either of which may be nil. It sends nothing.
func (m *Move) Begin(survey *cluster.Survey, source, target *cluster.Peer) (*Session, error) {
	for _, end := range []*cluster.Peer{source, target} {
		switch {
		case end == nil:
		case end.Unreachable != nil:
			return nil, end.Unreachable
		case !end.Serving():
			return nil, fmt.Errorf("%s is in a failover", end.Addr)
		}
	}
	return &Session{
		Move: m, source: source, target: target, survey: survey, openAtOnce: 1,
		largeSlots: map[ring.Slot]*slotContents{}, samples: map[*cluster.Peer]keySample{},
	}, nil
}

// Left returns how many slots have yet to move, and how many keys they have.
func (s *Session) Left() (slots, keys int) {
	for _, slot := range s.left {
		keys += slot.count
	}
	return len(s.left), keys
}

// Next moves the next few slots. If it succeeds, it leaves none open.
func (s *Session) Next(ctx context.Context) error {
	if err := s.measureEnds(ctx); err != nil {
		return err
	}
	next := s.nextByKeys
	if s.atomic {
		next = s.nextAtomically
	}
	if err := next(ctx); err != nil {
		return err
	}
	return s.carryUsage(ctx)
}

// noneOpen forgets what only matters while slots are open.
func (s *Session) noneOpen() {
	s.keepLock, s.blockedSince = false, time.Time{}
	s.opened = openedBatch{}
	clear(s.maybeCopied)
}

// primaries returns all the primaries that answer.
func (s *Session) primaries() []*cluster.Peer { return append(s.ends(), s.otherPrimaries()...) }

// ends returns those of the two ends that are still in the cluster.
func (s *Session) ends() (ends []*cluster.Peer) {
	for _, end := range []*cluster.Peer{s.source, s.target} {
		if end != nil {
			ends = append(ends, end)
		}
	}
	return ends
}

// otherPrimaries returns the other primaries that answer.
func (s *Session) otherPrimaries() (others []*cluster.Peer) {
	for _, p := range s.survey.Primaries() {
		if p != s.source && p != s.target && p.View != nil {
			others = append(others, p)
		}
	}
	return others
}

// refreshViews reads anew the peers' views, and fails if one is no longer a primary.
func refreshViews(ctx context.Context, peers ...*cluster.Peer) error {
	for _, p := range peers {
		view, err := cluster.ReadView(ctx, p.Server)
		if err != nil {
			return err
		}
		p.View = view
		if !view.Self.Primary {
			return fmt.Errorf("%s has become a replica", p.Addr)
		}
	}
	return nil
}

func setSlots(ctx context.Context, p *cluster.Peer, slots []ring.Slot, state ...string) error {
	return p.Server.Each(ctx, cluster.ForSlots(slots, "SETSLOT", state...), nil)
}

func owns(p *cluster.Peer, slot ring.Slot) bool { return p != nil && p.View.Self.Slots.Contains(slot) }
