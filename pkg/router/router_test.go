package router_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/controllog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/testenv"
	"github.com/foreshard/foreshard/internal/testenv/redistest"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
	"github.com/foreshard/foreshard/pkg/router"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func found(cfg kafka.Config, nodes ...control.Node) *control.State {
	log := must(controllog.Open(context.Background(), cfg, slog.Default()))
	defer log.Close()
	return must(log.Append(context.Background(), control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes})))
}

// startFleet gives the example a fleet that needs nothing installed.
func startFleet() (broker string, stop func()) {
	embedded, node := must(kafka.Embed("")), must(miniredis.Run())
	node.Server().SetPreHook(func(peer *server.Peer, command string, _ ...string) bool {
		if command == "INFO" {
			peer.WriteBulk("run_id:example\r\n")
		}
		return command == "INFO"
	})
	cfg := kafka.Config{Brokers: []string{embedded.Addr()}}
	must(0, kafka.EnsureTopics(context.Background(), cfg))
	found(cfg, control.Node{Name: "a", Addr: node.Addr()})
	return embedded.Addr(), func() { node.Close(); embedded.Close() }
}

func TestItRoutesAndReports(t *testing.T) {
	cfg, nodes := testenv.Fleet(t, testenv.Embedded(t)), map[string]string{}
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
	client := must(open())
	batch := client.Pipeline()
	for i := range keys {
		batch.Incr(t.Context(), fmt.Sprint("k", i))
	}
	must(batch.Exec(t.Context()))
	must(0, client.Close())

	placed, reported := 0, 0
	for name, addr := range nodes {
		for _, key := range redistest.ConnectWith(t, &redis.Options{Addr: addr, Password: "secret"}).AllKeys() {
			if state.Placement.Lookup([]byte(key)) == name {
				placed++
			}
		}
	}
	for record, err := range kafka.ReadToEnd(t.Context(), cfg, cfg.Topic(kafka.Access)) {
		reported += len(must(events.DecodeBatch(nil, must(record, err).Value)))
	}
	if placed != keys || reported != keys {
		t.Errorf("of %d keys, %d are on their owners and %d were reported", keys, placed, reported)
	}
}
