package decide_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// extremeEvents are valid, with fields at the ends of their ranges. Each seed favours some of those.
func extremeEvents(random *rand.Rand, seed int, now time.Time) []events.Event {
	counts := []float64{1, 1e15, math.SmallestNonzeroFloat64, 1e-300, 1e-40, events.ZeroCount}
	keys := []string{"", "{", "{}", "\xff", "k18446744073709551615", "k-9223372036854775808", strings.Repeat("9", 70), strings.Repeat("k", 64<<10)}
	times := []time.Time{time.Unix(-62135596799, 0), time.Unix(0, 0), time.Unix(-1, 0), time.Unix(253402300799, 0), now.Add(-time.Hour)}
	all := make([]events.Event, random.IntN(200))
	for i := range all {
		e := &all[i]
		e.Time, e.Key, e.Count = now, fmt.Appendf(nil, "k%d", random.IntN(1+random.IntN(50))), counts[seed%len(counts)]
		e.Op, e.Request, e.Client = events.Op(random.IntN(5)), uint64(i/(1+seed%7)), random.Uint64N(3)*math.MaxInt64
		switch random.IntN(20 + 2000*(seed/len(counts)%2)) {
		case 0:
			e.Count = counts[random.IntN(len(counts))]
		case 1:
			e.Key = []byte(keys[random.IntN(len(keys))])
		case 2:
			e.Time = times[random.IntN(len(times))]
		case 3:
			e.Size = math.MaxUint32
		case 4:
			e.HasSlot, e.Slot = true, random.Uint32()>>random.IntN(32)
		}
	}
	return all
}

// A stage that could not store or show what one such event has made would stop on it at every start.
func TestValidEventsAtTheirLimitsStopNoStage(t *testing.T) {
	testenv.SkipIfShort(t)
	const interval = 10 * time.Second
	cfg, space := decide.Defaults(), ring.Space{}
	cfg.Interval = interval
	nodes := []control.Node{{Name: "a", Addr: "a:1", Capacity: control.Capacity{Requests: 100}}, {Name: "b", Addr: "b:1"}, {Name: "c", Addr: "c:1"}}
	state := must.Get(control.Apply(&control.State{}, 0, control.Create(control.Fleet{ID: "test", Slots: space.Len(), Nodes: nodes})))
	for seed := range 12 {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random, now := rand.New(rand.NewPCG(uint64(seed), 1)), time.Date(2026, 1, 5, 12, 0, 0, 0, time.UTC)
			ticker, keys := aggregate.NewHotKeyTicker("a", now), aggregate.NewKeyTracker(0, summary.KeyRecord{}, summary.KeyRecord{}, 0, 0)
			partition := must.Get(aggregate.NewPartition(aggregate.Config{Interval: interval}, 0, aggregate.Checkpoint{}, ticker))
			assembler, core := summary.NewAssembler(space, interval, summary.AssemblerCheckpoint{}), must.Get(decide.New(cfg, space))
			var batch aggregate.Batch
			for offset := range int64(30) {
				now = now.Add(interval / 2)
				must.Get(0, batch.Read(space, must.Get(events.AppendBatch(nil, extremeEvents(random, seed, now)))))
				keys.Consume(offset, &batch, now)
				partition.Consume(offset, &batch, now)
				partition.CaughtUp(now)
				must.Get(partition.Checkpoint().Metadata())
				if tick, ok := ticker.Tick(now, nil); ok {
					must.Get(summary.DecodeTick(must.Get(tick.Encode())))
				}
				for _, record := range keys.Tick(now, true) {
					must.Get(summary.DecodeKeyRecord(record.Value))
				}
				for _, report := range partition.Reports(1) {
					for _, window := range must.Get(assembler.Add(offset, must.Get(summary.DecodeReport(must.Get(report.Encode()))))) {
						if err := core.Observe(window, state); (err != nil) != (window.Start.Year() < 1970) {
							t.Fatalf("the window at %s: %v", window.Start, err)
						}
					}
				}
				if offset%6 == 5 {
					decision := core.Decide(state, nil)
					outlook := core.Outlook(decision)
					must.Get(json.Marshal([]any{outlook, decision.Plan, core.Forecast(decision, outlook), core.Affinity(state, 10)}))
				}
			}
			must.Get(decide.Restore(cfg, space, must.Get(core.MarshalBinary())))
			if !core.End().Equal(now) {
				t.Errorf("at %s the planner has only reached %s", now, core.End())
			}
		})
	}
}
