package clustermove

import (
	"context"
	"fmt"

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
