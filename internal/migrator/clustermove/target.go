package clustermove

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// loginRemedy is for a primary that has given away its last slot. It becomes a replica, and may never have needed masterauth.
const loginRemedy = ". If it cannot log in to its primary, as a drained primary often cannot, run CONFIG SET masterauth PASSWORD on it"

// profileOf inspects one end, and its replicas through dial.
func (s *Session) profileOf(ctx context.Context, end *cluster.Peer, dial preflight.Dial, tryWrite bool) (store.Profile, error) {
	node := preflight.Node{Name: end.Addr, Addr: end.Addr, Conn: end.Server, Dial: dial, TryWrite: tryWrite}
	for _, p := range s.survey.Peers {
		if p.Of == end.ID {
			node.Listed = append(node.Listed, p.Addr)
		}
	}
	return preflight.Inspect(ctx, node)
}

// skipReplicas is for a source, of whose replicas only the number matters.
func skipReplicas(context.Context, string) (store.Inspector, error) {
	return nil, errors.ErrUnsupported
}

// inspectEnds runs the shared checks, and learns which keys must stay and which replicas to wait for.
func (s *Session) inspectEnds(ctx context.Context) (preflight.Findings, error) {
	source, err := s.profileOf(ctx, s.source, skipReplicas, false)
	if err != nil {
		return nil, err
	}
	target, err := s.profileOf(ctx, s.target, s.Dial, true)
	if err != nil {
		return nil, err
	}
	found := preflight.Check(source, target, s.Forced)
	for i := range found {
		if found[i].Code == preflight.ReplicaNotReady {
			found[i].Remedy += loginRemedy
		}
	}
	if warnings := found.With(preflight.Warn).String(); warnings != s.warned && warnings != "" {
		s.Log.Warn("the target is not like the source", "findings", warnings)
		s.warned = warnings
	}
	s.targetProfile = target
	s.replicas.Close()
	s.replicas = preflight.NewReplicaWaiter(target, s.Dial)
	s.keyLimit = target.KeyLimit(s.MaxKeyBytes)
	// One that has not changed is kept, since it may hold the result of a scan.
	if filter := preflight.Filter(source, target, s.Forced); s.unmovable == nil || filter.Compactions != s.unmovable.Compactions || !slices.Equal(filter.Types, s.unmovable.Types) {
		s.unmovable = filter
	}
	return found, nil
}

// checkTarget fails unless the target can be given a batch, and its replicas have all the earlier ones.
func (s *Session) checkTarget(ctx context.Context) error {
	found, err := s.inspectEnds(ctx)
	if err != nil {
		return err
	}
	if err := found.Err(); err != nil {
		return err
	}
	return s.awaitReplicas(ctx)
}

// checkReplicas is checkTarget for a slot that is open already, and is better finished than refused.
func (s *Session) checkReplicas(ctx context.Context) error {
	found, err := s.inspectEnds(ctx)
	if err != nil {
		return err
	}
	if err := found.With(preflight.Wait).Err(); err != nil {
		return err
	}
	return s.awaitReplicas(ctx)
}

// awaitReplicas returns once the target's replicas have all that has been sent. The source has deleted it already.
func (s *Session) awaitReplicas(ctx context.Context) error {
	err := s.replicas.Await(ctx, s.target.Server, s.MigrateTimeout)
	if errors.Is(err, preflight.ErrReplicaRejected) {
		s.Stopped = err.Error() + ". To do that, restart it without its data"
		s.beforeRejection = cmp.Or(s.beforeRejection, new(s.targetProfile)) // the next session would count its rejections from zero
	}
	if err == nil {
		s.unreplicated = amount{}
	}
	return err
}
