package console_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/heatmap"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/test/must"
)

// answering shows the console through a proxy that has its own answers for some routes.
func (s consoleTab) answering(answers map[string]any) {
	mux := http.NewServeMux()
	mux.Handle("/", httputil.NewSingleHostReverseProxy(must.Get(url.Parse(s.fleet.Server))))
	for path, answer := range answers {
		body := must.Get(json.Marshal(answer))
		mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) })
	}
	server := httptest.NewServer(mux)
	s.Cleanup(server.Close)
	s.Navigate(server.URL + "/")
}

// troubles has what nodes in memory cannot give: counters of CPU and memory, evictions, and plans that went wrong.
func troubles(s consoleTab) {
	waiting := s.fleet.Proposal()
	status := s.fleet.Status()
	o := &status.Outlook
	o.Mode, o.AutoStopped, o.NextMoveWindow = planner.Auto, "the last two plans made things worse", status.Now.Add(16*time.Hour)
	o.Resources = []decide.ResourceOutlook{
		{Resource: resource.CPU, Imbalance: 2.13, ForecastImbalance: 2.2, Weight: 0.9}, {Resource: resource.Memory, Imbalance: 1.2, ForecastImbalance: 1.2, Weight: 1},
		{Resource: resource.Network, Imbalance: 2.9, ForecastImbalance: 2.9},
	}
	for n, use := range []struct{ cpu, memory float64 }{{0.71, 31 << 20}, {0.19, 32 << 20}, {0.1, 16 << 20}} {
		o.Nodes[n].Unseen, o.Nodes[n].Cache = []string{"MONITOR is <b>denied</b>"}, n == 1
		o.Nodes[n].Resources = []decide.NodeResource{
			{Resource: resource.CPU, Use: use.cpu, Peak: 1.2 * use.cpu, Limit: 1}, {Resource: resource.Memory, Use: use.memory, Peak: use.memory, Limit: 32 << 20},
			{Resource: resource.Network, Use: 1010, Peak: 1010},
		}
	}
	o.Nodes[1].HitRatio, o.Nodes[1].Evictions = new(0.873), 250
	o.Capacity = &decide.FleetCapacity{
		FullAt: status.Now.Add(96 * time.Hour), FullOf: resource.Memory,
		Day: decide.NodesNeeded{Balanced: 3, Unbalanced: 4, Resource: resource.Memory, Use: 0.82}, Week: decide.NodesNeeded{Balanced: 5, Unbalanced: 7, Resource: resource.Memory, Use: 1.3},
	}
	f := waiting.Forecast
	f.Resource, f.Keys, f.Bytes, f.Seconds, f.EvictedBytes, f.Before.Ranges, f.After.Ranges = resource.CPU, 18400, 212<<20, 40, 20<<20, 3, 41
	f.Promises = []decide.Promise{{Resource: resource.CPU, Before: 2.13, After: 1.04, Low: 1, High: 1.1}, {Resource: resource.Memory, Before: 1.2, After: 1.15, Low: 1.12, High: 1.18}}
	done := waiting
	done.ID, done.Status = "p-done", api.Done
	done.Outcome = &decide.Outcome{Verdict: decide.Worse, Summary: "the imbalance of CPU rose", Resources: []decide.Measured{{Resource: resource.CPU, After: 2.32}}}
	s.answering(map[string]any{"/v1/status": status, "/v1/plans": []api.Plan{waiting, done}})

	s.AwaitText(".tiles", "Imbalance 2.13 in CPU")
	s.AwaitText("main", "Auto mode has stopped", "redis-1 is near its limit of memory", "31 MiB of 32 MiB (97%)", "move window is closed", "in 16 h", "any node", "<b>denied</b>")
	s.Await(`!$('.remarks').textContent.includes('redis-2')`)
	s.AwaitText(`[data-resource="cpu"]`, "Most uneven", "71% of 100%")
	s.AwaitText(`[data-resource="memory"]`, "Counts most")
	s.AwaitText(`[data-resource="network"]`, "Does not count", "1010 B/s")
	s.AwaitText(`[data-resource="cache"]`, "87.3% hits", "250 evicted/s")
	s.AwaitText("#capacity", "too small for its memory", "in 4 d", "Next week 5 7 130% memory")
	s.AwaitText("#plans .proposed", "CPU 2.13 1.04 1.00–1.10", "18,400", "212 MiB", "40 s", "20 MiB", "3 → 41")
	s.AwaitText(`[data-plan="p-done"]`, "Made it worse", "2.13 before, 1.04 promised, 2.32 measured")
	s.Screenshot("troubles")
	s.Click(`[data-plan="p-done"] summary`)
	s.confirm(".banners button", "Start auto mode again?")
	s.AwaitText("#record", "resume")
	s.checkFit(400)
	s.Screenshot("troubles-narrow")
}

// wideInterval gives one node a forecast that is sure at first, and then could be anything.
func wideInterval(s consoleTab) {
	var loads heatmap.Loads
	if err := s.fleet.Get(s.Context(), &loads, "load"); err != nil {
		s.Fatal(err)
	}
	node := loads.Nodes[0]
	for i, load := range node.Forecast {
		node.Low[i], node.High[i] = 0.95*load, 1.05*load
		if i >= 4 {
			node.Low[i], node.High[i] = 0, 50*load
		}
	}
	s.answering(map[string]any{"/v1/load": loads})
	s.Await(`location.origin !== '` + s.fleet.Server + `' && $('[data-node="redis-1"] path.edges')?.getBBox().width > 0.3`)
	s.Await(`(({width, height}) => width > 0 && width < 0.2 && height < 0.5)($('[data-node="redis-1"] path.interval').getBBox())`)
}
