package backtest

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/events"
)

func TestResourcesOfATraceSmallEnoughToScoreByHand(t *testing.T) {
	cfg := config(2, time.Hour)
	state, _ := cfg.fleet()
	slotOn := func(node string, i int) uint32 {
		return uint32(slices.Collect(state.Placement.ByNode()[node].All())[i])
	}
	a, a2, b := slotOn("node1", 0), slotOn("node1", 1), slotOn("node2", 0)
	trace := []events.Event{
		{Slot: a2, Memory: 300}, // not scored, but the key stays
		{Slot: a, Count: 2, CPU: 3 * time.Second, BytesIn: 10, BytesOut: 20, Size: 999, Memory: 100},
		{Slot: b, Count: 2, CPU: time.Second, Size: 70, Memory: 100},
		{Slot: a2, Op: events.Delete, CPU: time.Second},
		{Slot: b, CPU: time.Second, Memory: 500},
	}
	for i, hour := range []time.Duration{0, 2, 2, 3, 3} {
		trace[i].Time, trace[i].HasSlot = start.Add(hour*time.Hour), true
	}
	r := mustRun(t, cfg, each(trace))
	want := []struct {
		kind             resource.Kind
		imbalance, floor float64
	}{
		{resource.Requests, 1, 1},
		{resource.CPU, (6.0 + 1) / (4 + 1), (6.0 + 1) / (4 + 1)},
		{resource.Network, 140.0 / 100, 140.0 / 100},
		{resource.Memory, (400.0 + 500) / (250 + 300), (300.0 + 500) / (250 + 300)},
	}
	if len(r.Resources) != len(want) {
		t.Fatalf("got %+v", r.Resources)
	}
	for i, got := range r.Resources {
		if got.Resource != want[i].kind || !(math.Abs(got.Imbalance[Static]-want[i].imbalance) < 1e-9 && math.Abs(got.Floor-want[i].floor) < 1e-9) {
			t.Errorf("got %+v, want %+v", got, want[i])
		}
	}
	if table := strings.Join(strings.Fields(output(t, r)), " "); !strings.Contains(table, "imbalance in cpu in network in memory moved") || !strings.Contains(table, "static 1.000 1.400 1.400 1.636 0.0%") {
		t.Error(table[:600])
	}
	if plain := mustRun(t, cfg, each(shifts(1))); len(plain.Resources) != 1 || plain.Capacity != nil {
		t.Errorf("a trace without costs has %+v, and without limits the capacity %+v", plain.Resources, plain.Capacity)
	}
}
