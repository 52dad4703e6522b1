package e2e

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// Three nodes with cacheMemory hold about a tenth of the keys.
	cacheMemory, cacheKeys, cacheValueBytes = "16mb", 400_000, 1000
	// Reads come in pipelines, up to 10,000 a second, and their hit ratio is taken for windows.
	pipelinedReads, readsEvery, windowReads = 200, 20 * time.Millisecond, 40_000
	// Of the windows before the moves, the first fill the caches at full speed, and the last are measured.
	fillingWindows, settlingWindows, measuredWindows = 4, 2, 3
)

// A cacheRun is a fleet of three full caches, and a way to move a third of one node's slots to another.
type cacheRun struct {
	name   string
	client redis.Cmdable
	move   func()

	// ratios has the hit ratio of each window in percent, and ended is the last window in which the move ran.
	ratios []float64
	ended  atomic.Int64
	took   time.Duration
}

// compareHitRatios sends the same reads to each fleet, and sets the keys that it misses. Then it starts all the moves at once.
// Nothing moves in the control fleet, so a window's dip is free of the luck of its reads. The metrics begin with each run's name.
func compareHitRatios(b *testing.B, control redis.Cmdable, runs ...*cacheRun) {
	still, next := &cacheRun{client: control}, testenv.Zipf(1, 0.99, cacheKeys)
	all := append([]*cacheRun{still}, runs...)
	const first = fillingWindows + settlingWindows + measuredWindows
	var window, unfinished atomic.Int64
	var moves sync.WaitGroup
	defer moves.Wait()
	for last := int64(first); window.Load() <= last && !b.Failed(); window.Add(1) {
		if window.Load() == first {
			unfinished.Store(int64(len(runs)))
			for _, r := range runs {
				moves.Go(func() {
					defer unfinished.Add(-1)
					began := time.Now()
					r.move()
					r.took = time.Since(began)
					r.ended.Store(window.Load())
				})
			}
		}
		if unfinished.Load() > 0 {
			last = window.Load() + measuredWindows
		}
		readWindow(b, all, next, window.Load() >= fillingWindows)
	}
	if b.Failed() {
		return
	}
	b.ReportMetric(0, "ns/op")
	for _, r := range runs {
		gaps := make([]float64, len(r.ratios))
		for i := range gaps {
			gaps[i] = still.ratios[i] - r.ratios[i]
		}
		ended := int(r.ended.Load())
		b.Logf("%s is behind the control by %.2f", r.name, gaps[first-measuredWindows:])
		b.ReportMetric(meanOf(r.ratios[first-measuredWindows:first]), r.name+"-before-%")
		b.ReportMetric(meanOf(r.ratios[first:ended+1]), r.name+"-during-%")
		b.ReportMetric(meanOf(r.ratios[ended+1:ended+1+measuredWindows]), r.name+"-after-%")
		b.ReportMetric(slices.Max(gaps[first:])-meanOf(gaps[first-measuredWindows:first]), r.name+"-dip")
		b.ReportMetric(r.took.Seconds(), r.name+"-s")
	}
}

func meanOf(values []float64) (mean float64) {
	for _, v := range values {
		mean += v / float64(len(values))
	}
	return mean
}

func readWindow(b *testing.B, runs []*cacheRun, next func() int, paced bool) {
	hits, keys, pace := make([]int, len(runs)), make([]string, pipelinedReads), time.Tick(readsEvery)
	value := redistest.Value(0, cacheValueBytes)
	for range windowReads / pipelinedReads {
		for i := range keys {
			keys[i] = fmt.Sprint("key:", next())
		}
		var reading sync.WaitGroup
		for i, r := range runs {
			reading.Go(func() { hits[i] += readAside(b, r.client, keys, value) })
		}
		reading.Wait()
		if paced {
			<-pace
		}
	}
	for i, r := range runs {
		r.ratios = append(r.ratios, 100*float64(hits[i])/windowReads)
	}
}

// readAside reads keys as an application reads its cache. A read that fails is a miss.
func readAside(b *testing.B, client redis.Cmdable, keys []string, value string) (hits int) {
	reads, writes := client.Pipeline(), client.Pipeline()
	for _, key := range keys {
		reads.Get(b.Context(), key)
	}
	replies, _ := reads.Exec(b.Context()) // each has its own error
	for i, reply := range replies {
		if reply.Err() == nil {
			hits++
		} else {
			writes.Set(b.Context(), keys[i], value, 0)
		}
	}
	if _, err := writes.Exec(b.Context()); errors.Is(err, redis.ErrClosed) || redis.HasErrorPrefix(err, "OOM") {
		b.Errorf("a write failed: %v", err)
	}
	return hits
}

// BenchmarkFullCacheInCluster compares Foreshard, redis-cli, and a switch of the slots that copies no key. Run it with -benchtime 1x.
func BenchmarkFullCacheInCluster(b *testing.B) {
	slots := ring.Range{Last: clustertest.Thirds[0].Last / 3}
	for _, kind := range []struct {
		name, policy string
		start        redistest.Starter
	}{{"redis-lru", "allkeys-lru", testenv.Redis}, {"redis-lfu", "allkeys-lfu", testenv.Redis}, {"valkey-lru", "allkeys-lru", testenv.Valkey}} {
		b.Run(kind.name, func(b *testing.B) {
			var clusters [4]*clustertest.Cluster
			// The histograms of each command that a move is the first to use would take a few percent of so small a cache.
			args := []string{"--maxmemory", cacheMemory, "--maxmemory-policy", kind.policy, "--latency-tracking", "no"}
			for i := range clusters {
				clusters[i] = clustertest.Start(b, kind.start, clustertest.Options{Args: args})
			}
			ours, theirs, bare := clusters[1], clusters[2], clusters[3]
			all := start(b, "foreshard run --tap off", "--cluster", ours.Servers[0].Addr, "--data-dir", b.TempDir()).awaitReady()
			compareHitRatios(b, clusters[0].Client(nil),
				&cacheRun{name: "foreshard", client: ours.Client(nil), move: func() {
					all.says(fmt.Sprintf("move --wait --slots 0-%d --to %s", slots.Last, ours.Servers[1].ID))
				}},
				&cacheRun{name: "reshard", client: theirs.Client(nil), move: func() {
					output, err := theirs.CLI("reshard", "--cluster-from", theirs.Servers[0].ID, "--cluster-to", theirs.Servers[1].ID, "--cluster-slots", fmt.Sprint(slots.Len()))
					if err != nil {
						b.Error(output[max(0, len(output)-1000):])
					}
				}},
				&cacheRun{name: "no-copy", client: bare.Client(nil), move: func() { switchWithoutKeys(b, bare, slots) }})
			for _, c := range clusters[1:] {
				if c.Owner(slots.First) != c.Servers[1] || c.Owner(slots.Last) != c.Servers[1] {
					b.Error("the slots have not moved")
				}
			}
		})
	}
}

// switchWithoutKeys has the second primary claim the slots. The first deletes their keys when it hears of that.
func switchWithoutKeys(b *testing.B, c *clustertest.Cluster, slots ring.Range) {
	target := c.Servers[1]
	target.Must("CLUSTER", "BUMPEPOCH")
	batch := target.Pipeline()
	for slot := int(slots.First); slot <= int(slots.Last); slot++ {
		batch.Do(b.Context(), "CLUSTER", "SETSLOT", slot, "IMPORTING", c.Servers[0].ID)
		batch.Do(b.Context(), "CLUSTER", "SETSLOT", slot, "NODE", target.ID)
	}
	if _, err := batch.Exec(b.Context()); err != nil {
		b.Error(err)
	}
	c.AwaitHealthy()
}
