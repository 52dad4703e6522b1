package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var benchKeys = flag.Int("keys", 1_000_000, "how many keys BenchmarkMove moves")

const (
	valueBytes = 100
	// Each of the writers sets a random key of those that are moving, this often.
	writers    = 8
	writeEvery = 2 * time.Millisecond
)

// BenchmarkMove moves all the keys of one node to another while clients write, and then has
// redis-cli do the same on a cluster. Run it with -benchtime 1x, on a machine with nothing else to do.
func BenchmarkMove(b *testing.B) {
	broker := testenv.Kafka(b)
	var ours float64
	for _, keys := range []int{*benchKeys / 100, *benchKeys / 10, *benchKeys} {
		b.Run(fmt.Sprint("foreshard/keys=", keys), func(b *testing.B) { ours = moveByShadowing(b, broker, keys) })
	}
	for _, pipeline := range []int{10, 1000} { // 10 is redis-cli's default
		b.Run(fmt.Sprintf("reshard/keys=%d/pipeline=%d", *benchKeys, pipeline), func(b *testing.B) {
			b.ReportMetric(ours/reshard(b, *benchKeys, pipeline), "foreshard/this")
		})
	}
}

type write struct {
	began time.Time
	took  time.Duration
}

// writeLoad starts the writers. stop ends them, and returns every write's timing.
func writeLoad(b *testing.B, client redis.Cmdable, keys int) (stop func() []write) {
	ctx, cancel := context.WithCancel(b.Context())
	var running sync.WaitGroup
	timings := make([][]write, writers)
	for w := range timings {
		running.Go(func() {
			random := rand.New(rand.NewPCG(uint64(w), 0))
			for pace := time.Tick(writeEvery); ctx.Err() == nil; <-pace {
				i, began := random.IntN(keys), time.Now()
				if err := client.Set(context.Background(), fmt.Sprint("key:", i), redistest.Value(i, valueBytes), 0).Err(); err != nil {
					b.Errorf("a write failed: %v", err)
				}
				timings[w] = append(timings[w], write{began, time.Since(began)})
			}
		})
	}
	return func() []write {
		cancel()
		running.Wait()
		return slices.Concat(timings...)
	}
}

func milliseconds(sorted []time.Duration, quantile float64) float64 {
	return sorted[int(quantile*float64(len(sorted)-1)+0.5)].Seconds() * 1000
}

func report(b *testing.B, keys int, elapsed time.Duration, writes []write, over time.Duration) (keysPerSecond float64) {
	var latencies []time.Duration
	for _, w := range writes {
		latencies = append(latencies, w.took)
	}
	slices.Sort(latencies)
	keysPerSecond = float64(keys) / elapsed.Seconds()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(keysPerSecond, "keys/s")
	b.ReportMetric(float64(len(writes))/over.Seconds(), "writes/s")
	b.ReportMetric(milliseconds(latencies, 0.99), "write-p99-ms")
	b.ReportMetric(milliseconds(latencies, 1), "write-max-ms")
	return keysPerSecond
}

// moveByShadowing times each move from its approval until the old copy is deleted, with no
// shadow or grace period to wait out. It moves the keys to and fro, to see several freezes.
func moveByShadowing(b *testing.B, broker *testenv.Server, keys int) float64 {
	const trips = 3
	topics, proxyAddr := testenv.Fleet(b, broker.Addr), testenv.FreeAddr(b)
	nodes, flags := startNodes(b, testenv.Redis, "a", "b")
	fleet := fmt.Sprintf(" --brokers %s --fleet %s", broker.Addr, topics.Fleet)
	planner, migrator := start(b, "planner"+fleet+flags).awaitReady(), start(b, "migrator --shadow 0s --grace 0s"+fleet).awaitReady()
	start(b, "foreshard proxy --listen "+proxyAddr+fleet).awaitReady()
	planner.says("move --wait --slots 0-16383 --to a")
	nodes[0].client.Fill("key:", keys, valueBytes)
	log := must.Get(kafkalog.Open(b.Context(), topics, testenv.Logger(b)))
	defer log.Close()

	stop, began := writeLoad(b, redistest.Connect(b, proxyAddr), keys), time.Now()
	var moving time.Duration
	var freezes [][2]time.Time
	for trip := range trips {
		var plan api.Plan
		must.Get(0, json.Unmarshal([]byte(planner.says("move --json --slots 0-16383 --to "+nodes[(trip+1)%2].name)), &plan))
		move, frozen := follow(b, log, plan.Moves[0].ID)
		moving, freezes = moving+move.Since.Sub(move.Began), append(freezes, frozen)
	}
	writes := stop()
	if got := nodes[trips%2].client.DBSize(b.Context()).Val(); got != int64(keys)+1 {
		b.Fatalf("%d keys arrived beside the marker, of %d", got-1, keys)
	}

	var held []time.Duration
	for _, w := range writes {
		if slices.ContainsFunc(freezes, func(f [2]time.Time) bool { return w.began.Before(f[1]) && w.began.Add(w.took).After(f[0]) }) {
			held = append(held, w.took)
		}
	}
	slices.Sort(held)
	b.ReportMetric(milliseconds(held, 1), "hold-max-ms")
	b.ReportMetric(milliseconds(held, 0.99), "hold-p99-ms")
	reportPeakMemory(b, migrator, "migrator-MiB")
	return report(b, keys, moving/trips, writes, time.Since(began))
}

var peakMemory = regexp.MustCompile(`VmHWM:\s+(\d+)`)

// reportPeakMemory reports a process's peak resident memory, on Linux only.
func reportPeakMemory(b *testing.B, d *daemon, unit string) {
	if status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.Pid())); err == nil {
		b.ReportMetric(must.Get(strconv.ParseFloat(peakMemory.FindStringSubmatch(string(status))[1], 64))/1024, unit)
	}
}

// follow returns the move once it is done, and from when to when it may have been frozen.
func follow(b *testing.B, log control.Log, id string) (move *control.Move, frozen [2]time.Time) {
	for state := log.State(); ; state = log.Wait(b.Context(), state, time.Second) {
		move = state.Move(id)
		switch {
		case move == nil:
		case move.Phase == control.Frozen:
			frozen[0] = move.Since
		case move.Switches > 0 && frozen[1].IsZero():
			frozen[1] = time.Now()
			if frozen[0].IsZero() {
				frozen[0] = move.Since
			}
		case !move.Active() && move.Outcome != control.Moved:
			b.Fatalf("%+v", move)
		case !move.Active():
			return move, frozen
		}
	}
}

// reshard times redis-cli moving every slot but one, which keeps the source a primary.
func reshard(b *testing.B, keys, pipeline int) float64 {
	bus := map[string]int{}
	nodes, _ := startNodes(b, func(t testing.TB, _ ...string) *testenv.Server {
		port := testenv.FreePort(t)
		server := testenv.Redis(t, "--cluster-enabled", "yes", "--cluster-port", strconv.Itoa(port))
		bus[server.Addr] = port
		return server
	}, "from", "to")
	from, to := nodes[0], nodes[1]
	host, port, _ := net.SplitHostPort(to.Addr)
	from.client.Must("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
	from.client.Must("CLUSTER", "MEET", host, port, bus[to.Addr])
	testenv.Eventually(b, func() error {
		for _, n := range nodes {
			if !containsAll(n.client.Must("CLUSTER", "INFO"), []string{"cluster_state:ok", "cluster_known_nodes:2"}) {
				return errors.New("the cluster has not formed")
			}
		}
		return nil
	})
	from.client.Fill("key:", keys, valueBytes)
	cluster := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{from.Addr}, MaxRedirects: 10})
	defer cluster.Close()

	stop, began := writeLoad(b, cluster, keys), time.Now()
	output, err := exec.Command(testenv.Program(b, "redis-cli"), strings.Fields(fmt.Sprintf(
		"--cluster reshard %s --cluster-from %s --cluster-to %s --cluster-slots 16383 --cluster-pipeline %d --cluster-yes",
		from.Addr, from.client.Must("CLUSTER", "MYID"), to.client.Must("CLUSTER", "MYID"), pipeline))...).CombinedOutput()
	elapsed, writes := time.Since(began), stop()
	moved := int(to.client.DBSize(b.Context()).Val())
	if err != nil || moved < keys*99/100 {
		b.Fatalf("%d keys moved (%v): %s", moved, err, output[max(0, len(output)-1000):])
	}
	return report(b, moved, elapsed, writes, elapsed)
}
