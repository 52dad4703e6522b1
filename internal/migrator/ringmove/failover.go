package ringmove

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

func (e *Executor) hasSentinels(name string) bool {
	member, _ := e.Control.State().Node(name)
	return !member.Sentinel.IsZero()
}

// confirmPrimaries returns a [preflight.ErrWait] if Sentinel is replacing one of the servers, which may not know that itself.
func (e *Executor) confirmPrimaries(ctx context.Context, nodes ...*node) error {
	for _, n := range nodes {
		if e.ConfirmPrimary == nil || !e.hasSentinels(n.name) {
			continue
		}
		if err := e.ConfirmPrimary(ctx, n.addr); err != nil {
			return fmt.Errorf("%w for node %s: %w", preflight.ErrWait, n.name, err)
		}
	}
	return nil
}

// awaitFailover returns a [preflight.ErrWait] while Sentinel has yet to replace one of a move's servers. That takes longer than all the attempts.
func (j *job) awaitFailover(ctx context.Context, move *control.Move) error {
	for _, name := range []string{move.Owner(), move.Copy()} {
		if !j.hasSentinels(name) {
			continue
		}
		n, err := j.connect(ctx, name)
		if errors.Is(err, store.ErrUnsupported) {
			return nil // for an attempt to name
		}
		if err != nil || n.initial.Replica {
			return fmt.Errorf("%w until node %s has a primary that answers", preflight.ErrWait, name)
		}
		if err := j.confirmPrimaries(ctx, n); err != nil {
			return err
		}
	}
	return nil
}

// awaitClaimReplicated waits until the source's replicas have its ownership record as of the claim. A router that follows
// Sentinel while it is cut off from Kafka learns from that record alone that slots may have left.
func (j *job) awaitClaimReplicated(ctx context.Context, task *moveTask) error {
	if j.reverse || !j.hasSentinels(j.owner.name) {
		return nil
	}
	connected := *j.owner
	connected.profile.Replicas = slices.DeleteFunc(slices.Clone(connected.profile.Replicas), func(r store.Replica) bool {
		return r.State != store.ReplicaOnline
	})
	if err := j.awaitReplicas(ctx, &connected, &task.ownerGoal); !errors.Is(err, preflight.ErrReplicaRejected) {
		return err
	}
	return nil
}
