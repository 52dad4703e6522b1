package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const asDocumentedUser = " --redis-user foreshard --redis-password PASSWORD"

// grantDocumentedACL gives a server the manual's ACL, to advise or to move.
func grantDocumentedACL(server redistest.Client, moving bool) {
	blocks := redistest.DocumentedACLs("cluster.md")
	lines := slices.Concat(blocks[:2], strings.Split(blocks[2], "\n"))
	valkey := strings.Contains(server.Must("INFO", "server"), "valkey_version")
	for i, wanted := range []bool{true, moving, valkey, valkey && moving} {
		if wanted {
			server.Script(lines[i])
		}
	}
}

func startCluster(t testing.TB, start redistest.Starter, options clustertest.Options, moving bool) *clustertest.Cluster {
	c := clustertest.Start(t, start, options)
	for _, s := range c.Servers {
		grantDocumentedACL(s.Client, moving)
	}
	t.Cleanup(func() {
		for _, s := range c.Running() {
			if denied := s.Must("ACL", "LOG"); denied != "[]" {
				t.Errorf("the documented ACL is not enough: %s", denied)
			}
		}
	})
	return c
}

// skewedKeys returns a source of 1,000 keys, drawn by Zipf's law. The 30 hottest are all in the first third of the slots.
func skewedKeys(seed uint64) (next func() string, hottest string) {
	var hot, cold []string
	for i := 0; len(hot)+len(cold) < 1000; i++ {
		if key := fmt.Sprint("item:", i); len(hot) < 30 && ring.ClusterSpace().Slot([]byte(key)) <= clustertest.Thirds[0].Last {
			hot = append(hot, key)
		} else {
			cold = append(cold, key)
		}
	}
	keys := slices.Concat(hot, cold)
	zipf := rand.NewZipf(rand.New(rand.NewPCG(seed, 2)), 1.1, 2, uint64(len(keys)-1))
	return func() string { return keys[zipf.Uint64()] }, keys[0]
}

func readKeys(ctx context.Context, client redis.Cmdable, next func() string, count int) {
	batch := client.Pipeline()
	for range count {
		batch.StrLen(ctx, next())
	}
	_, _ = batch.Exec(ctx) // the servers count the reads that they run
}

// readSkewed reads skewedKeys, up to 3,000 a second, until the test ends.
func readSkewed(t *testing.T, client redis.Cmdable) (hottest string) {
	next, hottest := skewedKeys(1)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for pace := time.Tick(10 * time.Millisecond); ctx.Err() == nil; <-pace {
			readKeys(ctx, client, next, 30)
		}
	})
	t.Cleanup(func() {
		cancel()
		running.Wait()
	})
	return hottest
}

// skewOf returns the busiest primary over the mean, by the servers' own count of the next reads of skewedKeys.
// It calls send until they have counted enough. With three even primaries the standard error is sqrt(2/reads).
func skewOf(t *testing.T, primaries []*clustertest.Server, reads float64, send func()) (skew float64) {
	count := func(s *clustertest.Server) float64 { return float64(s.Number("commandstats", "cmdstat_strlen")) }
	before := map[*clustertest.Server]float64{}
	for _, s := range primaries {
		before[s] = count(s)
	}
	testenv.Eventually(t, func() error {
		send()
		busiest, total := 0.0, 0.0
		for _, s := range primaries {
			served := count(s) - before[s]
			busiest, total = max(busiest, served), total+served
		}
		skew = busiest / total * float64(len(primaries))
		if total < reads {
			return fmt.Errorf("the servers have counted only %.0f reads", total)
		}
		return nil
	})
	return skew
}

func (d *daemon) plans() (plans []api.Plan) {
	must.Get(0, json.Unmarshal([]byte(must.Get(d.get("/v1/plans"))), &plans))
	return plans
}

// awaitProposal returns the plan that waits for approval.
func (d *daemon) awaitProposal() (plan api.Plan) {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		plans := d.plans()
		if len(plans) == 0 || plans[0].Status != "proposed" {
			return errors.New(d.status().Outlook.Reason)
		}
		plan = plans[0]
		return nil
	})
	return plan
}

func (d *daemon) awaitStatus(want ...string) {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		if status := must.Get(d.get("/v1/status")); !containsAll(status, want) {
			return fmt.Errorf("want %q in %.3000s", want, status)
		}
		return nil
	})
}

func TestAClusterIsBalancedByLoad(t *testing.T) {
	if testing.Short() {
		t.Skip("under the race detector the analyzer cannot keep up with this traffic")
	}
	type servers struct {
		start  redistest.Starter
		args   []string
		source string
		// claimed is the highest figure in docs/cluster.md. MONITOR only samples the load, so its plans vary more.
		claimed float64
	}
	clustertest.Together(t, map[string]servers{
		"redis":  {testenv.Redis, nil, "monitor", 1.06},
		"valkey": {testenv.Valkey, []string{"--cluster-slot-stats-enabled", "yes"}, "slot-stats", 1.03},
	}, func(t *testing.T, s servers) {
		c := startCluster(t, s.start, clustertest.Options{Replicas: true, Args: s.args}, true)
		primaries, hottest := c.Servers[:3], readSkewed(t, c.Client(nil))
		writer := clustertest.NewWriter(t, c.Client(nil), ring.Ranges{{Last: ring.DefaultSlots - 1}}, 1)
		all := start(t, "foreshard run --interval 2s"+asDocumentedUser, "--cluster", c.Servers[4].Addr, "--data-dir", t.TempDir()).awaitReady()
		// A plan is only as exact as the load that it was made from, so the planner first watches some reads.
		all.says("pause")
		output, err := c.CLI("rebalance")
		theirs := skewOf(t, primaries, 40_000, func() {})
		all.says("resume")
		if err != nil || !(theirs > 1.8) {
			t.Fatalf("after redis-cli the skew is %.2f (%v): %s", theirs, err, output)
		}
		all.awaitProposal()
		all.awaitStatus(`"hot_slots":[{"slot":`+fmt.Sprint(ring.ClusterSpace().Slot([]byte(hottest))), `"key":"`+hottest+`"`)
		all.says("status", "HOT SLOT", c.Servers[0].ID)

		stop := writer.Run()
		// A proposal may be replaced between the two commands.
		testenv.Eventually(t, func() error {
			if _, stderr, code := run(t, "", "foreshard approve --wait --server "+all.http+" "+all.awaitProposal().ID); code != 0 {
				return errors.New(stderr)
			}
			return nil
		})
		stop()
		if history := all.says("history"); strings.Count(history, " approve ") != 1 {
			t.Fatalf("want exactly one approved plan:\n%s", history)
		}

		// The noise allowed is four standard errors of the measurement.
		const reads, noise = 300_000, 0.01
		client := c.Client(nil)
		next, _ := skewedKeys(2)
		ours := skewOf(t, primaries, reads, func() { readKeys(t.Context(), client, next, reads/10) })
		t.Logf("by %s: the busiest primary has %.2f times the mean after redis-cli --cluster rebalance, and %.3f after one plan; %d writes checked",
			s.source, theirs, ours, writer.Check())
		if !(ours <= s.claimed+noise) {
			t.Errorf("one plan has left the busiest primary at %.3f times the mean, want at most %.2f", ours, s.claimed)
		}
		c.Check()
		if all.metric(`foreshard_tap_ticks_total{source="`+s.source) == 0 {
			t.Errorf("the load was not measured by %s", s.source)
		}
		all.stop()
	})
}

func TestAdviseModeChangesNothingAndFollowsTheCluster(t *testing.T) {
	clustertest.EachServer(t, func(t *testing.T, starter redistest.Starter) {
		c, dir := startCluster(t, starter, clustertest.Options{Replicas: true}, false), t.TempDir()
		readSkewed(t, c.Client(nil))
		all := start(t, "foreshard run --mode advise --interval 1s"+asDocumentedUser, "--cluster", c.Servers[0].Addr, "--data-dir", dir).awaitReady()
		plan := all.awaitProposal()
		all.says("plans --json "+plan.ID, `"from_id":"`+c.Servers[0].ID, `"slots":"`)
		all.awaitSaying("plans", "This is only advice")
		all.refuses("approve "+plan.ID, "--mode advise")
		all.refuses("move --slots 0 --to "+c.Servers[1].Addr, "--mode advise")
		all.refuses("node remove "+c.Servers[1].Addr, "redis-cli --cluster")

		c.Promote(c.Servers[3])
		all.awaitStatus(`"name":"` + c.Servers[3].Addr + `","addr":"` + c.Servers[3].Addr + `","id":"` + c.Servers[3].ID + `","replicas":["` + c.Servers[0].Addr)
		testenv.Eventually(t, func() error {
			next := all.awaitProposal()
			names := func(addr string) bool {
				return slices.ContainsFunc(next.Moves, func(m api.Move) bool { return m.From == addr || m.To == addr })
			}
			if names(c.Servers[0].Addr) || !names(c.Servers[3].Addr) {
				return fmt.Errorf("plan %s has outlived the failover", next.ID)
			}
			return nil
		})

		c.Servers[1].Must("ACL", "SETUSER", "foreshard", "-info")
		all.awaitStatus("the load of node " + c.Servers[1].Addr + " is not measured")
		all.stop()
		c.Servers[1].Must("ACL", "LOG", "RESET")
		for i, third := range clustertest.Thirds {
			if owned := c.Owner(third.First).View().Self.Slots; !slices.Equal(owned, ring.Ranges{third}) || len(c.Servers[i].AllKeys()) > 0 {
				t.Errorf("the cluster has changed: %s", owned)
			}
		}
		fails(t, "foreshard run --node a=127.0.0.1:1 --http 127.0.0.1:0 --data-dir "+dir, "of the other kind")
	})
}

func TestStandaloneNodesThatOthersShardAreWatched(t *testing.T) {
	t.Parallel()
	nodes, flags := startNodes(t, testenv.Redis, "a", "b")
	for _, n := range nodes {
		grantDocumentedACL(n.client, false)
		n.client.Fill("key:", 100, 1)
	}
	hottest, dir := readSkewed(t, nodes[1].client), " --data-dir "+t.TempDir()
	all := start(t, "foreshard run --mode advise --interval 1s"+asDocumentedUser+flags+dir).awaitReady()
	all.awaitStatus(`"kind":"watched"`, `"key":"`+hottest+`"`, `"hot_slots"`)
	if outlook := all.status().Outlook; outlook.Nodes[0].Load != 0 || outlook.Nodes[1].Load == 0 || outlook.HotKeys[0].Node != "b" {
		t.Errorf("only b has load: %+v", outlook)
	}
	all.stop()
	if denied := nodes[0].client.Must("ACL", "LOG") + nodes[1].client.Must("ACL", "LOG"); denied != "[][]" {
		t.Errorf("the documented ACL is not enough: %s", denied)
	}
	fails(t, "foreshard run --http 127.0.0.1:0"+dir, "--mode approve", "foreshard adopt")
	fails(t, "foreshard run --http 127.0.0.1:0 --cluster "+nodes[0].Addr, "is not part of a cluster")
	fails(t, "foreshard run --cluster redis://user:secret@127.0.0.1:1", "not a URL")
}

// Valkey's test build has no TLS.
func TestAClusterWithTLSAndHostNames(t *testing.T) {
	t.Parallel()
	files := testenv.Certificates(t, "localhost")
	c := startCluster(t, testenv.Redis, clustertest.Options{
		TLS: files, Password: "other", Args: []string{"--cluster-announce-hostname", "localhost"},
	}, true)
	secure := fmt.Sprintf(" --redis-ca %s --redis-cert %s --redis-key %s --cluster localhost:%s", files.CA, files.Cert, files.Key, c.Servers[0].TLSPort)
	fails(t, "foreshard run --http 127.0.0.1:0"+secure, "wants a password")
	c.Servers[0].Fill(clustertest.Tag(7), 10, 10)
	all := start(t, "foreshard run"+asDocumentedUser+secure, "--data-dir", t.TempDir()).awaitReady()
	all.says("move --wait --slots 7 --to localhost:"+c.Servers[1].TLSPort, "localhost:"+c.Servers[0].TLSPort+" → localhost:", "moved, 10 keys")
	all.stop()
	if len(c.Servers[1].AllKeys()) != 10 || strings.Contains(all.Output(), "PASSWORD") {
		t.Errorf("the target has %q:\n%s", c.Servers[1].AllKeys(), all.Output())
	}
}

func TestKilledMigratorsOfAClusterOnKafka(t *testing.T) {
	broker := testenv.Kafka(t)
	clustertest.EachServer(t, func(t *testing.T, starter redistest.Starter) {
		c := startCluster(t, starter, clustertest.Options{Replicas: true}, true)
		fleet := fmt.Sprintf(" --brokers %s --fleet %s --session-timeout 1s", broker.Addr, testenv.Fleet(t, broker.Addr).Fleet) + asDocumentedUser
		planner := start(t, "planner --cluster "+c.Servers[0].Addr+fleet).awaitReady()
		slots := ring.Ranges{{Last: 299}}
		writer := clustertest.NewWriter(t, c.Client(nil), slots, 20)
		stop := writer.Run()
		var plan api.Plan
		must.Get(0, json.Unmarshal([]byte(planner.says("move --json --slots 0-299 --to "+c.Servers[1].ID)), &plan))
		for range 2 {
			before := c.Servers[1].View().Self.Slots.Len()
			migrator := start(t, "migrator --keys-per-second 500"+fleet)
			testenv.Eventually(t, func() error {
				if c.Servers[1].View().Self.Slots.Len() == before {
					return errors.New("no slot has moved")
				}
				return nil
			})
			migrator.Kill()
		}
		if moves := planner.status().Moves; len(moves) != 1 || moves[0].Phase != control.Copying {
			t.Fatalf("no migrator was killed in mid-move: %+v", moves)
		}
		start(t, "migrator"+fleet)
		planner.awaitStatus(`"moves":[]`, `"ranges":"0-299,5461-10922"`)
		c.Check()
		planner.says("rollback --wait "+plan.ID, "rolled-back")
		stop()
		c.Check()
		if writer.Check() == 0 || c.Owner(0) != c.Servers[0] {
			t.Error("nothing was written, or the slots are not back")
		}
	})
}
