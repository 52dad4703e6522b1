package ringmove

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// replicaPatience is how long replicas may be behind before that is reported. One that Foreshard
// cannot ask itself acknowledges only once a second.
const replicaPatience = 1500 * time.Millisecond

// A replicaGoal is a place in a node's replication stream. It is kept from one look to the next,
// so that a replica which is always a little behind reaches it.
type replicaGoal struct {
	stream string
	offset int64
}

// awaitReplicas returns once the replicas in the node's profile have reached the goal, and have
// rejected nothing since its first profile. A goal that is not set becomes where the node stood in its profile.
func (e *Executor) awaitReplicas(ctx context.Context, n *node, goal *replicaGoal) error {
	profile := n.profile
	if goal.stream != profile.Replication.ID {
		*goal = replicaGoal{profile.Replication.ID, profile.Replication.Offset}
	}
	profile.Replicas = slices.Clone(profile.Replicas)
	for i, replica := range profile.Replicas {
		if at := slices.IndexFunc(n.firstProfile.Replicas, func(r store.Replica) bool { return r.RunID == replica.RunID }); at >= 0 {
			profile.Replicas[i].Rejected = n.firstProfile.Replicas[at].Rejected
		}
	}
	waiter := preflight.NewReplicaWaiter(profile, preflight.DialStores(e.Nodes))
	defer waiter.Close()
	for began := e.Clock.Now(); ; {
		err := waiter.Reached(ctx, n, goal.offset)
		waited := e.Clock.Now().Sub(began)
		if !errors.Is(err, preflight.ErrReplicaBehind) || waited > replicaPatience {
			return err
		}
		e.Clock.Sleep(ctx, max(fencePoll, waited/2))
	}
}

// checkReplicated fails until every replica of a sealed owner has the seal, and so the keys.
func (e *Executor) checkReplicated(ctx context.Context, owner *node, id string, goal *replicaGoal) error {
	if err := e.inspect(ctx, owner, false); err != nil {
		return err
	}
	if owner.profile.Replication.Replica {
		// It may yet sync in full from a server that lacks the keys.
		return fmt.Errorf("node %s has become a replica: `foreshard node replace` names its primary", owner.name)
	}
	found := slices.DeleteFunc(preflight.Check(owner.profile, owner.profile, e.forced(id)), func(f preflight.Finding) bool {
		return f.Code != preflight.ReplicaNotReady && f.Code != preflight.ReplicaUnverified
	})
	if err := found.Err(); err != nil {
		return err
	}
	return e.awaitReplicas(ctx, owner, goal)
}

// awaitDeletions gives a node's replicas the time to delete the copy too, for as long as they are
// online. One that is down gets the deletions when it is back, and must not keep the slots from other moves.
func (j *job) awaitDeletions(ctx context.Context, holder *node) error {
	var goal replicaGoal
	for len(j.tasks) > 0 {
		if err := j.inspect(ctx, holder, false); err != nil {
			return err
		}
		holder.profile.Replicas = slices.DeleteFunc(slices.Clone(holder.profile.Replicas), func(r store.Replica) bool {
			return r.State != store.ReplicaOnline
		})
		err := j.awaitReplicas(ctx, holder, &goal)
		if !errors.Is(err, preflight.ErrReplicaBehind) {
			if errors.Is(err, preflight.ErrWait) {
				return nil
			}
			return err
		}
		for _, task := range j.tasks {
			if _, lost := j.Claimed(task.Claim); lost != nil {
				return claims.ErrLost
			}
			j.ReportTrouble(ctx, task.MoveID, fmt.Errorf("the copy is deleted, but %w", err))
		}
	}
	return nil
}
