package clustermove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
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
	// own is this claim, and previous the last one on the move before it.
	own, previous mover
	// ended is the move's endedScript.
	ended string
	// hadArrivals is set if the log said, when the move was claimed, that some of its slots had arrived.
	hadArrivals bool
	move        *Move
	backoff     claims.Backoff

	progress control.Progress
	// unthrottled is what has been sent since the job last waited for its limits.
	unthrottled       amount
	began, nextReport time.Time
	// failingSince is zero unless an attempt has failed since slots last arrived.
	failingSince time.Time
	// alone and target space out the checks between batches.
	alone, target recheck
}

// Dispatch starts a task for each of this migrator's moves whose nodes are free.
func (e *Executor) Dispatch(ctx context.Context) {
	state, idle := e.IdleMoves()
	starting := map[string]bool{}
	taken := func(node string) bool { return starting[node] || state.InStartedMove(node) }
	for _, move := range idle {
		unclaimed := move.Phase == control.Planned && move.Claim == 0
		if unclaimed && (taken(move.From) || taken(move.To) || state.Paused && !move.RollingBack()) {
			continue
		}
		if !unclaimed || move.Trouble == "" { // one that waits must not keep others from their turn
			starting[move.From], starting[move.To] = true, true
		}
		e.Start([]*control.Move{move}, func(func()) {
			if unclaimed && e.mustWait(ctx, move) {
				e.RetryAfter(move.ID, slowRetry)
				return
			}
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
	state := e.Control.State()
	j.own = newMover(state.FleetID, c.Offset, move.ID, e.Name)
	j.previous = newMover(state.FleetID, cmp.Or(move.Claim, move.Last), move.ID, move.Migrator)
	j.ended, j.hadArrivals = endedScript(state.FleetID, move), move.Progress.Scanned > 0
	j.surveyor = cluster.Surveyor{Dialer: e.Servers, Name: j.own.String()}
	j.move = &Move{
		Config: e.Config, Slots: move.Slots, Clock: e.Clock, Log: e.Log.With("id", move.ID), Sent: j.sent, NameOf: e.KeyName,
		Conflict: j.conflict, Dial: preflight.DialServers(e.Servers), Forced: state.PlanOf(move).Forced,
		Ending: move.Phase == control.Cleaning, maybeCopied: map[string]bool{}, conflicted: hadConflict(state, move),
	}
	return j
}

// run makes attempts until the move has ended, or the claim has.
func (j *job) run(ctx context.Context) {
	defer j.surveyor.Close()
	defer j.saveProgress(ctx)
	var nextTrouble, patientSince time.Time
	for pause := quickRetry; ctx.Err() == nil; j.Clock.Sleep(ctx, pause) {
		session, err := j.begin(ctx)
		if err != nil {
			pause = quickRetry
		} else {
			err, pause = j.attempt(ctx, session), min(pause+pause/4, slowRetry)
		}
		if errors.Is(err, errPaused) {
			j.surveyor.Close() // which frees the ends for other movers
			j.waitWhilePaused(ctx)
			j.failingSince, pause = time.Time{}, quickRetry
			continue
		}
		now := j.Clock.Now()
		if j.failingSince.IsZero() {
			j.failingSince, patientSince, nextTrouble, pause = now, now, time.Time{}, quickRetry
		}
		move, lost := j.Claimed(j.Claim)
		if err == nil || lost != nil || ctx.Err() != nil {
			return
		}
		j.Log.Debug("an attempt has ended", "id", move.ID, "error", err)
		// A refused slot is taken back under this claim: after a change of password, the next could not log in.
		if refusal, is := errors.AsType[*refusalError](err); is && !timedOut(refusal.cause) || errors.Is(err, preflight.ErrWait) {
			patientSince = now
		}
		// A move that is cleaning may have open slots, so there is no giving it up.
		if move.Phase != control.Cleaning && (now.Sub(patientSince) > j.Config.ClusterPatience || errors.Is(err, store.ErrUnsupported)) {
			j.Abort(ctx, move, err.Error())
		} else if other := j.heldUp(move, session, err); other != nil && now.Sub(j.failingSince) > j.Config.ClusterPatience {
			j.Abort(ctx, move, fmt.Sprintf("it has given way to move %s, since it was waiting: %v", other.ID, err))
		} else if now.After(nextTrouble) && now.Sub(j.failingSince) > claims.ReportInterval {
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
	move := state.Move(j.MoveID)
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
