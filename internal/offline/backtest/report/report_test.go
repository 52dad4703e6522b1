package report

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/offline/backtest"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/test/browser"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

const hostile = "<script>alert(1)</script>\x1b[2J\u202e\xff"

var start = time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)

// replay backtests some hours on four nodes. The first key is hostile.
func replay(t *testing.T, hours, keys int, count func(hour, key int) float64) *backtest.Result {
	t.Helper()
	cfg := backtest.Config{Nodes: 4, Slots: ring.DefaultSlots, ScoreFrom: 0.5, Planner: decide.Defaults()}
	cfg.Planner.Interval = time.Hour
	result, err := backtest.Run(t.Context(), cfg, func(yield func(*events.Event, error) bool) {
		for i := range hours * keys {
			e := events.Event{Time: start.Add(time.Duration(i/keys) * time.Hour), Key: fmt.Append(nil, "key", i%keys), Count: count(i/keys, i%keys)}
			if i%keys == 0 {
				e.Key = []byte(hostile)
			}
			if !yield(&e, nil) {
				return
			}
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func written(t *testing.T, result *backtest.Result) []byte {
	t.Helper()
	var page bytes.Buffer
	if err := Write(&page, hostile+".csv", result); err != nil {
		t.Fatal(err)
	}
	if text := page.String(); !utf8.ValidString(text) || strings.ContainsAny(text, "\x1b\u202e") || strings.Contains(text, "ZgotmplZ") || strings.Contains(text, "Inf ") || strings.Contains(text, " NaN") {
		t.Errorf("the page has control characters, or a value that could not be written")
	}
	return page.Bytes()
}

func TestInABrowser(t *testing.T) {
	chromium := browser.Start(t)
	for name, test := range map[string]struct {
		keys  int
		count func(hour, key int) float64
		want  []string
	}{
		"uneven": {24, func(hour, key int) float64 { return float64(1000 + 9000*((key+hour%2)%4/3) + 300*key) }, []string{"would help: the busiest node carries"}},
		"even":   {3000, func(int, int) float64 { return 100 }, []string{"would not help", "the load is already"}},
		"dominated": {
			40, func(_, key int) float64 { return float64(1000 + 160_000*(1-min(key, 1))) },
			[]string{"would not fix this: one key", `<script>alert(1)</script>\x1b[2J\u202e\xff`, "80.5% of the accesses", "near cache"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			result, path := replay(t, 10, test.keys, test.count), filepath.Join(t.TempDir(), "report.html")
			if err := os.WriteFile(path, written(t, result), 0o600); err != nil {
				t.Fatal(err)
			}
			page := chromium.Open(t, "file://"+path)
			page.AwaitText("#verdict", test.want...)
			page.Await(`$$('script').length === 0 && $$('img').length === 3 && $$('img').every(image => image.naturalWidth === 10 && image.naturalHeight === 4)`)
			page.Await(`$$('path.node').filter(line => line.getBBox().width === 1000).length === 3 * 4`)
			page.Await(fmt.Sprintf(`$$('.moves tbody tr').length === %d`, len(result.Changes)))

			var printed backtest.Result
			if data, err := json.Marshal(result); err != nil || json.Unmarshal(data, &printed) != nil {
				t.Fatal("the result is not JSON", err)
			}
			page.AwaitText("#trace", "Events "+number(printed.Events), "Keys "+number(printed.Keys))
			page.AwaitText("#policies", fmt.Sprintf("floor of %.3f", printed.Floor))
			for _, p := range printed.Policies {
				page.AwaitText("#policies ."+p.Name, fmt.Sprintf("%.3f %.1f%% %d", p.Imbalance, 100*p.MovedPerDay, p.Moves))
			}
			page.Screenshot("report-" + name)
			page.Resize(400, 800)
			page.Await(`innerWidth === 400 && document.documentElement.scrollWidth <= innerWidth`)
		})
	}
}

func TestCostsAndCapacityInABrowser(t *testing.T) {
	cfg := backtest.Config{Nodes: 4, Slots: ring.DefaultSlots, ScoreFrom: 0.5, Planner: decide.Defaults(), Limits: control.Capacity{CPU: 1}}
	cfg.Planner.Interval = time.Hour
	const hours, keys = 10, 400
	result := must.Get(backtest.Run(t.Context(), cfg, func(yield func(*events.Event, error) bool) {
		for i := range hours * keys {
			e := events.Event{Time: start.Add(time.Duration(i/keys) * time.Hour), Key: fmt.Append(nil, "key", i%keys), Count: 36000, CPU: 10 * time.Microsecond}
			if i%keys < 12 {
				e.CPU = 15 * time.Millisecond
			}
			if !yield(&e, nil) {
				return
			}
		}
	}))
	path := filepath.Join(t.TempDir(), "report.html")
	must.Get(0, os.WriteFile(path, written(t, result), 0o600))
	page, cpu := browser.Start(t).Open(t, "file://"+path), result.Resources[1].Imbalance
	page.AwaitText("#verdict", "would help", "less CPU", "in requests")
	page.AwaitText("#policies .predictive", fmt.Sprintf("%.3f %.3f", cpu["predictive"], result.Policies[2].Imbalance))
	page.AwaitText("#close-up", "CPU per node", "cores")
	// The keys take 1.84 cores, and a node has 0.9 to give.
	page.AwaitText("#capacity", "4 nodes are enough", fmt.Sprintf("The next day 3 nodes %d nodes", result.Capacity.Day.Unbalanced), "limit in CPU")
	page.Screenshot("report-costs")
	page.Resize(400, 800)
	page.Await(`innerWidth === 400 && document.documentElement.scrollWidth <= innerWidth`)
}

// The charts are drawn from the timeline, so the figures must follow from that too.
func TestTheTimelineGivesTheFigures(t *testing.T) {
	t.Parallel()
	result := replay(t, 10, 24, func(hour, key int) float64 { return float64(1000 + 300*key + 50*hour) })
	for p, columns := range newLoads(result, result.Resources[0].Timeline).rates {
		var busiest, means, events float64
		for c, rates := range columns {
			events += 4 * mean(rates) * 3600
			if c >= 5 {
				busiest, means = busiest+slices.Max(rates), means+mean(rates)
			}
		}
		if policy := result.Policies[p]; !(math.Abs(busiest/means-policy.Imbalance) < 1e-9 && math.Abs(events-result.Events) < 1e-3) {
			t.Errorf("%s is drawn with the imbalance %v and %v events, and has %v and %v", policy.Name, busiest/means, events, policy.Imbalance, result.Events)
		}
	}
	if page := written(t, replay(t, 1, 1, func(int, int) float64 { return 1 })); !bytes.Contains(page, []byte("too short to tell")) {
		t.Error("one event is given a verdict")
	}
}

func TestVerdicts(t *testing.T) {
	for _, test := range []struct {
		static, reactive, predictive, floor, fanout float64
		hotspot                                     *backtest.Hotspot
		want                                        string
	}{
		{1.6, 1.3, 1.2, 1, 2, nil, "carries 25% less"},
		{1.6, 1.1, 1.2, 1, 2, nil, "Forecasting does not pay"},
		{1.03, 1.02, 1.02, 1, 2, nil, "would not help: the load is already even"},
		{1.3, 1.3, 1.29, 1, 2, nil, "too little to gain"},
		{1.3, 1.3, 1.4, 1, 2, nil, "made the balance worse"},
		{1.02, 1.02, 1.06, 1, 1.2, nil, "touch 40% fewer nodes"},
		{1.02, 1.02, 1.9, 1, 1.7, nil, "made the balance worse"},
		{3.2, 2.9, 2.9, 2.6, 2, &backtest.Hotspot{ExcessShare: 0.3}, "single slots dominate"},
		{3.2, 2.9, 2.9, 2.6, 2, &backtest.Hotspot{ExcessShare: 1}, "{hash tag}"},
		{2.8, 2.1, 2.0, 2.0, 2, &backtest.Hotspot{ExcessShare: 1}, "no placement could do better than 2.00"},
	} {
		v := verdictOf(&backtest.Result{
			Windows: 100, Changes: []backtest.Change{{}},
			Policies: []backtest.Score{{Name: "static", Fanout: new(2.0)}, {Name: "reactive"}, {Name: "predictive", Fanout: &test.fanout}},
			Resources: []backtest.Resource{{
				Resource: resource.Requests, Floor: test.floor, Hotspot: test.hotspot,
				Imbalance: map[string]float64{"static": test.static, "reactive": test.reactive, "predictive": test.predictive},
			}},
		})
		if !strings.Contains(fmt.Sprint(v), test.want) {
			t.Errorf("%+v: the verdict is %q", test, v)
		}
	}
}

func TestThePageIsBounded(t *testing.T) {
	t.Parallel()
	const nodes = 300
	random, result := rand.New(rand.NewPCG(1, 1)), replay(t, 2, 2, func(int, int) float64 { return 1 })
	timeline := &backtest.Timeline{Nodes: slices.Repeat([]string{"node300"}, nodes), Interval: time.Hour, Width: 16}
	result.Nodes, result.Resources[0].Timeline = nodes, timeline
	for range backtest.MaxColumns {
		column := backtest.Column{Windows: 16, Moved: [3]bool{false, true, true}}
		for i := range 3 * nodes {
			column.Use[i%3] = append(column.Use[i%3], 1e9*random.Float64())
		}
		timeline.Columns = append(timeline.Columns, column)
	}
	var scattered []ring.Slot
	for slot := range ring.Slot(500) {
		scattered = append(scattered, 10_000+2*slot)
	}
	result.Changes = slices.Repeat([]backtest.Change{{Time: start, From: "node299", Node: "node300", Slots: ring.RangesOf(scattered)}}, 20_000)
	page := written(t, result)
	t.Log(len(page), "bytes")
	if len(page) > 600<<10 || !bytes.Contains(page, []byte("leaves out the last 19,500")) {
		t.Errorf("the page has %d bytes, or does not say what it leaves out", len(page))
	}
}
