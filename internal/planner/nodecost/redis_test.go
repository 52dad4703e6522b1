package nodecost_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/nodecost"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A realNode is a Redis under generated load, of which one command in 20 creates a key.
type realNode struct {
	t      testing.TB
	client *redis.Client
	store  store.Store
	keys   int
}

const commandsPerBatch = 20

func newRealNode(t testing.TB) *realNode {
	addr := testenv.Redis(t).Addr
	s, err := redisstore.NewDialer("", "", nil).Open(t.Context(), addr)
	if err != nil {
		t.Fatal(err)
	}
	n := &realNode{t: t, client: redis.NewClient(&redis.Options{Addr: addr}), store: s}
	t.Cleanup(func() {
		n.client.Close()
		s.Close()
	})
	return n
}

func (n *realNode) batch(traffic *nodecost.Traffic) {
	pipe := n.client.Pipeline()
	n.keys++
	pipe.Set(n.t.Context(), "key:"+strconv.Itoa(n.keys), strings.Repeat("v", 1000), 0)
	for i := range commandsPerBatch - 1 {
		pipe.StrLen(n.t.Context(), "key:"+strconv.Itoa(1+(n.keys*31+i)%n.keys))
	}
	if _, err := pipe.Exec(n.t.Context()); err != nil {
		n.t.Fatal(err)
	}
	traffic.Requests += commandsPerBatch
	traffic.Creates++
}

func (n *realNode) sample(at time.Time) sample.Sample {
	stats, err := n.store.Stats(n.t.Context())
	if err != nil {
		n.t.Fatal(err)
	}
	return sample.Sample{
		Node: "a", Time: at, RunID: stats.RunID, CPUSeconds: stats.CPU.Seconds(),
		Keys: stats.Keys, UsedMemory: stats.UsedMemory, LatencySeconds: stats.RoundTrip.Seconds(),
	}
}

// Memory does not depend on how fast commands come, so this test makes up its clock.
func TestMemoryOfRealRedisIsForecast(t *testing.T) {
	node, fleet, now := newRealNode(t), nodecost.New(time.Minute), start
	last := node.sample(now)
	fleet.Sample(last)
	minute := func(batches int) {
		var traffic nodecost.Traffic
		for range 4 {
			for range batches / 4 {
				node.batch(&traffic)
			}
			now = now.Add(15 * time.Second)
			last = node.sample(now)
			fleet.Sample(last)
		}
		fleet.Window("a", now.Add(-time.Minute), traffic)
	}
	for m := range 30 {
		minute(60 + 60*(m%5))
	}
	const busier = 480
	n := fleet.Node("a")
	forecast := growth(n, busier*commandsPerBatch/60.0) * 600
	for range 10 {
		minute(busier)
	}
	near(t, "the growth forecast for ten busier minutes", forecast, float64(last.UsedMemory-n.Memory), 0.2)
	t.Logf("forecast ÷ measured growth: %.3f", forecast/float64(last.UsedMemory-n.Memory))
}

// BenchmarkCPUOfRealRedis learns at up to 40,000 commands a second, for 25 seconds of real time.
// It reports forecast ÷ measured at a rate inside that range and at one beyond it.
func BenchmarkCPUOfRealRedis(b *testing.B) {
	node, fleet := newRealNode(b), nodecost.New(time.Second)
	now := time.Now().Truncate(time.Second).Add(time.Second)
	time.Sleep(time.Until(now))
	last := node.sample(time.Now())
	fleet.Sample(last)
	// run returns the rate reached, the cores used and the mean latency.
	run := func(rate, seconds int) (reached, cores, latency float64) {
		const polls = 10
		before := last
		for range seconds {
			var traffic nodecost.Traffic
			for range polls {
				step := time.Second / polls / time.Duration(rate/polls/commandsPerBatch)
				end := now.Add(time.Second / polls)
				for ; now.Before(end) && time.Now().Before(end); now = now.Add(step) {
					time.Sleep(time.Until(now))
					node.batch(&traffic)
				}
				now, last = end, node.sample(time.Now())
				fleet.Sample(last)
				latency += last.LatencySeconds / float64(polls*seconds)
			}
			fleet.Window("a", now.Add(-time.Second), traffic)
			reached += traffic.Requests / float64(seconds)
		}
		return reached, (last.CPUSeconds - before.CPUSeconds) / last.Time.Sub(before.Time).Seconds(), latency
	}
	for b.Loop() {
		for _, rate := range []int{5000, 40_000, 10_000, 30_000, 20_000} {
			run(rate, 5)
		}
		n := fleet.Node("a")
		for _, rate := range []int{25_000, 80_000} {
			reached, cores, latency := run(rate, 5)
			b.Logf("%.0f commands a second took %.3f cores and %.0f µs", reached, cores, latency*1e6)
			b.ReportMetric(n.CPU(reached)/cores, "cpu@"+strconv.Itoa(rate))
			b.ReportMetric(n.Latency(reached).Seconds()/latency, "latency@"+strconv.Itoa(rate))
		}
	}
}
