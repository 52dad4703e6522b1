package clustermove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/pkg/ring"
)

// openPatience is how long an open slot waits for its target. Clients' commands can fail meanwhile.
const openPatience = 2 * time.Second

// resume finishes slots that have keys on the target, or takes back those that cannot go on.
// It opens them first of all, because clients miss their keys for as long as they are not.
func (s *Session) resume(ctx context.Context, ids []ring.Slot) (arrived, returned []ring.Slot, failure error) {
	if len(ids) == 0 {
		return nil, nil, nil
	}
	s.Log.Info("finishing open slots", "slots", ring.RangesOf(ids).String())
	if err := s.reopen(ctx, ids); err != nil {
		return nil, nil, err
	}
	notReady := s.checkReplicas(ctx)
	if notReady == nil {
		notReady = s.checkResynced()
	}
	for _, id := range ids {
		handedOver := owns(s.target, id)
		cause := notReady
		if cause == nil || handedOver {
			cause = s.migrateAndAssign(ctx, []ring.Slot{id})
		}
		if errors.Is(cause, preflight.ErrWait) {
			notReady = cause
		}
		refusal, _ := errors.AsType[*refusalError](cause)
		switch {
		case cause == nil:
			arrived = append(arrived, id)
		case handedOver || refusal == nil && !errors.Is(cause, preflight.ErrWait):
			return nil, nil, cause
		case !s.mayTakeBack(refusal):
			failure = cmp.Or(failure, cause)
		default:
			if err := s.takeBack(ctx, id); err != nil {
				failure = cmp.Or(failure, staysOpen(cause, err))
				continue
			}
			returned, s.tookBack = append(returned, id), true
			if refusal != nil && s.Stopped == "" {
				s.Stopped = fmt.Sprintf("%v. The slot is whole on %s again: fix that, and move it anew", refusal, s.source.Addr)
			}
		}
	}
	return arrived, returned, cmp.Or(failure, s.carryUsage(ctx))
}

// staysOpen returns the error for a slot that can go neither on nor back.
func staysOpen(cause, takeBackFailure error) error {
	text := fmt.Sprintf("%v. The slot stays open until that is fixed, since its keys cannot be taken back: %v", cause, takeBackFailure)
	if errors.Is(cause, preflight.ErrWait) {
		return waitError(text)
	}
	return errors.New(text)
}

func (s *Session) reopen(ctx context.Context, ids []ring.Slot) error {
	if err := s.showSourceAsOwner(ctx, ids); err != nil {
		return err
	}
	if err := s.open(ctx, ids); err != nil {
		return err
	}
	return s.measureEnds(ctx)
}

// showSourceAsOwner corrects the target's view. Redis ignores gossip about a slot that it is importing. So after
// a failover it has the slot on a dead server, and holds the whole cluster to be down.
func (s *Session) showSourceAsOwner(ctx context.Context, ids []ring.Slot) error {
	misplaced := ring.RangesOf(ids).Without(s.target.View.SlotsOf(s.source.ID)).Without(s.target.View.Self.Slots)
	return setSlots(ctx, s.target, slices.Collect(misplaced.All()), "NODE", s.source.ID)
}

// mayTakeBack reports whether to give up a slot whose target has refused a key or, if refusal is nil, lacks a replica.
// A target that has not answered in time has the move's whole patience.
func (s *Session) mayTakeBack(refusal *refusalError) bool {
	if s.Ending || s.Stopped != "" {
		return true
	}
	if refusal != nil && timedOut(refusal.cause) {
		return false
	}
	if s.blockedSince.IsZero() {
		s.blockedSince = s.Clock.Now()
	}
	return s.Clock.Now().Sub(s.blockedSince) >= min(openPatience, s.ClusterPatience)
}
