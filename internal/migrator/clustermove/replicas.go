package clustermove

import (
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// replicated runs write, which may be nil, and returns once every listed replica of a primary has applied all its writes.
// Otherwise it fails with a [preflight.ErrWait].
func (s *Session) replicated(ctx context.Context, p *cluster.Peer, write func() error) error {
	if p.Unreachable != nil {
		return waitError(p.Unreachable.Error())
	}
	profile, err := s.profileOf(ctx, p, s.Dial, false)
	if err == nil && write != nil {
		err = write()
	}
	if err != nil {
		return err
	}
	for _, r := range profile.Replicas {
		switch {
		case r.State != store.ReplicaOnline:
			return waitError(fmt.Sprintf("replica %s of %s is %s: bring it back or, if it is gone for good, run CLUSTER FORGET with its id on every server", r.Addr, p.Addr, r.State))
		case p == s.source && r.Rejected > 0: // the returned keys were written before this profile
			return waitError(fmt.Sprintf("replica %s of %s has rejected commands, and may lack keys: restart it without its data", r.Addr, p.Addr))
		}
	}
	replicas := preflight.NewReplicaWaiter(profile, s.Dial)
	defer replicas.Close()
	return replicas.Await(ctx, p.Server, s.MigrateTimeout)
}

// checkResynced fails while a replica that has rejected keys has neither synced in full nor left. After that the move goes on.
func (s *Session) checkResynced() error {
	before, now := s.beforeRejection, s.targetProfile
	if before == nil {
		return nil
	}
	for _, r := range now.Replicas {
		var was store.Replica
		if at := slices.IndexFunc(before.Replicas, func(b store.Replica) bool { return b.Addr == r.Addr }); at >= 0 {
			was = before.Replicas[at]
		}
		if r.RunID != was.RunID {
			was.Rejected = 0
		}
		if r.Rejected > was.Rejected || r.Unreachable != "" && was.RunID != "" {
			return waitError(s.Stopped)
		}
	}
	switch {
	case now.Replication.RunID != before.Replication.RunID:
		// That replica may be the primary now. The open slots are finished, and the move still fails.
	case now.Replication.FullSyncs == before.Replication.FullSyncs && len(now.Replicas) >= len(before.Replicas):
		return waitError(s.Stopped) // a restart with its data only resets its count
	default:
		s.Stopped, s.beforeRejection = "", nil
	}
	return nil
}
