//go:build !race

package cachesim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

func play(t *testing.T, accesses *Trace, size int) map[string]Policy {
	result, err := accesses.Run(t.Context(), size)
	if err != nil {
		t.Fatal(err)
	}
	policies := map[string]Policy{}
	for _, p := range result.Policies {
		policies[p.Name] = p
		t.Logf("%-17s %.4f, %d fetches", p.Name, p.HitRatio, p.Fetches)
	}
	return policies
}

func TestTargetsOnPublicTraces(t *testing.T) {
	var closed float64
	// The figures of LRU, otter and Belady were measured by other programs.
	for _, c := range []struct {
		name               string
		size               int
		lru, otter, belady float64
		withPrefetch       float64
	}{
		{"web07", 1000, 0.5041, 0.494, 0.6359, 0},
		{"web12", 1000, 0.6473, 0.674, 0.7775, 0},
		{"orm-busy", 2000, 0.8236, 0.809, 0.8778, 0.88},
	} {
		accesses, err := Load(trace.Options{}.Read(testenv.Data(t, "cache/"+c.name+".txt.gz"), nil))
		if err != nil {
			t.Fatal(err)
		}
		p, best := play(t, accesses, c.size), max(c.lru, c.otter)
		learned, prefetch := p["learned"], p["learned+prefetch"]
		if math.Abs(p["lru"].HitRatio-c.lru) > 1e-4 || math.Abs(p["belady"].HitRatio-c.belady) > 1e-4 {
			t.Errorf("%s: LRU or Belady differs from its reference", c.name)
		}
		if learned.HitRatio < best || prefetch.HitRatio < max(c.withPrefetch, learned.HitRatio-0.005) || 10*prefetch.Fetches > 11*p["lru"].Fetches {
			t.Errorf("%s misses a target", c.name)
		}
		closed += (learned.HitRatio - best) / (c.belady - best) / 3
	}
	t.Logf("it closes %.1f%% of the gap", 100*closed)
	if closed < 0.2 {
		t.Error("that is less than 20%")
	}
}

func TestTargetsOnGeneratedTraffic(t *testing.T) {
	const accesses, size = 60_000, 500
	zipf, random := testenv.Zipf(1, 0.9, 50_000), rand.New(rand.NewPCG(1, 0))
	for _, c := range []struct {
		name string
		key  func(i int) int
		gain float64
	}{
		{"loop", func(i int) int { return i % 750 }, 0.55},
		{"zipf", func(int) int { return zipf() }, 0.07},
		{"shifting zipf", func(i int) int { return zipf() + i/10_000*1e6 }, 0.04},
		{"zipf and scans", func(i int) int { return map[bool]int{true: zipf(), false: 1e6 + i}[i%5000 > 1500] }, 0.05},
		{"recent keys", func(i int) int { return i/8 - int(150*random.ExpFloat64()) }, 0},
		{"uniform", func(int) int { return random.IntN(2000) }, -0.005},
	} {
		t.Run(c.name, func(t *testing.T) {
			p := play(t, traceOf(accesses, func(i int) events.Event { return events.Event{Key: fmt.Append(nil, "k", c.key(i))} }), size)
			if gain := p["learned"].HitRatio - p["lru"].HitRatio; gain < c.gain || p["learned"].HitRatio > p["belady"].HitRatio {
				t.Errorf("learned gains %.3f over LRU, not %.3f", gain, c.gain)
			}
			if prefetch := p["learned+prefetch"]; prefetch.HitRatio < p["learned"].HitRatio-0.005 || 10*prefetch.Fetches > 11*p["lru"].Fetches {
				t.Error("prefetching does harm")
			}
		})
	}
}
