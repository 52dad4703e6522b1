package e2e

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

var soakFor = flag.Duration("soak", 0, "how long TestALongRunStaysFlat runs (default: it is skipped)")

// A gauge is flat if its median in the last third of a run is at most so far above that in the middle third.
// The first third is for bounded things to fill up.
type gauge struct {
	name, metric string
	unit         float64
	share, slack float64
}

var gauges = []gauge{
	// The collector's next goal is twice the heap that was live, whenever it is read.
	{"live heap MiB", "go_memstats_next_gc_bytes", 2 << 20, 0.05, 1},
	{"resident MiB", "process_resident_memory_bytes", 1 << 20, 0.10, 4},
	{"goroutines", "go_goroutines", 1, 0, 2},
	{"open files", "process_open_fds", 1, 0, 2},
}

func (g gauge) judge(samples []float64) (before, after float64, flat bool) {
	third := len(samples) / 3
	before, after = median(samples[third:2*third]), median(samples[2*third:])
	return before, after, before > 0 && after <= before*(1+g.share)+g.slack
}

func TestALeakIsNotFlat(t *testing.T) {
	for name, c := range map[string]struct {
		at   func(i int) int
		flat bool
	}{
		"filling up, then noisy": {func(i int) int { return min(i, 50) + i%7 }, true},
		"a slow leak":            {func(i int) int { return 50 + i/5 }, false},
		"no such metric":         {func(int) int { return 0 }, false},
	} {
		samples := make([]float64, 180)
		for i := range samples {
			samples[i] = float64(c.at(i))
		}
		for _, g := range gauges {
			if before, after, flat := g.judge(samples); flat != c.flat {
				t.Errorf("%s, %s: from %v to %v, flat is %t", name, g.name, before, after, flat)
			}
		}
	}
}

func TestALongRunStaysFlat(t *testing.T) {
	if *soakFor == 0 {
		t.Skip("`make soak` runs this, with -soak 30m")
	}
	const samples, moveEvery, rangeSlots, ranges = 180, 2 * time.Second, 256, 64
	nodes, flags := startNodes(t, testenv.Redis, "a", "b", "c")
	brokers, proxyAddr := " --brokers "+testenv.Kafka(t).Addr, testenv.FreeAddr(t)
	stages := map[string]*daemon{
		"ingest":   start(t, "ingest"+brokers),
		"analyzer": start(t, "analyzer --interval 5s"+brokers),
		"planner":  start(t, "planner --interval 5s"+brokers+flags),
		"migrator": start(t, "migrator --shadow 200ms --grace 200ms"+brokers),
		"proxy":    start(t, "foreshard proxy --near-cache 1000 --listen "+proxyAddr+brokers),
	}
	for _, d := range stages {
		d.awaitReady()
	}

	ctx, stop := context.WithTimeout(t.Context(), *soakFor)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { churn(ctx, t, proxyAddr) })
	series := map[[2]string][]float64{}
	running.Go(func() {
		for pace := time.Tick(*soakFor / samples); ctx.Err() == nil; <-pace {
			for name, d := range stages {
				for _, g := range gauges {
					series[[2]string{name, g.name}] = append(series[[2]string{name, g.name}], d.metric(g.metric)/g.unit)
				}
			}
			for _, route := range []string{"status", "hot", "keys", "heatmap"} {
				_, _ = stages["planner"].get("/v1/" + route) // as an open console would; some have no answer at first
			}
		}
	})
	asked := 0
	for pace := time.Tick(moveEvery); ctx.Err() == nil; <-pace {
		first, to := asked%ranges*rangeSlots, nodes[(asked+asked/ranges)%len(nodes)].name
		line := fmt.Sprintf("foreshard move --wait --slots %d-%d --to %s --server %s", first, first+rangeSlots-1, to, stages["planner"].http)
		if _, stderr, code := run(t, "", line); code != 0 {
			t.Logf("%s: %s", line, stderr)
		}
		asked++
	}
	running.Wait()

	moved, events := stages["migrator"].metric(`foreshard_migrator_moves_total{outcome="moved"}`), stages["analyzer"].metric("foreshard_analyzer_events_total")
	t.Logf("%.0f moves and %.0f events in %s", moved, events, *soakFor)
	if moved < float64(*soakFor/moveEvery)/2 || events < 1000*soakFor.Seconds() {
		t.Error("that is too few to show anything")
	}
	for _, name := range slices.Sorted(maps.Keys(stages)) {
		for _, g := range gauges {
			all := series[[2]string{name, g.name}]
			before, after, flat := g.judge(all)
			t.Logf("%-8s  %-13s  %6.1f, then %6.1f", name, g.name, before, after)
			if !flat {
				t.Errorf("that is not flat: %.1f", all)
			}
		}
	}
}

// churn sends 2,000 commands a second, with what makes unbounded things grow: every fifth key is new, and
// so is the connection in each second.
func churn(ctx context.Context, t *testing.T, proxyAddr string) {
	next, fresh := testenv.Zipf(1, 0.9, 20_000), 0
	for pace := time.Tick(50 * time.Millisecond); ctx.Err() == nil; {
		client := redis.NewClient(&redis.Options{Addr: proxyAddr, ReadTimeout: testenv.WaitTimeout})
		for range 20 {
			<-pace
			batch := client.Pipeline()
			for range 20 {
				fresh++
				batch.Set(ctx, fmt.Sprint("new:", fresh), fresh, 10*time.Second)
				batch.Incr(ctx, fmt.Sprint("key:", next()))
				batch.MGet(ctx, fmt.Sprint("key:", next()), fmt.Sprint("key:", next()))
				batch.Exists(ctx, fmt.Sprint("key:", next()))
				batch.StrLen(ctx, fmt.Sprint("key:", next()))
			}
			if _, err := batch.Exec(context.Background()); err != nil {
				t.Errorf("a client saw an error: %v", err)
			}
		}
		client.Close()
	}
}
