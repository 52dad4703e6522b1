package clustermove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/migrator/claims"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// quickRetry is short because after a failover of Redis 7, clients miss the keys of an open
	// slot until it has been opened again.
	quickRetry, slowRetry = 20 * time.Millisecond, time.Second
	// troubleEvery keeps a cluster that stays down from filling the log.
	troubleEvery = 5 * time.Second
)

// An Executor is the [claims.Executor] of a cluster.
type Executor struct{ *claims.Worker }

// New returns the executor for a worker.
func New(worker *claims.Worker) *Executor { return &Executor{worker} }

// Maintain implements [claims.Executor]. Foreshard keeps nothing on a cluster's servers, so there is nothing to do.
func (*Executor) Maintain(context.Context) {}

// A job is one claim on a move in a cluster.
type job struct {
	*Executor
	claims.Claim
	surveyor cluster.Surveyor
	move     *Move
	backoff  claims.Backoff

	progress control.Progress
	// unthrottled is what has been sent since the job last waited for its limits.
	unthrottled       struct{ keys, bytes int }
	began, nextReport time.Time
	// failingSince is zero unless an attempt has failed since slots last arrived.
	failingSince time.Time
}

// Dispatch starts a task for each of this migrator's moves whose nodes are free.
func (e *Executor) Dispatch(ctx context.Context) {
	state, idle := e.IdleMoves()
	starting := map[string]bool{}
	taken := func(node string) bool { return starting[node] || state.InStartedMove(node) }
	for _, move := range idle {
		if move.Phase == control.Planned && move.Claim == 0 && (taken(move.From) || taken(move.To) || state.Paused && !move.RollingBack()) {
			continue
		}
		starting[move.From], starting[move.To] = true, true
		e.Start([]*control.Move{move}, func(func()) {
			defer e.RetryAfter(move.ID, quickRetry)
			if c, err := e.Acquire(ctx, move); err == nil {
				e.newJob(c, move).run(ctx)
			} else {
				e.Clock.Sleep(ctx, claims.FirstRetry)
			}
		})
	}
}

func (e *Executor) newJob(c claims.Claim, move *control.Move) *job {
	now := e.Clock.Now()
	j := &job{Executor: e, Claim: c, progress: move.Progress, began: now, nextReport: now.Add(claims.ReportInterval)}
	j.surveyor = cluster.Surveyor{Dialer: e.Servers, Name: connectionName(e.Control.State(), c.Offset)}
	j.move = &Move{
		Config: e.Config, Slots: move.Slots, Clock: e.Clock, Log: e.Log.With("id", move.ID), Sent: j.sent, NameOf: e.KeyName,
	}
	return j
}

func connectionPrefix(state *control.State) string {
	return store.ClientPrefix + "-move/v1/" + state.FleetID + "/"
}

func connectionName(state *control.State, claim int64) string {
	return fmt.Sprint(connectionPrefix(state), claim)
}

// run makes attempts until the move has ended, or the claim has.
func (j *job) run(ctx context.Context) {
	defer j.surveyor.Close()
	defer j.saveProgress(ctx)
	var nextTrouble time.Time
	for pause := quickRetry; ctx.Err() == nil; j.Clock.Sleep(ctx, pause) {
		session, err := j.begin(ctx)
		if err != nil {
			pause = quickRetry
		} else {
			err, pause = j.attempt(ctx, session), min(pause+pause/4, slowRetry)
		}
		if j.failingSince.IsZero() {
			j.failingSince, pause = j.Clock.Now(), quickRetry
		}
		move, lost := j.Claimed(j.Claim)
		if err == nil || lost != nil || ctx.Err() != nil {
			return
		}
		j.Log.Debug("an attempt has ended", "id", move.ID, "error", err)
		overdue := j.Clock.Now().Sub(j.failingSince) > j.Config.ClusterPatience && !errors.Is(err, errResumed)
		// A move that is cleaning may have open slots, so there is no giving it up.
		if move.Phase != control.Cleaning && (overdue || errors.Is(err, store.ErrUnsupported)) {
			j.Abort(ctx, move, err.Error())
		} else if now := j.Clock.Now(); now.After(nextTrouble) && now.Sub(j.failingSince) > claims.ReportInterval {
			nextTrouble = now.Add(max(troubleEvery, now.Sub(j.failingSince)/4))
			j.withShortTimeout(ctx, func(ctx context.Context) { j.ReportTrouble(ctx, move.ID, err) })
		}
	}
}

// begin finds the primaries that the move's ends have now. It does not wait for the log to hear of a failover.
func (j *job) begin(ctx context.Context) (*Session, error) {
	state := j.Control.State()
	survey, err := j.surveyor.Survey(ctx, state)
	if err != nil {
		return nil, err
	}
	observation, _ := state.Observe(survey.Topology())
	state, err = control.Apply(state, state.Next, observation)
	if err != nil {
		return nil, err
	}
	move := state.Move(j.Claim.MoveID)
	if move == nil {
		return nil, claims.ErrLost
	}
	return j.move.Begin(survey, primaryOf(state, survey, move.Owner()), primaryOf(state, survey, move.Copy()))
}

// primaryOf returns nil only for a node that has surely left, with whatever keys it held: the
// cluster has forgotten it, or it replicates another node.
func primaryOf(state *control.State, survey *cluster.Survey, name string) *cluster.Peer {
	node, _ := state.Node(name)
	peer := survey.Peer(node.ID)
	if peer != nil && node.Gone && peer.View != nil {
		if of := survey.Peer(peer.Of); of != nil && of.Serving() {
			return nil
		}
	}
	return peer
}

func (j *job) attempt(ctx context.Context, session *Session) error {
	err := session.Fence(ctx, connectionPrefix(j.Control.State()), j.surveyor.Name, func() (map[string]bool, error) { return j.liveNames(ctx) })
	if err != nil {
		return err
	}
	stopWatching := session.watchFailovers(ctx)
	defer func() {
		for _, former := range stopWatching() {
			j.surveyor.MarkFailing(former.Addr)
		}
	}()
	move, err := j.Claimed(j.Claim)
	if err == nil && move.Phase == control.Planned {
		if err = session.Preflight(ctx); err == nil {
			_, err = j.Step(ctx, j.Claim, control.KindCopy, nil)
		}
	}
	if err == nil {
		err = session.reconcile(ctx)
		j.countEarlierKeys(session.EarlierKeys)
	}
	if err == nil && move.Phase != control.Cleaning {
		err = j.moveRest(ctx, session)
	}
	if err != nil {
		return err
	}
	state, err := j.Step(ctx, j.Claim, control.KindFinish, func(r *control.Record) {
		r.Slots, r.Reason, r.Progress = session.Arrived, j.move.Refusal, &j.progress
	})
	if err == nil {
		j.Meter.Finished(state.Move(move.ID))
	}
	return err
}

// liveNames returns the names of the connections of all claims in force, if this job's is one.
func (j *job) liveNames(ctx context.Context) (map[string]bool, error) {
	state, err := j.Control.Sync(ctx)
	if err != nil {
		return nil, err
	}
	names := map[string]bool{}
	for _, move := range state.Active() {
		names[connectionName(state, move.Claim)] = true
	}
	if !names[j.surveyor.Name] {
		return nil, claims.ErrLost
	}
	return names, nil
}

func (j *job) moveRest(ctx context.Context, session *Session) error {
	if slots, _ := session.Left(); slots == 0 {
		return nil
	}
	if err := session.checkHealth(ctx); err != nil {
		return err
	}
	for slots, _ := session.Left(); slots > 0; slots, _ = session.Left() {
		if err := j.waitWhilePaused(ctx); err != nil {
			return err
		}
		began := j.Clock.Now()
		if err := j.next(ctx, session); err != nil {
			return err
		}
		j.failingSince = time.Time{}
		j.report(ctx, session)
		j.pace(ctx, began, session)
	}
	return session.Announce(ctx)
}

// errResumed ends an attempt after a pause, in which anything may have been done to the cluster.
var errResumed = errors.New("the move has been paused")

// waitWhilePaused waits while the fleet is paused, and fails once the move is no longer this job's.
func (j *job) waitWhilePaused(ctx context.Context) (outcome error) {
	for state := j.Control.State(); ctx.Err() == nil; state = j.Control.Wait(ctx, state, time.Minute) {
		move, err := j.Claimed(j.Claim)
		if err != nil || !state.Paused || move.RollingBack() {
			return cmp.Or(err, outcome)
		}
		outcome, j.failingSince = errResumed, time.Time{}
	}
	return ctx.Err()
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
