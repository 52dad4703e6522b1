package router_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/kafka/embedded"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
	"github.com/foreshard/foreshard/pkg/router"
)

func found(cfg kafka.Config, nodes ...control.Node) *control.State {
	log := must.Get(kafkalog.Open(context.Background(), cfg, slog.Default()))
	defer log.Close()
	return must.Get(log.Append(context.Background(), control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes})))
}

// startFleet gives the example a fleet that needs nothing installed.
func startFleet() (broker string, stop func()) {
	embedded, node := must.Get(embedded.Start("")), must.Get(miniredis.Run())
	node.Server().SetPreHook(func(peer *server.Peer, command string, _ ...string) bool {
		if command == "INFO" {
			peer.WriteBulk("run_id:example\r\n")
		}
		return command == "INFO"
	})
	cfg := kafka.Config{Brokers: []string{embedded.Addr()}}
	must.Get(0, kafka.EnsureTopics(context.Background(), cfg))
	found(cfg, control.Node{Name: "a", Addr: node.Addr()})
	return embedded.Addr(), func() { node.Close(); embedded.Close() }
}

func TestItRoutesAndReports(t *testing.T) {
	cfg, nodes := testenv.Fleet(t, testenv.EmbeddedKafka(t)), map[string]string{}
	open := func() (*router.Router, error) {
		return router.Open(t.Context(), router.Config{Brokers: cfg.Brokers, Fleet: cfg.Fleet, Password: "secret"})
	}
	if _, err := open(); err == nil || !strings.Contains(err.Error(), "holds no fleet yet") {
		t.Errorf("before the fleet exists: %v", err)
	}
	for _, name := range []string{"a", "b"} {
		nodes[name] = testenv.Redis(t, "--requirepass", "secret").Addr
	}
	state := found(cfg, control.Node{Name: "a", Addr: nodes["a"]}, control.Node{Name: "b", Addr: nodes["b"]})

	const keys = 500
	client := must.Get(open())
	batch := client.Pipeline()
	for i := range keys {
		batch.Incr(t.Context(), fmt.Sprint("k", i))
	}
	must.Get(batch.Exec(t.Context()))
	must.Get(0, client.Close())

	placed, reported := 0, 0
	for name, addr := range nodes {
		for _, key := range redistest.ConnectWith(t, &redis.Options{Addr: addr, Password: "secret"}).AllKeys() {
			if state.Placement.Lookup([]byte(key)) == name {
				placed++
			}
		}
	}
	for record, err := range kafka.ReadToEnd(t.Context(), cfg, cfg.Topic(kafka.Access)) {
		reported += len(must.Get(events.DecodeBatch(nil, must.Get(record, err).Value)))
	}
	if placed != keys || reported != keys {
		t.Errorf("of %d keys, %d are on their owners and %d were reported", keys, placed, reported)
	}
}

func TestItsNearCacheAnswersAndFollowsWrites(t *testing.T) {
	cfg, node := testenv.Fleet(t, testenv.EmbeddedKafka(t)), testenv.Redis(t)
	found(cfg, control.Node{Name: "a", Addr: node.Addr})
	client := must.Get(router.Open(t.Context(), router.Config{Brokers: cfg.Brokers, Fleet: cfg.Fleet, NearCache: router.NearCache{Size: 100}}))
	defer client.Close()
	cached := func(want string) {
		testenv.Eventually(t, func() error {
			before := client.NearCacheStats().Hits
			if got := client.Get(t.Context(), "k").Val(); got != want || client.NearCacheStats().Hits == before {
				return fmt.Errorf("read %q, want %q from the cache", got, want)
			}
			return nil
		})
	}
	client.Set(t.Context(), "k", "first", 0)
	cached("first")
	client.Set(t.Context(), "k", "own", 0)
	if got := client.Get(t.Context(), "k").Val(); got != "own" {
		t.Errorf("read %q after its own write", got)
	}
	cached("own")
	redistest.Connect(t, node.Addr).Must("SET", "k", "another's")
	cached("another's")
}

func TestItKeepsGoRedissAPI(t *testing.T) {
	cfg := testenv.Fleet(t, testenv.EmbeddedKafka(t))
	found(cfg, control.Node{Name: "a", Addr: testenv.Redis(t).Addr}, control.Node{Name: "b", Addr: testenv.Redis(t).Addr})
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	client, ctx := must.Get(router.Open(t.Context(), router.Config{Brokers: cfg.Brokers, Fleet: cfg.Fleet})), t.Context()
	redistest.UseGoRedis(t, client.Client)

	// Far more than a connection holds, in both directions.
	large, batch := redistest.Value(0, 300_000), client.Pipeline()
	var reads []*redis.StringCmd
	for i := range 3000 {
		batch.Set(ctx, fmt.Sprint("k", i), large[:len(large)/(1+i)], 0)
		reads = append(reads, batch.Get(ctx, fmt.Sprint("k", i)))
	}
	must.Get(batch.Exec(ctx))
	for i, read := range reads {
		if read.Val() != large[:len(large)/(1+i)] {
			t.Fatalf("read %d has %d bytes", i, len(read.Val()))
		}
	}

	blocked := func(clients int) {
		testenv.Eventually(t, func() error {
			if info := client.Info(ctx, "clients").Val(); !strings.Contains(info, fmt.Sprint("blocked_clients:", clients)) {
				return errors.New(info)
			}
			return nil
		})
	}
	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	if err := client.BLPop(brief, 0, "queue").Err(); err == nil {
		t.Error("a pop has outlived its context")
	}
	blocked(0)
	if length := client.RPush(ctx, "queue", "job").Val() + client.LLen(ctx, "queue").Val(); length != 2 {
		t.Error("a pop that was given up has taken an element")
	}

	ended := make(chan error)
	go func() { ended <- client.BLPop(ctx, 0, "empty").Err() }()
	blocked(1)
	must.Get(0, client.Close())
	if <-ended == nil {
		t.Error("a pop has outlived its client")
	}
}

func TestAWriteWhoseDeadlineHasPassedDoesNotRunLater(t *testing.T) {
	cfg, node := testenv.Fleet(t, testenv.EmbeddedKafka(t)), testenv.Redis(t)
	found(cfg, control.Node{Name: "a", Addr: node.Addr})
	client := must.Get(router.Open(t.Context(), router.Config{Brokers: cfg.Brokers, Fleet: cfg.Fleet}))
	node.Signal(syscall.SIGSTOP)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := client.Set(ctx, "k", "old", 0).Err(); err == nil {
		t.Error("a stopped node has answered")
	}
	node.Signal(syscall.SIGCONT)
	must.Get(0, client.Close()) // which waits for the calls' commands
	if got := redistest.Connect(t, node.Addr).Must("EXISTS", "k"); got != "0" {
		t.Errorf("EXISTS is answered %s", got)
	}
}
