package summary

import (
	"bytes"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

var (
	noon       = time.Date(2024, 1, 31, 12, 0, 0, 0, time.UTC)
	someKeys   = []hotkey.Key{{Name: "user:1", Slot: 13937, Reads: 9, Writes: 1}, {Name: "\xff\x00", Cut: true, Reads: 0.5}}
	sameGroups = cmp.Transformer("groups", func(g *affinity.Graph[uint32]) []affinity.Group[uint32] {
		if g == nil {
			return nil
		}
		return g.Groups()
	})
)

func graphOf(members ...uint32) *affinity.Graph[uint32] {
	graph := affinity.New[uint32](0)
	graph.Add(members, 2)
	return graph
}

func sampleReport() Report {
	return Report{
		Partition: 1, Partitions: 4, Interval: time.Minute, Slots: ring.DefaultSlots, Through: noon.Add(time.Minute),
		Dropped: Dropped{Late: 3, Future: 2, BadSlot: 1},
		Window: &Window{
			Start: noon, Interval: time.Minute, Keys: someKeys, Affinity: graphOf(0, 13937),
			Slots: []SlotLoad{{Slot: 0, Load: 0.5}, {Slot: 13937, Load: 10, Writes: 4, Creates: 2, Deletes: 1, Bytes: 1e12}, {Slot: 16383}},
		},
	}
}

func testStoredForm[T interface{ Encode() ([]byte, error) }](t *testing.T, file string, want T, decode func([]byte) (T, error)) {
	t.Helper()
	data, err := want.Encode()
	if err != nil {
		t.Fatal(err)
	}
	testenv.Golden(t, file, append(data, '\n'))
	if got, err := decode(data); err != nil || !cmp.Equal(want, got, sameGroups) {
		t.Errorf("%s: %v\n%s", file, err, cmp.Diff(want, got, sameGroups))
	}
	later := bytes.Replace(data, []byte(`"version":1`), []byte(`"version":2`), 1)
	if _, err := decode(later); err == nil || !strings.Contains(err.Error(), "version 2 is unknown") {
		t.Errorf("%s with version 2: %v", file, err)
	}
}

func TestStoredForms(t *testing.T) {
	testStoredForm(t, "report.v1.json", sampleReport(), DecodeReport)
	testStoredForm(t, "tick.v1.json", Tick{Analyzer: "a", Partitions: []int32{0, 2}, Time: noon, Expires: noon.Add(3 * time.Second), Rate: 40, Keys: append(someKeys[:2:2], hotkey.Key{Name: "hot", Index: 17, Cached: 30})}, DecodeTick)
}

func TestCostsAreStored(t *testing.T) {
	report := sampleReport()
	report.Window.Slots[1].Costs = Costs{CPU: 0.25, BytesIn: 300, BytesOut: 1 << 40, Written: 120, KeyMemory: 640}
	testStoredForm(t, "report-costs.v1.json", report, DecodeReport)
	if data := packCosts(report.Window.Slots); unpackCosts(data[:len(data)-1], report.Window.Slots) == nil {
		t.Error("costs that are cut short were accepted")
	}
}

func TestBreakdownsAreStored(t *testing.T) {
	table := breakdown.NewTable(&breakdown.Patterns{})
	table.Add("a", 7, &events.Event{Key: []byte("{acme}:1"), Count: 3, Command: "get"})
	report := sampleReport()
	report.Window.Breakdown = table.Summary()
	testStoredForm(t, "report-breakdown.v1.json", report, DecodeReport)
	testStoredForm(t, "tick-breakdown.v1.json", Tick{Analyzer: "a", Time: noon, Expires: noon, Breakdown: table.Summary(), BreakdownSeconds: 5}, DecodeTick)
	if later, err := decodeBreakdown([]byte{2, 0xff}, ring.DefaultSlots); later != nil || err != nil {
		t.Errorf("a breakdown of a later version gave %v, %v", later, err)
	}
}

func TestBreakdownsFollowAPartitionToItsNextOwner(t *testing.T) {
	var recent Breakdowns
	now := noon
	add := func(analyzer string, count float64, partitions ...int32) float64 {
		table := breakdown.NewTable(&breakdown.Patterns{})
		table.Add("a", 7, &events.Event{Key: []byte("k"), Count: count})
		recent.Add(Tick{Analyzer: analyzer, Partitions: partitions, Expires: time.Time{}.Add(3 * time.Second), Breakdown: table.Summary(), BreakdownSeconds: 4}, now)
		rates, _ := recent.Rates(now)
		return rates.Total("").Requests
	}
	add("x", 40, 0)
	add("y", 80, 1)
	now = now.Add(12 * time.Second)
	if rate := add("x", 40, 0); rate != 5+20 {
		t.Errorf("with two silent periods of four, the rate is %v", rate)
	}
	if rate := add("y", 120, 0, 1); rate != 30 {
		t.Errorf("once one analyzer has both partitions, the rate is %v", rate)
	}
}

func TestAReportThatWouldMisleadItsReaderIsRefused(t *testing.T) {
	for name, damage := range map[string]func(*Report){
		"partition":      func(r *Report) { r.Partition = 4 },
		"interval":       func(r *Report) { r.Interval = 0 },
		"start":          func(r *Report) { r.Window.Start = noon.Add(time.Second) },
		"slot":           func(r *Report) { r.Window.Slots[2].Slot = ring.DefaultSlots },
		"order of slots": func(r *Report) { r.Window.Slots[2].Slot = 5 },
		"figure":         func(r *Report) { r.Window.Slots[0].Bytes = math.NaN() },
		"cost":           func(r *Report) { r.Window.Slots[0].CPU = -1 },
		"key":            func(r *Report) { r.Window.Keys = []hotkey.Key{{Slot: ring.DefaultSlots}} },
		"group":          func(r *Report) { r.Window.Affinity = graphOf(1, ring.DefaultSlots) },
	} {
		report := sampleReport()
		damage(&report)
		data, err := report.Encode()
		if err != nil {
			t.Fatal(err)
		}
		if _, err := DecodeReport(data); err == nil {
			t.Errorf("a report with a bad %s was accepted", name)
		}
	}
}

func TestLoadsThatAreCutShortAreRefused(t *testing.T) {
	data := packLoads(sampleReport().Window.Slots[1:2])
	for length := 1; length < len(data); length++ {
		if slots, err := unpackLoads(data[:length], ring.DefaultSlots); err == nil {
			t.Errorf("%d of %d bytes gave %+v", length, len(data), slots)
		}
	}
}

func TestMerge(t *testing.T) {
	w := sampleReport().Window
	w.Merge(&Window{Slots: []SlotLoad{{Slot: 5, Load: 1}, {13937, 1, 1, 1, 1, 1, Costs{}}}, Keys: someKeys[:1], Affinity: graphOf(0, 13937)})
	want := sampleReport().Window
	want.Slots = []SlotLoad{{Slot: 0, Load: 0.5}, {Slot: 5, Load: 1}, {13937, 11, 5, 3, 2, 1e12 + 1, Costs{}}, {Slot: 16383}}
	want.Keys = []hotkey.Key{{Name: "user:1", Slot: 13937, Reads: 18, Writes: 2}, someKeys[1]}
	want.Affinity.Add([]uint32{0, 13937}, 2)
	if diff := cmp.Diff(want, w, sameGroups); diff != "" {
		t.Error(diff)
	}
}

func TestWindowsCountFrom1970(t *testing.T) {
	const week = 7 * 24 * time.Hour
	if got := WindowStart(noon, week); got.Weekday() != time.Thursday || noon.Sub(got) >= week {
		t.Errorf("the week of %v starts at %v, want the Thursday before", noon, got)
	}
	if got := WindowStart(time.Unix(-1, 0), time.Minute); got.Unix() != -60 {
		t.Errorf("the last minute of 1969 starts at %v", got)
	}
}
