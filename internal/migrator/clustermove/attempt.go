package clustermove

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	behindReason = "this control log is behind the cluster, on which the move has ended already, as when a backup is restored: its other slots stay where they are"
	undoneReason = "slots that the move had brought to its target are no longer there, as when a backup is restored after a rollback: they stay where they are"
)

// errPaused ends an attempt, since anything may be done to the cluster during a pause.
var errPaused = errors.New("the move has been paused")

func (j *job) attempt(ctx context.Context, session *Session) error {
	defer func() {
		session.replicas.Close()
		if !session.keepLock {
			_ = session.rename(ctx, j.own.String()) // a connection that has failed holds no lock for long
		}
	}()
	if err := j.fence(ctx, session); err != nil {
		return err
	}
	stopWatching := session.watchFailovers(ctx)
	defer func() {
		for _, former := range stopWatching() {
			j.surveyor.MarkFailing(former.Addr)
		}
	}()
	move, err := j.Claimed(j.Claim)
	if err != nil {
		return err
	}
	behind, err := session.hasEnded(ctx, j.ended)
	if err != nil {
		return err
	}
	if move.Phase == control.Planned {
		session.reconciled = true
		if err := j.start(ctx, session, behind); err != nil {
			return err
		}
	}
	if err := session.reconcile(ctx); err != nil {
		return err
	}
	session.reconciled = true
	j.countEarlierKeys(session.EarlierKeys)
	if behind {
		j.move.Stopped = behindReason
	} else if j.hadArrivals && len(session.Arrived) == 0 {
		j.move.Stopped = undoneReason
	}
	if !j.move.Ending && j.move.Stopped == "" {
		if err := j.moveRest(ctx, session); err != nil {
			return err
		}
	}
	return j.finish(ctx, session, move)
}

func (j *job) start(ctx context.Context, session *Session, behind bool) error {
	if behind {
		return store.Unsupported("%s", behindReason)
	}
	if err := session.Preflight(ctx); err != nil {
		return err
	}
	j.failingSince = time.Time{}
	_, err := j.Step(ctx, j.Claim, control.KindCopy, nil)
	return err
}

func (j *job) moveRest(ctx context.Context, session *Session) error {
	if slots, _ := session.Left(); slots == 0 {
		return nil
	}
	if j.paused() {
		return errPaused
	}
	j.target = recheck{}
	if err := j.target.run(j.Clock, time.Second, func() error { return session.checkHealth(ctx) }); err != nil {
		return err
	}
	for slots, _ := session.Left(); slots > 0; slots, _ = session.Left() {
		if err := j.checkBetweenBatches(ctx, session); err != nil {
			return err
		}
		began := j.Clock.Now()
		if err := j.next(ctx, session); err != nil {
			return err
		}
		j.failingSince = time.Time{}
		j.report(ctx, session)
		if err := j.pace(ctx, began, session); err != nil {
			return err
		}
	}
	return session.Announce(ctx)
}

func (j *job) checkBetweenBatches(ctx context.Context, session *Session) error {
	if _, err := j.Claimed(j.Claim); err != nil || ctx.Err() != nil {
		return cmp.Or(err, ctx.Err())
	}
	if j.paused() {
		return errPaused
	}
	if err := j.target.run(j.Clock, time.Second, func() error { return session.checkTarget(ctx) }); err != nil {
		return err
	}
	return j.alone.run(j.Clock, 0, func() error { return j.checkAlone(ctx, session) })
}

// A recheck repeats a check so seldom that it takes a twentieth of the time at most.
type recheck struct{ due time.Time }

func (r *recheck) run(c clock.Clock, shortestInterval time.Duration, check func() error) error {
	began := c.Now()
	if began.Before(r.due) {
		return nil
	}
	err := check()
	r.due = began.Add(max(shortestInterval, 20*c.Now().Sub(began)))
	return err
}

// paused reports whether a pause holds the move, which is still this job's.
func (j *job) paused() bool {
	move, err := j.Claimed(j.Claim)
	return err == nil && j.Control.State().Paused && !move.RollingBack()
}

func (j *job) waitWhilePaused(ctx context.Context) {
	for state := j.Control.State(); ctx.Err() == nil && j.paused(); {
		state = j.Control.Wait(ctx, state, time.Minute)
	}
}

// next goes on for a moment after the migrator is told to stop, so that no slot is left open.
func (j *job) next(ctx context.Context, session *Session) error {
	graceful, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		j.Clock.Sleep(graceful, j.Config.FreezeTimeout)
		cancel()
	})()
	return session.Next(graceful)
}
