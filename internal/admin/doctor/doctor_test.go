package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var dialer = redisstore.NewDialer("", "", nil)

// finds checks that each finding that is not ok has one of the wanted texts, in order.
func finds(t *testing.T, target Target, want ...string) {
	t.Helper()
	target.Servers = dialer
	if target.Stores == nil {
		target.Stores = dialer
	}
	all := Check(t.Context(), target)
	var got []string
	for _, f := range all {
		if f.Verdict != OK {
			got = append(got, fmt.Sprintf("%s %s: %s; %s", f.Verdict, f.Check, f.Found, f.Remedy))
		}
	}
	if len(all) == 0 || !slices.EqualFunc(got, want, strings.Contains) {
		t.Errorf("found:\n%s\nwant %q", strings.Join(got, "\n"), want)
	}
}

func TestBrokersAndTopics(t *testing.T) {
	t.Parallel()
	finds(t, Target{Kafka: kafka.Config{Brokers: []string{testenv.FreeAddr(t)}}}, "problem brokers")
	broker := testenv.EmbeddedKafka(t)
	for range 2 { // it creates nothing
		finds(t, Target{Kafka: kafka.Config{Brokers: []string{broker}}}, "missing: raw, access")
	}
	fleet := testenv.Fleet(t, broker)
	finds(t, Target{Kafka: fleet, Advising: true}, "ingest: none is running", "analyzer: none", "planner: none", "has not been created")

	client, err := fleet.Client()
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	if _, err := kadm.NewClient(client).AlterTopicConfigs(t.Context(), []kadm.AlterConfig{{Name: "retention.ms", Value: new("1000000")}}, fleet.Topic(kafka.Control)); err != nil {
		t.Fatal(err)
	}
	finds(t, Target{Kafka: fleet}, "--add-config retention.ms=-1")
}

// skewed puts one node's clock ahead.
type skewed struct {
	store.Dialer
	store.Store
	addr string
}

func (s skewed) Open(ctx context.Context, addr string) (conn store.Store, err error) {
	s.Store, err = s.Dialer.Open(ctx, addr)
	if addr == s.addr {
		return s, err
	}
	return s.Store, err
}

func (s skewed) Stats(ctx context.Context) (store.Stats, error) {
	stats, err := s.Store.Stats(ctx)
	stats.Clock = stats.Clock.Add(time.Hour)
	return stats, err
}

func TestStandaloneNodes(t *testing.T) {
	t.Parallel()
	a, b := testenv.Redis(t), testenv.Redis(t)
	p := Target{Nodes: []control.Node{{Name: "a", Addr: a.Addr}, {Name: "b", Addr: b.Addr}}}
	finds(t, p)
	finds(t, Target{Nodes: p.Nodes, Stores: skewed{Dialer: dialer, addr: b.Addr}}, "ahead of node a")
	finds(t, Target{Nodes: p.Nodes[1:], Stores: skewed{Dialer: dialer, addr: b.Addr}}, "this machine and the nodes differ")
	finds(t, Target{Nodes: []control.Node{p.Nodes[0], {Name: "v", Addr: testenv.Valkey(t).Addr}}}, "node a: no slots can move between it and Valkey")

	client := redistest.Connect(t, b.Addr)
	if keys := client.AllKeys(); len(keys) > 0 {
		t.Errorf("it has left %q", keys)
	}
	client.Script("ACL SETUSER default -dump -client|tracking -monitor\nCONFIG SET maxmemory 100")
	finds(t, p, "raise its maxmemory", "does not allow CLIENT TRACKING, DUMP")
	p.Advising = true
	finds(t, p, "raise its maxmemory", "does not allow MONITOR")
	client.Script("CONFIG SET maxmemory 0\nSET k v\nMOVE k 1")
	finds(t, p, "has keys in db1")
}

func TestAFullCacheIsHealthy(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t, "--maxmemory", "4mb", "--maxmemory-policy", "allkeys-lru")
	client, p := redistest.Connect(t, server.Addr), Target{Nodes: []control.Node{{Name: "a", Addr: server.Addr}}}
	client.Fill("key:", 8000, 1000)
	client.Must("EVAL", "for i = 1, 500 do redis.call('set', i, string.rep('x', 1000)) end", 0) // in place of that pipeline's buffers
	finds(t, p)
	if all := Check(t.Context(), Target{Nodes: p.Nodes, Stores: dialer}); !strings.Contains(all[0].Found, "a full cache") {
		t.Errorf("found %q", all)
	}
	client.Script("CONFIG SET maxmemory-policy allkeys-random")
	finds(t, p, "evicts Foreshard's own keys")
	client.Script("CONFIG SET maxmemory-policy volatile-lru")
	finds(t, p, "volatile-lru may evict only 0 of its")
}

func TestUnlikeNodesAreReportedTogether(t *testing.T) {
	t.Parallel()
	var p Target
	var clients []redistest.Client
	for _, name := range []string{"a", "b", "c"} {
		addr := testenv.Redis(t).Addr
		p.Nodes, clients = append(p.Nodes, control.Node{Name: name, Addr: addr}), append(clients, redistest.Connect(t, addr))
	}
	clients[0].Must("FUNCTION", "LOAD", "#!lua name=shop\nredis.register_function('buy', function() return 1 end)")
	finds(t, p, `problem nodes b, c: each lacks function libraries ("shop"), so moves to it from a wait`)
	clients[0].Script("ACL SETUSER default -function|list\nHSET " + store.TokensKey + " " + store.PinPrefix + "queue why")
	finds(t, p, "add +function|list", `problem node a: the slots of "queue" are pinned`, "(it has 0 of 1)")
	clients[0].Script("FUNCTION FLUSH\nFLUSHALL\nCONFIG SET min-replicas-to-write 1")
	finds(t, p, "problem node a: it takes no writes")
	clients[0].Script("CONFIG SET min-replicas-to-write 0")
	clients[1].Must("HSET", store.TokensKey, "strays/v1", `["cGluZw=="]`)
	finds(t, p, `problem node b: it has keys in slots that it does not own ("ping")`)
}

func TestClusters(t *testing.T) {
	clustertest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		c := clustertest.Start(t, start, clustertest.Options{Replicas: true})
		p := Target{Seeds: []string{c.Servers[0].Addr}}
		finds(t, p)
		c.Servers[0].Script("ACL SETUSER default -randomkey -object|freq\nCONFIG SET maxmemory 1gb maxmemory-policy volatile-lru")
		finds(t, p, "it does not allow RANDOMKEY, OBJECT FREQ, so", "would be given keys that are now never evicted")
		c.Servers[0].Script("CONFIG SET maxmemory 0")
		c.Servers[4].Script("ACL SETUSER default -dump -wait -exec")
		finds(t, p, "warning server "+c.Servers[4].Addr+": it does not allow DUMP, WAIT, EXEC, so")
		c.Servers[4].Script("ACL SETUSER default -cluster|setslot -migrate")
		finds(t, p, c.Servers[4].Addr+": it does not allow CLUSTER SETSLOT, MIGRATE")
		p.Advising = true
		c.Servers[0].Must("CLUSTER", "SETSLOT", 7, "MIGRATING", c.Servers[1].ID)
		finds(t, p, "slots 7 are open")
		c.Servers[0].Must("CLUSTER", "SETSLOT", 7, "STABLE")
		c.Servers[2].Kill()
		finds(t, p, "problem server "+c.Servers[2].Addr+": cannot reach")
		p.Advising = false
		c.ReplicaOf(c.Servers[0]).Kill()
		testenv.Eventually(t, func() error {
			p.Servers, p.Stores = dialer, dialer
			found := Check(t.Context(), p)
			if !slices.ContainsFunc(found, func(f Finding) bool {
				return f.Verdict == Problem && f.Check == "node "+c.Servers[0].Addr && strings.Contains(f.Remedy, "CLUSTER FORGET")
			}) {
				return fmt.Errorf("a dead replica is not among %q", found)
			}
			return nil
		})
	})
}
