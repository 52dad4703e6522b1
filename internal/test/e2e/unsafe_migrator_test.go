package e2e

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/migrator"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// The released programs have no switch for this. The test binary becomes a migrator whose
// connections to the nodes leave one safeguard out.
const (
	unsafeMigrator = "unsafe-migrator"
	noFence        = "fence"
	noReplicaWait  = "wait for replicas"
	noSignalWait   = "wait for the signal"
)

func startUnsafeMigrator(t *testing.T, missing string, topics kafka.Config) {
	testenv.Start(t, must.Get(os.Executable()), unsafeMigrator, missing, topics.Brokers[0], topics.Fleet)
}

func runUnsafeMigrator(missing, broker, fleet string) {
	ctx, topics := context.Background(), kafka.Config{Brokers: []string{broker}, Fleet: fleet}
	log := must.Get(kafkalog.Open(ctx, topics, slog.Default()))
	nodes := store.Dialer(noFenceDialer{redisstore.NewDialer("", "", nil)})
	if missing == noSignalWait {
		nodes = noSignalWaitDialer{redistest.DelayedWatchers{Dialer: redisstore.NewDialer("", "", nil), Delay: 100 * time.Millisecond}, log}
	}
	if missing == noReplicaWait {
		nodes = noReplicasDialer{redisstore.NewDialer("", "", nil)}
	}
	env := stage.Env{Log: slog.Default(), Kafka: topics, Control: log, Nodes: nodes}
	cfg := migrator.Defaults()
	cfg.Shadow, cfg.Grace = 100*time.Millisecond, 0
	must.Get(0, must.Get(migrator.New(env, cfg)).Run(ctx))
}

// noFenceDialer reports no connected routers, so the migrator does not wait for any.
type noFenceDialer struct{ store.Dialer }

type noClientsStore struct{ store.Store }

func (d noFenceDialer) Open(ctx context.Context, addr string) (store.Store, error) {
	conn, err := d.Dialer.Open(ctx, addr)
	return noClientsStore{conn}, err
}

func (noClientsStore) Clients(context.Context) ([]store.Client, error) { return nil, nil }

// noReplicasDialer shows no node to have a replica, or ever to have had one.
type noReplicasDialer struct{ store.Dialer }

type noReplicasStore struct{ store.Store }

func (d noReplicasDialer) Open(ctx context.Context, addr string) (store.Store, error) {
	conn, err := d.Dialer.Open(ctx, addr)
	return noReplicasStore{conn}, err
}

func (s noReplicasStore) Profile(ctx context.Context, tryWrite bool) (store.Profile, error) {
	profile, err := s.Store.Profile(ctx, tryWrite)
	profile.Replication.Links, profile.Replication.Backlog, profile.Tokens = nil, false, nil
	return profile, err
}

// noSignalWaitDialer does not wait for the signal in a freeze.
type noSignalWaitDialer struct {
	store.Dialer
	log control.Log
}

type noSignalWaitWatcher struct {
	store.Watcher
	log control.Log
}

func (d noSignalWaitDialer) Watch(ctx context.Context, addr string, wanted func(string) bool) (store.Watcher, error) {
	watcher, err := d.Dialer.Watch(ctx, addr, wanted)
	return noSignalWaitWatcher{watcher, d.log}, err
}

func (w noSignalWaitWatcher) Await(ctx context.Context, id string) error {
	if slices.ContainsFunc(w.log.State().Moves, func(m *control.Move) bool { return m.Phase == control.Frozen }) {
		return nil
	}
	return w.Watcher.Await(ctx, id)
}
