package e2e

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var clusterKinds = []struct {
	name  string
	start redistest.Starter
	args  []string
}{
	{"redis", testenv.Redis, nil},
	{"valkey", testenv.Valkey, []string{"--cluster-slot-stats-enabled", "yes"}},
}

// BenchmarkClusterMove moves a primary's slots but one to another while clients write: with
// redis-cli, and with Foreshard, which brings them back after each. Run it with -benchtime 1x.
func BenchmarkClusterMove(b *testing.B) {
	for _, kind := range clusterKinds {
		b.Run(kind.name, func(b *testing.B) {
			c := clustertest.Start(b, kind.start, clustertest.Options{Replicas: true, Args: kind.args})
			client, from, to := c.Client(nil), c.Servers[0], c.Servers[1]
			fillCluster(b, client, *benchKeys)
			all := start(b, "foreshard run --tap off", "--cluster", from.Addr, "--data-dir", b.TempDir()).awaitReady()
			timed := func(name string, move func()) (keysPerSecond float64) {
				b.Run(name, func(b *testing.B) {
					c.AwaitHealthy()
					before := from.DBSize(b.Context()).Val()
					stop, began := writeLoad(b, client, *benchKeys), time.Now()
					move()
					elapsed, writes := time.Since(began), stop()
					moved := math.Abs(float64(from.DBSize(b.Context()).Val() - before))
					c.Check()
					if moved < 0.33*float64(*benchKeys) {
						b.Fatalf("%.0f keys moved", moved)
					}
					keysPerSecond = report(b, int(moved), elapsed, writes, elapsed)
				})
				return keysPerSecond
			}
			for _, pipeline := range []string{"10", "1000"} { // 10 is redis-cli's default
				theirs := timed("reshard/pipeline="+pipeline, func() {
					if output, err := c.CLI("reshard", "--cluster-from", from.ID, "--cluster-to", to.ID, "--cluster-slots", "5460", "--cluster-pipeline", pipeline); err != nil {
						b.Error(output[max(0, len(output)-1000):])
					}
				})
				ours := timed("foreshard", func() { all.says("move --wait --slots 0-5459 --to " + from.ID) })
				b.Logf("foreshard/reshard with a pipeline of %s: %.2f", pipeline, ours/theirs)
			}
		})
	}
}

func fillCluster(b *testing.B, client redis.Cmdable, keys int) {
	batch := client.Pipeline()
	for i := range keys {
		batch.Set(b.Context(), fmt.Sprint("key:", i), redistest.Value(i, valueBytes), 0)
		if batch.Len() == 3000 || i == keys-1 {
			must.Get(batch.Exec(b.Context()))
		}
	}
}

// BenchmarkTap has redis-benchmark saturate a primary, and turns the tap on and off every few
// seconds. It compares the commands run, and the server's processor time for each. Run it with -benchtime 1x.
func BenchmarkTap(b *testing.B) {
	for _, kind := range clusterKinds {
		c, log := clustertest.Start(b, kind.start, clustertest.Options{Args: kind.args}), controltest.NewLog(b)
		dialer, server := redisstore.NewDialer("", "", nil), c.Servers[0]
		must.Get(0, cluster.NewFollower(log, dialer, "bench", server.Addr).CreateFleet(b.Context()))
		node, _ := log.State().Node(server.Addr)
		stats := must.Get(dialer.Connect(b.Context(), server.Addr, "foreshard"))
		defer stats.Close()
		for _, pipeline := range []int{1, 32} {
			b.Run(fmt.Sprintf("%s/pipeline=%d", kind.name, pipeline), func(b *testing.B) {
				defer saturate(b, server.Addr, pipeline)()
				t := tap.New(tap.Defaults(), node, tap.World{Servers: dialer, State: log.State, Clock: clock.Real{}, Rand: rand.New(rand.NewPCG(1, 2))})
				defer t.Close()
				must.Get(t.Next(b.Context()))
				const rounds = 20
				var commands, seconds, cpu [2]float64 // without the tap, and with it
				for turn := range 2 * rounds {
					before, on := must.Get(stats.Stats(b.Context())), turn%2
					if on == 0 {
						time.Sleep(time.Until(time.Now().Truncate(tap.Tick).Add(tap.Tick)))
					} else if reading := must.Get(t.Next(b.Context())); len(reading.Events) == 0 {
						b.Fatalf("the tap saw nothing: %+v", reading)
					}
					after := must.Get(stats.Stats(b.Context()))
					commands[on] += float64(after.Commands - before.Commands)
					seconds[on] += after.Clock.Sub(before.Clock).Seconds()
					cpu[on] += (after.CPU - before.CPU).Seconds()
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(commands[0]/seconds[0], "commands/s")
				b.ReportMetric(100*(1-commands[1]/seconds[1]/(commands[0]/seconds[0])), "%-less-throughput")
				b.ReportMetric(100*(cpu[1]/commands[1]/(cpu[0]/commands[0])-1), "%-more-cpu/command")
			})
		}
	}
}

func saturate(b *testing.B, addr string, pipeline int) (stop func()) {
	_, port, _ := net.SplitHostPort(addr)
	ctx, cancel := context.WithCancel(b.Context())
	args := strings.Fields(fmt.Sprintf("-p %s -P %d -n 2000000000 -r 100000 -q SET %s__rand_int__ %s", port, pipeline, clustertest.Tag(0), redistest.Value(0, valueBytes)))
	load := exec.CommandContext(ctx, testenv.Program(b, "redis-benchmark"), args...)
	var running sync.WaitGroup
	running.Go(func() { _ = load.Run() }) // it ends by being killed
	return func() {
		cancel()
		running.Wait()
	}
}
