package ringmove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// inspect reads the node's profile anew. Only a target is sent a write, to see whether it takes one.
func (e *Executor) inspect(ctx context.Context, n *node, isTarget bool) error {
	profile, err := preflight.Inspect(ctx, preflight.Node{
		Name: n.name, Addr: n.addr, Conn: n, Dial: preflight.DialStores(e.Nodes), TryWrite: isTarget,
	})
	if err != nil {
		return fmt.Errorf("node %s: %w", n.name, err)
	}
	if n.firstProfile.Name == "" {
		n.firstProfile = profile
	}
	n.profile = profile
	return nil
}

// inspectOnce spares the moves of one job from each inspecting the same nodes.
func (e *Executor) inspectOnce(ctx context.Context, n *node, isTarget bool) error {
	if n.profile.Name != "" {
		return nil
	}
	return e.inspect(ctx, n, isTarget)
}

// findings returns what the shared checks make of a move's two nodes, as they were last inspected.
// A rollback may be urgent, so it does not wait for a replica to be back. The copy is kept until it is.
// Stray keys are left to the scan, which sees them as they are now and can name them.
func (j *job) findings(id string, owner, target *node) preflight.Findings {
	if move := j.Control.State().Move(id); move != nil && move.Forced {
		return nil
	}
	return slices.DeleteFunc(preflight.Check(owner.profile, target.profile, j.forced(id)), func(f preflight.Finding) bool {
		return f.Code == preflight.StrayKeys || j.reverse && (f.Code == preflight.ReplicaNotReady || f.Code == preflight.ReplicaUnverified)
	})
}

// mustWait reports whether the checks hold a move up, and tells operators why. What else is amiss is for an attempt to find.
func (j *job) mustWait(ctx context.Context, move *control.Move) bool {
	err := j.checkBeforeClaim(ctx, move)
	if !errors.Is(err, preflight.ErrWait) {
		return false
	}
	j.ReportTrouble(ctx, move.ID, err)
	j.RetryAfter(move.ID, ownerRetry)
	return true
}

func (j *job) checkBeforeClaim(ctx context.Context, move *control.Move) error {
	if err := j.awaitFailover(ctx, move); err != nil {
		return err
	}
	owner, err := j.connect(ctx, move.Owner())
	if err == nil {
		err = j.inspectOnce(ctx, owner, false)
	}
	if err != nil {
		return err
	}
	target, err := j.connect(ctx, move.Copy())
	if err != nil {
		return err
	}
	if err = j.inspectOnce(ctx, target, true); err == nil {
		err = j.findings(move.ID, owner, target).Err()
	} else if j.answersOnlyReads(ctx, target, err) {
		err = fmt.Errorf("%w: node %s answers no write, as under CLIENT PAUSE", preflight.ErrWait, target.name)
	}
	if err != nil {
		return err
	}
	return j.checkBypass(ctx, owner.name, j.Config.Quiet/8)
}

// answersOnlyReads finds a pause on a node whose INFO does not show one.
func (j *job) answersOnlyReads(ctx context.Context, n *node, writeErr error) bool {
	if !errors.Is(writeErr, store.ErrNoAnswer) {
		return false
	}
	again, err := j.open(ctx, n.name)
	if err == nil {
		again.Close()
	}
	return err == nil
}

// checkTask refuses a task before it writes anything. One that should wait does so before its freeze.
func (j *job) checkTask(ctx context.Context, task *moveTask) error {
	if err := cmp.Or(j.inspectOnce(ctx, j.owner, false), j.inspectOnce(ctx, task.copy, true)); err != nil {
		return err
	}
	found := j.findings(task.MoveID, j.owner, task.copy)
	if err := found.With(preflight.Refuse).Err(); err != nil {
		return err
	}
	for _, warning := range found.With(preflight.Warn) {
		j.Log.Warn("moving all the same", "id", task.MoveID, "warning", warning)
	}
	task.filter = preflight.Filter(j.owner.profile, task.copy.profile, j.forced(task.MoveID))
	return j.leavePinned(ctx, task)
}

// checkBeforeFreeze repeats the checks, and makes sure that the target's replicas have the copy.
func (j *job) checkBeforeFreeze(ctx context.Context, task *moveTask) error {
	if _, err := j.Claimed(task.Claim); err != nil {
		return err
	}
	if err := j.confirmPrimaries(ctx, j.owner, task.copy); err != nil {
		return err
	}
	if err := cmp.Or(j.inspect(ctx, j.owner, false), j.inspect(ctx, task.copy, true)); err != nil {
		return err
	}
	if task.copy.evictable() != store.EvictsNothing {
		if err := cmp.Or(j.refreshStats(ctx, task.copy), task.copy.checkEvictions()); err != nil {
			return err
		}
	}
	// The stream's id also changes when a first replica connects, or long after the last has left.
	if first, now := task.copy.firstProfile.Replication, task.copy.profile.Replication; first.Backlog && now.Backlog && first.ID != now.ID {
		return fmt.Errorf("node %s has followed another server meanwhile, which may have undone part of the copy", task.copy.name)
	}
	err := j.findings(task.MoveID, j.owner, task.copy).Err()
	if err == nil {
		err = j.checkBypass(ctx, j.owner.name, j.Config.Shadow/10)
	}
	if err == nil {
		err = j.awaitClaimReplicated(ctx, task)
	}
	if err == nil && !j.reverse {
		err = j.awaitReplicas(ctx, task.copy, &task.goal)
	}
	if !errors.Is(err, preflight.ErrReplicaBehind) {
		task.goal = replicaGoal{}
	}
	task.rejected = task.rejected || errors.Is(err, preflight.ErrReplicaRejected)
	if err == nil && task.rejected {
		// If it was restarted from its own snapshot, it has forgotten the errors and still lacks the keys.
		return fmt.Errorf("a replica of node %s had rejected part of the copy", task.copy.name)
	}
	return err
}
