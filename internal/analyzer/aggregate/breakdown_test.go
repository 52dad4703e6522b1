package aggregate

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// twoNodes has the tag acme on node b.
func twoNodes() *ring.Placement {
	all := must.Get(ring.NewPlacement(ring.Space{}, map[string]ring.Ranges{"a": {{First: 0, Last: ring.DefaultSlots - 1}}}))
	acme := ring.Space{}.Slot([]byte("acme"))
	return all.Assign(ring.Ranges{{First: acme, Last: acme}}, "b")
}

// An analyzerFixture is an analyzer with one partition, which gets a batch and ticks once a second.
type analyzerFixture struct {
	*Partition
	now time.Time
}

func newAnalyzerFixture(id int32) *analyzerFixture {
	ticker := NewHotKeyTicker(fmt.Sprint(id), noon)
	ticker.SetPlacement(twoNodes())
	return &analyzerFixture{must.Get(NewPartition(Config{Interval: time.Minute}, id, Checkpoint{}, ticker)), noon}
}

// second returns the tick as its readers get it.
func (a *analyzerFixture) second(all []events.Event) summary.Tick {
	for i := range all {
		all[i].Time = a.now
	}
	var batch Batch
	must.Get(0, batch.Read(ring.Space{}, must.Get(events.AppendBatch(nil, all))))
	a.Consume(a.Position(), &batch, a.now)
	a.now = a.now.Add(time.Second)
	tick, _ := a.ticker.Tick(a.now, []int32{a.id})
	return must.Get(summary.DecodeTick(must.Get(tick.Encode())))
}

func TestWindowsAndTicksOfBusyAnalyzersKeepTheShares(t *testing.T) {
	testenv.SkipIfShort(t)
	const seconds, perSecond = 2 * summary.BreakdownTicks, 16_000
	for _, detailed := range []bool{false, true} {
		analyzers := []*analyzerFixture{newAnalyzerFixture(0), newAnalyzerFixture(1)}
		var recent summary.Breakdowns
		for second := range seconds {
			for _, a := range analyzers {
				all := make([]events.Event, perSecond)
				for i := range all {
					// Traffic in a fixed order must not line up with the sample.
					all[i].Key = fmt.Appendf(nil, []string{"{acme}:%d", "user:%d", "user:%d", "page:%d"}[i%4], second*perSecond+i)
					if detailed {
						all[i].CPU = time.Microsecond
					}
				}
				if detailed {
					all[1] = events.Event{Key: []byte("report"), Command: "sort", CPU: 12 * time.Millisecond}
				}
				recent.Add(a.second(all), a.now)
			}
		}
		window := &summary.Window{}
		for _, a := range analyzers {
			a.CaughtUp(noon.Add(time.Hour))
			window.Merge(must.Get(summary.DecodeReport(must.Get(a.Reports(2)[0].Encode()))).Window)
		}
		rates, _ := recent.Rates(analyzers[0].now)
		for _, s := range []breakdown.Summary{rates, window.Breakdown.Scaled(1.0 / seconds)} {
			acme := s.SlotUsers(resource.Requests)[ring.Space{}.Slot([]byte("acme"))]
			if acme.By.Describe(acme.Entry) != "hash tag {acme}" || acme.Node != "b" || math.Abs(acme.Requests/(2*perSecond)-0.25) > 0.01 {
				t.Errorf("detailed %v: the tag's slot is used by %+v", detailed, acme)
			}
			if top := s.Top(breakdown.Query{By: breakdown.Pattern})[0]; top.Name != "user:*" || math.Abs(top.NodeShare.Requests-2.0/3) > 0.01 {
				t.Errorf("detailed %v: the top pattern is %+v", detailed, top)
			}
			if top := s.Top(breakdown.Query{By: breakdown.Command, Sort: resource.CPU}); detailed && math.Abs(top[0].NodeShare.CPU-0.5) > 0.01 {
				t.Errorf("one call in %d has half of the node's CPU time, but the top command is %+v", perSecond, top[0])
			}
		}
		if rates, _ := recent.Rates(noon.Add(time.Minute)); len(rates) > 0 {
			t.Error("the breakdown outlives the traffic")
		}
	}
}

// tapSecond returns a second of traffic as a tap reports it: one event for each sampled key, whose count is scaled
// up, and which is rare until the key has been sampled three times lately.
func tapSecond(pick func() int, samples int, scale float64, earlier map[int]float64) (all []events.Event) {
	counts := map[int]float64{}
	var keys []int
	for range samples {
		key := pick()
		if counts[key] == 0 {
			keys = append(keys, key)
		}
		counts[key]++
	}
	for key := range earlier {
		earlier[key] *= 0.8
	}
	for _, key := range keys {
		earlier[key] += counts[key]
		all = append(all, events.Event{Key: fmt.Append(nil, "k:", key), Slot: uint32(key % ring.DefaultSlots), HasSlot: true, Count: scale * counts[key], Rare: earlier[key] < 3})
	}
	return all
}

func TestSampledTrafficHasAHotKeyOnlyIfItIsSkewed(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	zipf := func(exponent float64, keys int) func() int { return testenv.Zipf(1, exponent, keys) }
	even := func(keys int) func() int { return func() int { return random.IntN(keys) } }
	for _, c := range []struct {
		name    string
		pick    func() int
		samples int
		hot     bool
	}{
		{"Zipf", zipf(0.99, 30_000), 100, true},
		{"a flatter Zipf", zipf(0.8, 100_000), 400, true},
		{"Zipf over keys that are all named", zipf(0.8, 100), 2000, true},
		{"even over many keys", even(30_000), 400, false},
		{"even over keys that are named by chance", even(2000), 400, false},
		{"even and light", even(200), 20, false},
		{"even over keys that are all named", even(50), 400, false},
	} {
		a, earlier := newAnalyzerFixture(0), map[int]float64{}
		for second := range 60 {
			tick := a.second(tapSecond(c.pick, c.samples, 4, earlier))
			if hot := len(tick.Keys) > 0 && tick.Keys[0].Index > 0; hot != c.hot && (hot || second >= 5) {
				t.Errorf("%s, second %d: the top keys are %+v", c.name, second, tick.Keys[:min(2, len(tick.Keys))])
				break
			}
		}
	}
}
