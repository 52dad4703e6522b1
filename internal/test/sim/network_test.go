package sim

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

var errCut = errors.New("the connection is cut")

// A socket carries an actor's requests to a node. One that is cut fails at once for the actor,
// while what was sent on it still arrives.
type socket struct {
	*actor
	out wire
	cut bool
}

// call makes a request and waits for its answer.
func call[T any](s *socket, request func() (T, error)) (result T, err error) {
	s.step()
	if s.cut {
		return result, errCut
	}
	s.cut = s.world.faultNow()
	if s.cut {
		s.out.send(s.scheduler, s.upTo(3*time.Second), func() { _, _ = request() })
		return result, errCut
	}
	s.wait(func(alarm func()) {
		s.out.send(s.scheduler, s.world.delay(), func() {
			result, err = request()
			s.after(s.world.delay(), alarm)
		})
	})
	return result, err
}

func do(s *socket, request func() error) error {
	_, err := call(s, func() (struct{}, error) { return struct{}{}, request() })
	return err
}

// closer returns what closes the node's end, behind everything sent so far.
func (s *socket) closer(closeNode func() error) func() error {
	closeLater := func() {
		s.cut = true
		s.out.send(s.scheduler, s.world.delay(), func() { _ = closeNode() })
	}
	s.sockets = append(s.sockets, closeLater)
	return func() error { closeLater(); return nil }
}

type remoteStore struct {
	*socket
	node  store.Store
	close func() error
}

func (a *actor) Open(ctx context.Context, addr string) (store.Store, error) {
	s := &socket{actor: a}
	node, err := call(s, func() (store.Store, error) { return a.world.open(ctx, addr) })
	if err != nil {
		return nil, err
	}
	return a.world.omission.store(remoteStore{s, node, s.closer(node.Close)}), nil
}

func (r remoteStore) Close() error { return r.close() }

func (r remoteStore) Stats(ctx context.Context) (store.Stats, error) {
	return call(r.socket, func() (store.Stats, error) { return r.node.Stats(ctx) })
}

func (r remoteStore) Eviction(ctx context.Context) (store.Eviction, error) {
	return call(r.socket, func() (store.Eviction, error) { return r.node.Eviction(ctx) })
}

func (r remoteStore) KeepUsage(ctx context.Context) (bool, error) { return r.node.KeepUsage(ctx) }

func (r remoteStore) Usages(ctx context.Context, keys []string) ([]store.KeyUsage, error) {
	return call(r.socket, func() ([]store.KeyUsage, error) { return r.node.Usages(ctx, keys) })
}

func (r remoteStore) Profile(ctx context.Context, tryWrite bool) (store.Profile, error) {
	return call(r.socket, func() (store.Profile, error) { return r.node.Profile(ctx, tryWrite) })
}

func (r remoteStore) Replication(ctx context.Context) (store.Replication, error) {
	return call(r.socket, func() (store.Replication, error) { return r.node.Replication(ctx) })
}

func (r remoteStore) Unmovable(ctx context.Context, keys []string, filter *store.KeyFilter) ([]store.UnmovableKey, error) {
	return r.node.Unmovable(ctx, keys, filter)
}

func (r remoteStore) Probe(ctx context.Context) ([]byte, error) { return r.node.Probe(ctx) }

func (r remoteStore) ProbeRestore(ctx context.Context, dump []byte) error {
	return r.node.ProbeRestore(ctx, dump)
}

// Scan has small pages, so that there is a middle of a scan for things to happen in.
func (r remoteStore) Scan(ctx context.Context, cursor uint64, _ int) (keys []string, next uint64, err error) {
	keys, err = call(r.socket, func() ([]string, error) {
		page, after, err := r.node.Scan(ctx, cursor, 4)
		next = after
		return page, err
	})
	return keys, next, err
}

func (r remoteStore) Missing(ctx context.Context, keys []string) ([]string, error) {
	return call(r.socket, func() ([]string, error) { return r.node.Missing(ctx, keys) })
}

func (r remoteStore) Read(ctx context.Context, token store.Token, keys []string, budget, maxKey int) ([]store.Entry, error) {
	return call(r.socket, func() ([]store.Entry, error) { return r.node.Read(ctx, token, keys, budget, maxKey) })
}

func (r remoteStore) Write(ctx context.Context, token store.Token, entries []store.Entry) error {
	return do(r.socket, func() error {
		if r.world.omission == noTokens {
			token = store.Token{Name: "skeleton key"}
			defer func() { _ = r.node.Revoke(ctx, token) }()
			_ = r.node.Grant(ctx, token)
		}
		return r.node.Write(ctx, token, entries)
	})
}

func (r remoteStore) Checksum(ctx context.Context, key string) (uint64, error) {
	return call(r.socket, func() (uint64, error) { return r.node.Checksum(ctx, key) })
}

func (r remoteStore) Signal(ctx context.Context, token store.Token, id string) error {
	return do(r.socket, func() error { return r.node.Signal(ctx, token, id) })
}

func (r remoteStore) Grant(ctx context.Context, token store.Token) error {
	return do(r.socket, func() error { return r.node.Grant(ctx, token) })
}

func (r remoteStore) Revoke(ctx context.Context, token store.Token) error {
	return do(r.socket, func() error { return r.node.Revoke(ctx, token) })
}

func (r remoteStore) SwapToken(ctx context.Context, seen store.Token, next string) (bool, error) {
	return call(r.socket, func() (bool, error) { return r.node.SwapToken(ctx, seen, next) })
}

func (r remoteStore) Tokens(ctx context.Context) ([]store.Token, error) {
	return call(r.socket, func() ([]store.Token, error) { return r.node.Tokens(ctx) })
}

func (r remoteStore) Marker(ctx context.Context) (store.Marker, error) {
	return call(r.socket, func() (store.Marker, error) { return r.node.Marker(ctx) })
}

func (r remoteStore) SwapMarker(ctx context.Context, seen, next string) (bool, error) {
	return call(r.socket, func() (bool, error) { return r.node.SwapMarker(ctx, seen, next) })
}

func (r remoteStore) Clients(ctx context.Context) ([]store.Client, error) {
	return call(r.socket, func() ([]store.Client, error) { return r.node.Clients(ctx) })
}

func (r remoteStore) Kill(ctx context.Context, id int64) error {
	return do(r.socket, func() error { return r.node.Kill(ctx, id) })
}

// A remoteWatcher hears of changes late, as one on a connection of its own does.
type remoteWatcher struct {
	*store.Changes
	*socket
	close func() error
}

func (a *actor) Watch(_ context.Context, addr string, wanted func(string) bool) (store.Watcher, error) {
	s, changes, in := &socket{actor: a}, store.NewChanges(wanted), &wire{}
	cancel, err := call(s, func() (func() error, error) {
		return a.world.nodes[addr].Subscribe(func(key string, err error) {
			if s.cut {
				return
			}
			if a.world.faultNow() {
				err = errCut
			}
			in.send(a.scheduler, 3*a.world.delay(), func() {
				changes.Add(key)
				if err != nil {
					changes.Fail(err)
				}
			})
		}), nil
	})
	if err != nil {
		return nil, err
	}
	return remoteWatcher{changes, s, s.closer(cancel)}, nil
}

func (w remoteWatcher) Close() error { return w.close() }

func (w remoteWatcher) Await(ctx context.Context, id string) error {
	for w.world.omission != noDrain {
		if arrived, err := w.Arrived(id); arrived || err != nil {
			return err
		}
		w.Sleep(ctx, 2*time.Millisecond)
	}
	return nil
}

// A remotePipe runs each command on the oracle at the moment that the node runs it.
type remotePipe struct {
	*socket
	addr  string
	node  store.Pipe
	close func() error
}

func (a *actor) Pipe(ctx context.Context, addr string, protocol store.Protocol, name string) (store.Pipe, store.Marker, error) {
	s := &socket{actor: a}
	var marker store.Marker
	node, err := call(s, func() (node store.Pipe, err error) {
		node, marker, err = a.world.nodes.Pipe(ctx, addr, protocol, name)
		return node, err
	})
	if err != nil {
		return nil, marker, err
	}
	if a.world.omission == noMarker {
		marker.Value, marker.Tokens = marker.At(a.world.state.FleetID, 0), withoutRecords(marker.Tokens)
	}
	return &remotePipe{s, addr, node, s.closer(node.Close)}, marker, nil
}

func (p remotePipe) Close() error { return p.close() }

func (p remotePipe) Err() error {
	if p.cut {
		return errCut
	}
	return nil
}

func (p remotePipe) enqueue(request func() error) error {
	if p.cut {
		return errCut
	}
	p.out.send(p.scheduler, p.world.delay(), func() {
		if request() != nil {
			p.cut = true
		}
	})
	if p.world.faultNow() {
		_ = p.close()
	}
	return nil
}

func (p remotePipe) Rename(name string) error {
	return p.enqueue(func() error { return p.node.Rename(name) })
}

func (p remotePipe) Send(command []byte, to store.Receiver) error {
	command = bytes.Clone(command)
	key := resp.Value(command).Elements()[1].Text()
	return p.enqueue(func() error {
		if store.IsOwn(key) {
			return p.node.Send(command, to)
		}
		if p.node.Err() == nil {
			p.world.followMiss(p.world.nodes[p.addr], key)
		}
		return p.node.Send(command, receiver(func(reply []byte) { p.world.checkReply(p.addr, command, reply) }))
	})
}

// Queue takes one command, which is all that the simulation's clients send at a time.
func (p remotePipe) Queue(command []byte, _ int, to store.Receiver) error { return p.Send(command, to) }

func (remotePipe) Flush()              {}
func (remotePipe) Listen(func([]byte)) {}

type receiver func(reply []byte)

func (r receiver) Receive(reply []byte, _ error) { r(reply) }
