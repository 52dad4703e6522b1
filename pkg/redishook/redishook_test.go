package redishook_test

import (
	"context"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/redishook"
)

// A recorder keeps each request as a line.
type recorder struct {
	mu    sync.Mutex
	lines []string
}

func (r *recorder) RecordRequest(all []events.Event) {
	var words []string
	for _, e := range all {
		words = append(words, fmt.Sprintf("%s %s/%d", e.Op, e.Key, e.Size))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lines = append(r.lines, strings.Join(words, ", "))
}

func (r *recorder) want(t *testing.T, lines ...string) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.lines, lines) {
		t.Errorf("got  %q\nwant %q", r.lines, lines)
	}
	r.lines = nil
}

func TestEveryKindOfClientReportsEachAccessOnce(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, testenv.Redis, clustertest.Options{})
	clustered := c.Client(nil)
	for name, client := range map[string]redis.UniversalClient{
		"plain":   redis.NewClient(&redis.Options{Addr: testenv.Redis(t).Addr}),
		"ring":    redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": testenv.Redis(t).Addr, "b": testenv.Redis(t).Addr}}),
		"cluster": clustered,
	} {
		t.Run(name, func(t *testing.T) {
			defer client.Close()
			r := &recorder{}
			redishook.Add(client, r)
			useEveryWay(t, client, r)
			if name == "cluster" {
				if output, err := c.CLI("reshard", "--cluster-from", c.Servers[0].ID, "--cluster-to", c.Servers[1].ID, "--cluster-slots", "1"); err != nil {
					t.Fatal(output)
				}
				client.Get(t.Context(), clustertest.Tag(0))
				r.want(t, "read "+clustertest.Tag(0)+"/0")
			}
		})
	}
}

func useEveryWay(t *testing.T, client redis.UniversalClient, r *recorder) {
	ctx := t.Context()
	client.Set(ctx, "{a}1", "12345", 0)
	client.Ping(ctx)
	client.MGet(ctx, "{a}1", "{a}2")
	client.Get(ctx, "missing")
	client.LPush(ctx, "{a}1", "x") // runs, and fails
	client.Do(ctx, "SET", 17, 2.5)
	client.Del(ctx, "{a}2")
	r.want(t, "write {a}1/5", "read {a}1/5, read {a}2/0", "read missing/0", "write {a}1/1", "write 17/3", "delete {a}2/0")

	// It is first refused as an unknown script.
	redis.NewScript("return 1").Run(ctx, client, []string{"k"})
	r.want(t, "write k/9")

	_, _ = client.Pipelined(ctx, func(p redis.Pipeliner) error {
		p.Get(ctx, "{a}1")
		p.HSet(ctx, "b", "f", "v")
		p.HGetAll(ctx, "b")
		return nil
	})
	r.want(t, "read {a}1/5, write b/2, read b/2")

	err := client.Watch(ctx, func(tx *redis.Tx) error {
		tx.Get(ctx, "{a}1")
		_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Incr(ctx, "{a}1").Err() })
		return err
	}, "{a}1")
	r.want(t, "read {a}1/0", "read {a}1/5", "write {a}1/0")
	if err != nil {
		t.Error(err)
	}

	stopped, cancel := context.WithCancel(ctx)
	cancel()
	client.Get(stopped, "never sent")
	r.want(t)
}

// byteCounter sums what events say was sent and received.
type byteCounter struct{ in, out float64 }

func (c *byteCounter) RecordRequest(all []events.Event) {
	for _, e := range all {
		c.in, c.out = c.in+float64(e.BytesIn), c.out+float64(e.BytesOut)
	}
}

func TestBytesAreThoseThatTheServerCounts(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), redis.NewClient(&redis.Options{Addr: testenv.Redis(t).Addr, PoolSize: 1})
	defer client.Close()
	var said byteCounter
	redishook.Add(client, &said)
	counted := func() byteCounter {
		stats := client.InfoMap(ctx, "stats").Val()["Stats"]
		return byteCounter{must.Get(strconv.ParseFloat(stats["total_net_input_bytes"], 64)), must.Get(strconv.ParseFloat(stats["total_net_output_bytes"], 64))}
	}
	value := strings.Repeat("x", 200)
	for name, use := range map[string]func(){
		"strings": func() { client.Set(ctx, "s", value, 0); client.Get(ctx, "s"); client.MGet(ctx, "s", "none", "s") },
		"hashes": func() {
			client.HSet(ctx, "h", "a", value, "b", value)
			client.HGetAll(ctx, "h")
			client.HScan(ctx, "h", 0, "", 0)
		},
		"sorted": func() { client.ZAdd(ctx, "z", redis.Z{Member: value}); client.ZRangeWithScores(ctx, "z", 0, -1) },
		"streams": func() {
			client.XAdd(ctx, &redis.XAddArgs{Stream: "x", Values: []string{"f", value}})
			client.XRangeN(ctx, "x", "-", "+", 5)
		},
		"scripts": func() { client.Eval(ctx, "return {ARGV[1], {ARGV[1]}}", []string{"k"}, value) },
		"channel": func() { client.SPublish(ctx, "news", value); client.Do(ctx, "SET", "t", value, "GET") },
	} {
		before := counted()
		said = byteCounter{}
		for range 200 {
			use()
		}
		after := counted()
		if in, out := said.in/(after.in-before.in), said.out/(after.out-before.out); !(math.Abs(in-1) < 0.02 && math.Abs(out-1) < 0.1) {
			t.Errorf("%s: the events have %.2f of the bytes in, and %.2f of the bytes out", name, in, out)
		}
	}
}

func TestEventsReachKafkaWithTheirIDs(t *testing.T) {
	t.Parallel()
	fleet := testenv.Fleet(t, testenv.EmbeddedKafka(t))
	producer, err := fleet.Producer(events.ProducerConfig{})
	if err != nil {
		t.Fatal(err)
	}
	client := redis.NewClient(&redis.Options{Addr: testenv.Redis(t).Addr})
	defer client.Close()
	redishook.Add(client, producer)
	ctx := redishook.WithClient(redishook.WithRequest(t.Context(), "request"), "session")
	client.Set(ctx, "a", "secret", 0)
	client.Get(ctx, "b")
	client.MGet(t.Context(), "c", "d")
	client.Get(t.Context(), "e")
	if err := producer.Close(t.Context()); err != nil {
		t.Fatal(err)
	}
	got := map[string]events.Event{}
	for e, err := range kafka.ReadEvents(t.Context(), fleet, fleet.Topic(kafka.Access)) {
		if err != nil {
			t.Fatal(err)
		}
		got[string(e.Key)] = *e
	}
	named := got["a"].Request == events.ID("request") && got["b"].Request == got["a"].Request && got["b"].Client == events.ID("session")
	grouped := got["c"].Request == got["d"].Request && got["c"].Request != got["e"].Request && got["c"].Request != 0
	described := got["c"].Command == "mget" && got["c"].ClientAddress == must.Get(os.Hostname())
	if len(got) != 5 || !described || !named || !grouped {
		t.Errorf("%+v", got)
	}
}
