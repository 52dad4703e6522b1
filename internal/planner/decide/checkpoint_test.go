package decide

import (
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestRestartsChangeNoPlan(t *testing.T) {
	testenv.SkipIfShort(t)
	history := func(restart bool) (plans []*Plan) {
		w := skewed(t, every(time.Hour))
		for _, node := range []string{"b", "c", "a"} {
			plans = append(plans, w.run(10)...)
			w.load(node, 10, 6000)
			if restart {
				w.restart()
			}
		}
		return append(plans, w.run(10)...)
	}
	want := history(false)
	if diff := cmp.Diff(want, history(true)); diff != "" || len(want) < 4 {
		t.Errorf("of %d plans:\n%s", len(want), diff)
	}
}

func TestStoredCheckpointStillLoads(t *testing.T) {
	const name = "checkpoint.v1"
	w := skewed(t, every(time.Hour))
	if os.Getenv("UPDATE_GOLDEN") != "" {
		w.shape = func(window *summary.Window) {
			window.Affinity = affinity.New[uint32](0)
			window.Affinity.Add([]uint32{1, 2}, 1)
		}
		w.Sample(sample.Sample{Node: "a", Time: w.now, Keys: 40})
		w.run(2)
		data, err := w.MarshalBinary()
		if err != nil {
			t.Fatal(err)
		}
		testenv.Golden(t, name, data)
	}
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	c, err := Restore(w.cfg, w.space, data)
	if err != nil {
		t.Fatal(err)
	}
	if load := sum(c.SlotLoads()) * 3600; c.End().Hour() != 2 || math.Abs(load-12_000) > 300 || c.budget() > 0.7 ||
		c.groups.Len() != 1 || c.requests.model.Next() != c.End() || c.nodeCosts.Node("a").Keys != 40 {
		t.Errorf("restored a load of %.0f up to %s, a budget of %.2f and %d groups", load, c.End(), c.budget(), c.groups.Len())
	}

	if _, err := Restore(every(time.Minute), w.space, data); !errors.Is(err, ErrOtherSettings) {
		t.Errorf("another interval gave %v", err)
	}
	for _, size := range []int{0, 1, 100, len(data) - 1} {
		if _, err := Restore(w.cfg, w.space, data[:size]); !errors.Is(err, errCorrupt) {
			t.Errorf("the first %d bytes gave %v", size, err)
		}
	}
	data[0] = 7
	if _, err := Restore(w.cfg, w.space, data); err == nil || !strings.Contains(err.Error(), "version 7") {
		t.Errorf("an unknown version gave %v", err)
	}
}

// busyFleet has 128 nodes and load on every slot, each with a daily peak of its own, and a quarter
// of the nodes twice as busy as the rest. With costs, each slot also has its own CPU, bytes and
// memory for a request. It returns once the core has seen so many hours.
func busyFleet(b *testing.B, slots, nodeCount, hours int, costs bool) (*Core, *control.State) {
	b.Helper()
	fleet := control.Fleet{ID: "bench", Slots: slots}
	for n := range nodeCount {
		fleet.Nodes = append(fleet.Nodes, nodes(fmt.Sprint("n", n))...)
	}
	state, err := control.Apply(&control.State{}, 0, control.Create(fleet))
	if err != nil {
		b.Fatal(err)
	}
	c, err := New(every(time.Hour), state.Space())
	if err != nil {
		b.Fatal(err)
	}
	random, holders := newSimFleet(b, every(time.Hour), nil).random, owners(state)
	scales := make([]float64, slots)
	for slot := range scales {
		scales[slot] = 1000 * random.ExpFloat64()
		if holders[slot]%4 == 0 {
			scales[slot] *= 2
		}
	}
	for hour := range hours {
		w := &summary.Window{Start: time.Unix(int64(hour)*3600+1772409600, 0), Interval: time.Hour, Slots: make([]summary.SlotLoad, slots)}
		for slot, scale := range scales {
			daily := 1 + 0.5*math.Sin(float64(hour+slot)*math.Pi/12)
			w.Slots[slot] = summary.SlotLoad{Slot: ring.Slot(slot), Load: math.Ceil(scale * daily * (0.9 + 0.2*random.Float64()))}
			if s := &w.Slots[slot]; costs {
				s.CPU, s.BytesOut, s.KeyMemory = s.Load*scales[(slot+4)%slots]*1e-8, s.Load*scales[(slot+8)%slots], s.Load*scales[(slot+8)%slots]
			}
		}
		if err := c.Observe(w, state); err != nil {
			b.Fatal(err)
		}
	}
	return c, state
}

// BenchmarkPlan times a whole decision: forecast, solve and explain.
func BenchmarkPlan(b *testing.B) {
	for _, size := range []struct {
		slots, nodes int
		suffix       string
	}{{ring.DefaultSlots, 128, ""}, {ring.DefaultSlots, 128, "-all-resources"}, {16 * ring.DefaultSlots, 128, ""}, {ring.DefaultSlots, 1280, ""}} {
		b.Run(fmt.Sprintf("slots=%d/nodes=%d%s", size.slots, size.nodes, size.suffix), func(b *testing.B) {
			c, state := busyFleet(b, size.slots, size.nodes, 50, size.suffix != "")
			var plan *Plan
			for b.Loop() {
				plan = c.Decide(state, nil).Plan
			}
			b.ReportMetric(plan.Before.Imbalance, "imbalance-before")
			b.ReportMetric(plan.After.Imbalance, "imbalance-after")
			b.ReportMetric(plan.Churn, "churn")
		})
	}
}

// BenchmarkMemory reports all that the process has taken from the system after four weeks of
// history, a plan and a checkpoint. Run it alone.
func BenchmarkMemory(b *testing.B) {
	c, state := busyFleet(b, ring.DefaultSlots, 128, 4*7*24, true)
	var checkpoint []byte
	for b.Loop() {
		c.Outlook(c.Decide(state, nil))
		checkpoint, _ = c.MarshalBinary()
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	b.ReportMetric(float64(stats.Sys)/(1<<20), "process-MiB")
	b.ReportMetric(float64(len(checkpoint))/(1<<20), "checkpoint-MiB")
}

func TestStoredResourcesStillLoad(t *testing.T) {
	const name = "checkpoint-resources.v1"
	c := newSimCluster(t, 2)
	if os.Getenv("UPDATE_GOLDEN") != "" {
		c.store(0, simKeys{count: 20, size: 1e6, requests: 500, cpu: 200e-6})
		c.play(4)
		testenv.Golden(t, name, must.Get(c.MarshalBinary()))
	}
	restored, err := Restore(c.cfg, c.space, must.Get(os.ReadFile("testdata/"+name)))
	if err != nil {
		t.Fatal(err)
	}
	r := restored.resources
	if cpu := restored.recentUse(primaryName(0), resource.CPU); math.Abs(cpu-0.107) > 0.01 || len(r.Watched) != 1 || r.Calibration.Windows == 0 ||
		restored.costs[resource.CPU].model.Next() != restored.End() || math.Abs(sum(restored.slotMemory(c.log.State()))-20e6) > 1e6 {
		t.Errorf("restored %v cores, %d watched plans and %d calibrated windows", cpu, len(r.Watched), r.Calibration.Windows)
	}
}
