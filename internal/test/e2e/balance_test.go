package e2e

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const shortInterval = " --interval 2s "

// skewedTraffic counts up keys through the proxy, those that begin on node a six times as often
// as the others. What it returns stops it, and checks every counter.
func skewedTraffic(t *testing.T, proxyAddr string) (check func()) {
	placement := must.Get(ring.New(ring.Space{}, []ring.Node{{Name: "a"}, {Name: "b"}, {Name: "c"}})).Placement()
	var keys []string
	for i := range 600 {
		key := fmt.Sprint("key:", i)
		keys = append(keys, key)
		if placement.Lookup([]byte(key)) == "a" {
			keys = append(keys, slices.Repeat([]string{key}, 5)...)
		}
	}
	client, counts, random := redistest.Connect(t, proxyAddr), map[string]int{}, rand.New(rand.NewPCG(1, 1))
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for pace := time.Tick(10 * time.Millisecond); ctx.Err() == nil; <-pace {
			batch := client.Pipeline()
			for range 100 {
				key := keys[random.IntN(len(keys))]
				counts[key]++
				batch.Incr(context.Background(), key)
			}
			if _, err := batch.Exec(context.Background()); err != nil {
				t.Errorf("a client saw an error: %v", err)
				return
			}
		}
	})
	t.Cleanup(running.Wait)
	return func() {
		stop()
		running.Wait()
		for key, want := range counts {
			if got := client.Must("GET", key); got != fmt.Sprint(want) {
				t.Errorf("%s is %s, want %d", key, got, want)
			}
		}
	}
}

var commandCounter = regexp.MustCompile(`total_commands_processed:(\d+)`)

// imbalance is the busiest node over the mean, by Redis's own count of the next 20,000 commands.
func imbalance(t *testing.T, nodes []node) float64 {
	counters := func() (counts []float64) {
		for _, n := range nodes {
			counts = append(counts, must.Get(strconv.ParseFloat(commandCounter.FindStringSubmatch(n.client.Must("INFO", "stats"))[1], 64)))
		}
		return counts
	}
	before := counters()
	var busiest, total float64
	testenv.Eventually(t, func() error {
		busiest, total = 0, 0
		for i, count := range counters() {
			busiest, total = max(busiest, count-before[i]), total+count-before[i]
		}
		if total < 20000 {
			return errors.New("the traffic has stopped")
		}
		return nil
	})
	return busiest / (total / float64(len(nodes)))
}

func awaitBalance(t *testing.T, planner *daemon, nodes []node) {
	began := time.Now()
	testenv.Eventually(t, func() error {
		// While a move runs, the counters hold the migrator's commands too.
		before := planner.status()
		got := imbalance(t, nodes)
		if after := planner.status(); len(before.Moves)+len(after.Moves) > 0 || before.Epoch != after.Epoch || !(got <= 1.15) {
			return fmt.Errorf("the busiest node has %.2f times the mean; the planner says: %s", got, after.Outlook.Reason)
		}
		t.Logf("the busiest node has %.3f times the mean after %s", got, time.Since(began).Round(time.Second))
		return nil
	})
}

func TestRunBalancesAndKeepsThePlacement(t *testing.T) {
	nodes, flags := startNodes(t, testenv.Redis, "a", "b", "c")
	proxy := testenv.FreeAddr(t)
	all := start(t, "foreshard run --mode auto --shadow 1s --grace 1s"+shortInterval+flags, "--proxy", proxy, "--data-dir", t.TempDir()).awaitReady()
	all.says("pause")
	check := skewedTraffic(t, proxy)
	if skew := imbalance(t, nodes); !(skew > 2) {
		t.Fatalf("the traffic begins at %.2f times the mean, which shows nothing", skew)
	}
	all.says("resume")
	awaitBalance(t, all, nodes)
	check()

	all.says("pause")
	want := awaitNoFreeze(all).Nodes
	for _, stop := range []func(){all.stop, all.Kill} {
		stop()
		all.Restart()
		if got := all.awaitReady().status().Nodes; !reflect.DeepEqual(got, want) {
			t.Errorf("after a restart the nodes are %v, want %v", got, want)
		}
	}
	check()
	all.says("audit")
}

// awaitNoFreeze returns the status of a paused fleet once no slot is about to change its owner.
func awaitNoFreeze(planner *daemon) (status api.Status) {
	testenv.Eventually(planner.t, func() error {
		status = planner.status()
		if slices.ContainsFunc(status.Moves, func(m api.Move) bool { return m.Phase == "frozen" }) {
			return errors.New("a move is frozen")
		}
		return nil
	})
	return status
}

func TestSeparateStagesOnKafkaBalance(t *testing.T) {
	nodes, flags := startNodes(t, testenv.Redis, "a", "b", "c")
	brokers, proxyAddr := " --brokers "+testenv.Kafka(t).Addr, testenv.FreeAddr(t)
	pair := func(line string) []*daemon { return []*daemon{start(t, line+brokers), start(t, line+brokers)} }
	// All at once, and before the fleet or its topics exist.
	analyzers, migrators := pair("analyzer"+shortInterval), pair("migrator --shadow 1s --grace 1s --fence-wait 5s --freeze-timeout 20s")
	planners := pair("planner --mode auto" + shortInterval + flags)
	ingest, proxy := start(t, "ingest --poll-interval 1s"+brokers), start(t, "foreshard proxy --listen "+proxyAddr+brokers)
	everyone := slices.Concat(analyzers, migrators, planners, []*daemon{ingest, proxy})
	for _, d := range everyone {
		d.awaitReady()
	}
	testenv.Eventually(t, func() error {
		if planners[1].status().Outlook.Active {
			slices.Reverse(planners)
		}
		if !planners[0].status().Outlook.Active || planners[1].status().Outlook.Active {
			return errors.New("not just one planner is active")
		}
		for i := range 2 {
			if migrators[i].metric("foreshard_migrator_nodes") == 0 || analyzers[i].metric("foreshard_analyzer_partitions") != 2 {
				return errors.New("the work is not shared")
			}
		}
		return nil
	})

	check := skewedTraffic(t, proxyAddr)
	awaitBalance(t, planners[0], nodes)
	if moved := `foreshard_migrator_moves_total{outcome="moved"}`; migrators[0].metric(moved)+migrators[1].metric(moved) == 0 {
		t.Error("nothing has moved")
	}

	planners[0].stop()
	testenv.Eventually(t, func() error {
		if outlook := planners[1].status().Outlook; !outlook.Active || !(outlook.Imbalance >= 1) {
			return fmt.Errorf("the second planner says: %s", outlook.Reason)
		}
		return nil
	})
	check()
	for _, d := range everyone {
		if d != planners[0] {
			d.stop()
		}
	}
}
