package router_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/router"
)

// BenchmarkRouter has the router, which reports every access to Kafka, and go-redis's Ring take
// turns on the same four nodes. Run it with -benchtime 1x, on a machine with nothing else to do.
func BenchmarkRouter(b *testing.B) {
	const rounds, commands = 9, 20_000
	cfg, addrs := testenv.Fleet(b, testenv.Kafka(b).Addr), map[string]string{}
	var nodes []control.Node
	for _, name := range []string{"a", "b", "c", "d"} {
		addrs[name] = testenv.Redis(b).Addr
		nodes = append(nodes, control.Node{Name: name, Addr: addrs[name]})
	}
	found(cfg, nodes...)
	ours, theirs := must.Get(router.Open(b.Context(), router.Config{Brokers: cfg.Brokers, Fleet: cfg.Fleet})), redis.NewRing(&redis.RingOptions{Addrs: addrs})
	defer theirs.Close()
	defer func() { must.Get(0, ours.Close()) }() // fails if events were dropped
	for _, client := range []redis.Cmdable{ours, theirs} {
		rate(client, 8, 32, 50*commands) // fills the nodes, and warms the broker up
	}

	for _, load := range []struct{ callers, depth int }{{1, 1}, {8, 1}, {64, 1}, {8, 32}} {
		b.Run(fmt.Sprintf("callers=%d/pipeline=%d", load.callers, load.depth), func(b *testing.B) {
			var our, their []float64
			for range rounds {
				count := commands * min(load.callers, 2) * min(load.depth, 5)
				our, their = append(our, rate(ours, load.callers, load.depth, count)), append(their, rate(theirs, load.callers, load.depth, count))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(slices.Sorted(slices.Values(our))[rounds/2], "commands/s")
			b.ReportMetric(slices.Sorted(slices.Values(their))[rounds/2], "ring-commands/s")
		})
	}
}

// rate returns the commands a second, of which one in four is a SET and the others are GETs.
func rate(client redis.Cmdable, callers, depth, commands int) float64 {
	ctx, value := context.Background(), make([]byte, 100)
	issue := func(to redis.Cmdable, n int) error {
		key := fmt.Sprint("key:", n*7919%10_001)
		if n%4 != 0 {
			return to.Get(ctx, key).Err()
		}
		return to.Set(ctx, key, value, 0).Err()
	}
	var calling sync.WaitGroup
	began, each := time.Now(), commands/callers/depth
	for caller := range callers {
		calling.Go(func() {
			for call := caller * each; call < (caller+1)*each; call++ {
				var err error
				if depth == 1 {
					err = issue(client, call)
				} else {
					_, err = client.Pipelined(ctx, func(batch redis.Pipeliner) error {
						for n := range depth {
							_ = issue(batch, call*depth+n) // the pipeline has the error
						}
						return nil
					})
				}
				if err != redis.Nil { //nolint:errorlint // go-redis returns it bare
					must.Get(0, err)
				}
			}
		})
	}
	calling.Wait()
	return float64(callers*each*depth) / time.Since(began).Seconds()
}
