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

// These allow for the documented figures' rounding, and for processors that round a forest's hazards differently.
const hitSlack, fetchSlack, modelSlack = 0.004, 0.015, 0.02

func play(t *testing.T, accesses *Trace, size int) map[string]PolicyResult {
	result, err := accesses.Run(t.Context(), size)
	if err != nil {
		t.Fatal(err)
	}
	policies := map[string]PolicyResult{}
	for _, p := range result.Policies {
		policies[p.Name] = p
		t.Logf("%-17s %.4f, %d fetches", p.Name, p.HitRatio, p.Fetches)
	}
	return policies
}

// The figures are those of docs/cache.md.
func TestTargetsOnPublicTraces(t *testing.T) {
	var gapClosed float64
	for _, c := range []struct {
		name string
		size int
		// These were measured by other programs.
		lru, otter, belady float64
		// These are hit ratios too, measured by cachesim.
		s3fifo, learned, prefetch float64
		// fetches is those of learned+prefetch over LRU's.
		fetches                     float64
		accuracy, precision, recall float64
	}{
		{"cache/web07.txt.gz", 1000, 0.5041, 0.495, 0.6359, 0.540, 0.548, 0.617, 0.91, 0.81, 0.85, 0.75},
		{"cache/web12.txt.gz", 1000, 0.6473, 0.673, 0.7775, 0.688, 0.701, 0.702, 0.85, 0.78, 0.82, 0.86},
		{"cache/orm-busy.txt.gz", 2000, 0.8236, 0.808, 0.8778, 0.832, 0.837, 0.916, 0.98, 0.83, 0.83, 0.99},
	} {
		accesses, err := Load(trace.Options{}.Read(testenv.Data(t, c.name), nil))
		if err != nil {
			t.Fatal(err)
		}
		p, best := play(t, accesses, c.size), max(c.lru, c.otter)
		learned, prefetch := p["learned"], p["learned+prefetch"]
		if math.Abs(p["lru"].HitRatio-c.lru) > 1e-4 || math.Abs(p["belady"].HitRatio-c.belady) > 1e-4 {
			t.Errorf("%s: LRU or Belady differs from its reference", c.name)
		}
		expectAtLeast := func(what string, got, documented, slack float64) {
			t.Logf("%s: %s is %.4f", c.name, what, got)
			if !(got >= documented-slack) {
				t.Errorf("%s: %s is %.4f, and docs/cache.md says %v", c.name, what, got, documented)
			}
		}
		expectAtLeast("S3-FIFO's hit ratio", p["s3fifo"].HitRatio, c.s3fifo, hitSlack)
		expectAtLeast("learned's hit ratio", learned.HitRatio, c.learned, hitSlack)
		expectAtLeast("the hit ratio with prefetching", prefetch.HitRatio, c.prefetch, hitSlack)
		expectAtLeast("the model's accuracy", learned.Model.Accuracy, c.accuracy, modelSlack)
		expectAtLeast("the model's precision", learned.Model.Precision, c.precision, modelSlack)
		expectAtLeast("the model's recall", learned.Model.Recall, c.recall, modelSlack)
		if fetches := float64(prefetch.Fetches) / float64(p["lru"].Fetches); !(fetches <= c.fetches+fetchSlack) {
			t.Errorf("%s: prefetching makes %.3f times LRU's fetches, and docs/cache.md says %v", c.name, fetches, c.fetches)
		}
		if prefetch.HitRatio < learned.HitRatio-0.005 {
			t.Errorf("%s: prefetching lowers the hit ratio", c.name)
		}
		gapClosed += (learned.HitRatio - best) / (c.belady - best) / 3
	}
	t.Logf("learned closes %.1f%% of the gap to Belady", 100*gapClosed)
	if !(gapClosed >= 0.26) {
		t.Error("docs/cache.md says 28%")
	}
}

// The figures are those of docs/cache.md.
func TestTargetsOnRequestTraces(t *testing.T) {
	for _, c := range []struct {
		name      string
		size      int
		hitRatios map[string]float64
	}{
		{"online-retail", 500, map[string]float64{"lru": 0.417, "s3fifo": 0.515, "learned": 0.565, "belady": 0.718, "learned+prefetch": 0.566}},
		{"bms-webview", 100, map[string]float64{"lru": 0.606, "s3fifo": 0.670, "learned": 0.699, "belady": 0.819, "learned+prefetch": 0.721}},
	} {
		t.Run(c.name, func(t *testing.T) {
			accesses, err := Load(trace.InOrder(trace.Options{}.Read(testenv.Data(t, "requests/"+c.name+".csv.gz"), nil)))
			if err != nil {
				t.Fatal(err)
			}
			p := play(t, accesses, c.size)
			for policy, documented := range c.hitRatios {
				if got := p[policy].HitRatio; !(math.Abs(got-documented) <= hitSlack) {
					t.Errorf("%s hits %.4f, and docs/cache.md says %v", policy, got, documented)
				}
			}
		})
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
