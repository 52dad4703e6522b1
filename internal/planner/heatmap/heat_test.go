package heatmap

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

var (
	start = time.Date(2026, 3, 2, 9, 0, 0, 0, time.UTC)
	space ring.Space
)

func fleetOf(count int) (names []string, placement *ring.Placement) {
	owned := map[string]ring.Ranges{}
	for n := range count {
		names = append(names, fmt.Sprint("n", n))
		owned[names[n]] = ring.Ranges{{First: ring.Slot(n * space.Len() / count), Last: ring.Slot((n+1)*space.Len()/count - 1)}}
	}
	return names, must.Get(ring.NewPlacement(space, owned))
}

func minute(n int, slots ...summary.SlotLoad) *summary.Window {
	return &summary.Window{Start: start.Add(time.Duration(n) * time.Minute), Interval: time.Minute, Slots: slots}
}

func TestTiersAreBoundedAndAreMeansOfWhatWasMeasured(t *testing.T) {
	names, placement := fleetOf(2)
	h, random, loads := NewHistory(space, time.Minute), rand.New(rand.NewPCG(1, 1)), map[time.Time]float64{}
	var earlier []Tier
	var want float32
	for n := range 30 * 60 {
		if random.IntN(4) > 0 {
			w := minute(n, summary.SlotLoad{Slot: 7, Load: float64(random.IntN(6000))})
			h.Add(w, placement)
			loads[w.Start] = w.Load() / 60
		}
		if n == 10 {
			earlier = h.Tiers()
			want = earlier[2].Columns[0].Slots[7]
		}
	}
	if got := earlier[2].Columns[0].Slots[7]; got != want {
		t.Errorf("later windows have changed a count from %v to %v", want, got)
	}
	for _, step := range []float64{60, 300, 1800} {
		view := must.Get(Snapshot{Tiers: h.Tiers()}.View(step))
		got := view.Loads(names)
		if reach := got.Measured[len(got.Measured)-1].End.Sub(got.Measured[0].Start).Seconds(); reach > Columns*step || reach < (Columns-4)*step {
			t.Errorf("steps of %vs reach back %vs", step, reach)
		}
		for c, span := range got.Measured {
			var sum, windows float64
			for at := span.Start; at.Before(span.End); at = at.Add(time.Minute) {
				if load, measured := loads[at]; measured {
					sum, windows = sum+load, windows+1
				}
			}
			if load := float64(got.Nodes[0].Measured[c]); !(math.Abs(load-sum/windows) < 1e-9) {
				t.Fatalf("%v has the load %v, want %v", span, load, sum/windows)
			}
		}
	}
}

func TestAMoveChangesTheNodesFutureAndNotTheirPast(t *testing.T) {
	names, placement := fleetOf(2)
	h, moved := NewHistory(space, time.Minute), placement.Assign(ring.Ranges{{First: 7, Last: 7}}, "n1")
	h.Add(minute(0, summary.SlotLoad{Slot: 7, Load: 600}), placement)
	h.Add(minute(1, summary.SlotLoad{Slot: 7, Load: 1200}), moved)
	view := must.Get(Snapshot{Tiers: h.Tiers()}.View(0))
	if nodes := view.Loads(names).Nodes; !slices.Equal(nodes[0].Measured, []Rate{10, 0}) || !slices.Equal(nodes[1].Measured, []Rate{0, 20}) {
		t.Errorf("the nodes' loads are %+v", nodes)
	}
	if row := view.ByNode(moved, names).Rows[1]; row.Node != "n1" || row.Range != "7" || !slices.Equal(row.Total, []Rate{10, 20}) {
		t.Errorf("the slot's row is %+v", row)
	}
}

func TestOneHotSlotShowsInEveryMap(t *testing.T) {
	const hot = 5000
	w := minute(0)
	for slot := range space.Len() {
		w.Slots = append(w.Slots, summary.SlotLoad{Slot: ring.Slot(slot), Load: 60})
	}
	w.Slots[hot].Load = 3000
	for _, nodes := range []int{1, 3, 36, 128, 1000} {
		names, placement := fleetOf(nodes)
		h := NewHistory(space, time.Minute)
		h.Add(w, placement)
		view := must.Get(Snapshot{Tiers: h.Tiers()}.View(0))
		for _, m := range []Map{view.ByNode(placement, names), view.ByRange(placement, ring.Range{Last: ring.Slot(space.Len() - 1)})} {
			slots, total, peaks := 0, Rate(0), 0
			for _, row := range m.Rows {
				slots, total = slots+row.Slots, total+row.Total[0]
				if row.Busiest[0] == 50 && row.BusiestSlot[0] == hot {
					peaks++
				}
			}
			if slots != space.Len() || float64(total) != w.Load()/60 || peaks != 1 || len(m.Rows) > max(rangeRows, nodes) {
				t.Errorf("%d nodes by %s: %d rows have %d slots, the load %v and the hot slot %d times", nodes, m.By, len(m.Rows), slots, total, peaks)
			}
		}
	}
}

func TestTheForecastFollowsThePastAndSortsSlotsByTheirPeak(t *testing.T) {
	names, placement := fleetOf(1)
	h := NewHistory(space, time.Minute)
	h.Add(minute(0), placement)
	snapshot := Snapshot{Tiers: h.Tiers()}
	for hour := range 3 {
		// The columns count over different lengths of time, as a planner's do.
		c := Column{Start: minute(60 * hour).Start, End: minute(60*hour + 60).Start, Seconds: float64(100 - 49*hour), Slots: make([]float32, space.Len())}
		c.Slots[1], c.Slots[2], c.Slots[9-hour] = float32(c.Seconds), float32(2*c.Seconds), float32(c.Seconds)*float32(10+hour)
		snapshot.Forecast = append(snapshot.Forecast, c)
	}
	if near := must.Get(snapshot.View(60)).axis.Forecast; !slices.Equal(near, []Span{{minute(1).Start, minute(1 + Columns).Start}}) {
		t.Errorf("by the minute, the forecast covers %v", near)
	}
	var order []string
	for _, row := range must.Get(snapshot.View(1800)).ByNode(placement, names).Rows {
		order = append(order, row.Range)
	}
	if want := []string{"2", "1", "9", "8", "7", ""}; !slices.Equal(order, want) {
		t.Errorf("the rows are %q, want %q", order, want)
	}
}

func TestStoredForm(t *testing.T) {
	_, placement := fleetOf(2)
	h := NewHistory(space, time.Minute)
	h.Add(minute(0, summary.SlotLoad{Slot: 7, Load: 1234567}, summary.SlotLoad{Slot: 9000, Load: 0.3}), placement)
	stored := h.Encode()
	testenv.Golden(t, "history.v1", stored)
	if diff := cmp.Diff(h.Tiers(), must.Get(Restore(space, time.Minute, stored)).Tiers(), cmpopts.EquateApprox(0.004, 0)); diff != "" {
		t.Error(diff)
	}
	if _, err := Restore(space, time.Minute, append([]byte{2}, stored[1:]...)); !errors.Is(err, packed.ErrVersion) {
		t.Errorf("another version: %v", err)
	}
	for _, interval := range []time.Duration{time.Second, time.Hour} {
		if _, err := Restore(space, interval, stored); err == nil {
			t.Errorf("a history of minutes is taken for one of %s", interval)
		}
	}
	for length := 0; length < len(stored); length += 1 + length {
		if _, err := Restore(space, time.Minute, stored[:length]); err == nil {
			t.Fatalf("the first %d bytes are taken for a history", length)
		}
	}
}

// BenchmarkFullHistory has a day of load on every slot.
func BenchmarkFullHistory(b *testing.B) {
	names, placement := fleetOf(128)
	h, random, w := NewHistory(space, time.Minute), rand.New(rand.NewPCG(1, 1)), minute(0)
	for n := range 24 * 60 {
		w = minute(n)
		for slot := range space.Len() {
			w.Slots = append(w.Slots, summary.SlotLoad{Slot: ring.Slot(slot), Load: math.Round(300 * random.ExpFloat64())})
		}
		h.Add(w, placement)
	}
	b.Run("map", func(b *testing.B) {
		view := must.Get(Snapshot{Tiers: h.Tiers()}.View(0))
		for b.Loop() {
			view.ByNode(placement, names)
		}
	})
	b.Run("encode", func(b *testing.B) {
		for b.Loop() {
			b.ReportMetric(float64(len(h.Encode())), "bytes")
		}
	})
	b.Run("add", func(b *testing.B) {
		for b.Loop() {
			w.Start = w.End()
			h.Add(w, placement)
		}
	})
}
