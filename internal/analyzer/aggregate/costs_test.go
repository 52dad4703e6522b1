package aggregate

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// summarizeBothWays returns the window of some events, as one event at a time makes it and as a batch does.
func summarizeBothWays(all []events.Event) []*summary.Window {
	a := must.Get(New(ring.Space{}, time.Minute))
	for i := range all {
		all[i].Time = noon
		a.Observe(&all[i])
	}
	p := must.Get(NewPartition(Config{Interval: time.Minute}, 0, Checkpoint{}, NewHotKeyTicker("", noon)))
	var batch Batch
	must.Get(0, batch.Read(ring.Space{}, must.Get(events.AppendBatch(nil, all))))
	p.Consume(0, &batch, noon)
	return []*summary.Window{a.Flush()[0], p.analyzer.Flush()[0]}
}

func TestCostsAreSummedBySlot(t *testing.T) {
	want := []summary.SlotLoad{
		{Slot: 1, Load: 7, Writes: 3, Creates: 1, Bytes: 25, Costs: summary.Costs{CPU: 2, BytesIn: 140, BytesOut: 400, Written: 105, KeyMemory: 256}},
		{Slot: 2, Load: 1, Writes: 1, Bytes: 9},
	}
	for _, w := range summarizeBothWays([]events.Event{
		{Slot: 1, HasSlot: true, Op: events.Create, Size: 5},
		{Slot: 1, HasSlot: true, Count: 4, CPU: time.Second / 2, BytesIn: 10, BytesOut: 100, Memory: 64, Key: []byte("rare"), Rare: true},
		{Slot: 1, HasSlot: true, Count: 2, Op: events.Write, Size: 10, BytesIn: 50},
		{Slot: 1, HasSlot: true, Op: events.Cached, BytesOut: 1000},
		{Slot: 2, HasSlot: true, Op: events.Write, Size: 9, Command: "set"},
	}) {
		if diff := cmp.Diff(want, w.Slots); diff != "" || len(w.Keys) > 0 {
			t.Errorf("keys %v, slots:\n%s", w.Keys, diff)
		}
	}
}
