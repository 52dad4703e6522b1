package console_test

import (
	"fmt"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/api/apitest"
	"github.com/foreshard/foreshard/internal/api/console"
	"github.com/foreshard/foreshard/internal/test/browser"
)

func TestFilesAreServedUnderAStrictPolicy(t *testing.T) {
	mux := http.NewServeMux()
	console.Routes(mux)
	for path, want := range map[string]int{"/": 200, "/console/main.js": 200, "/console/none.js": 404, "/console/..%2fconsole.go": 404, "/other": 404} {
		answer := httptest.NewRecorder()
		mux.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, path, nil))
		policy := answer.Header().Get("Content-Security-Policy")
		if body, _ := io.ReadAll(answer.Body); answer.Code != want || want == http.StatusOK && (!strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe")) {
			t.Errorf("%s: %d, want %d, under the policy %q: %.40s", path, answer.Code, want, policy, body)
		}
	}
}

// A consoleTab is a fleet, and a tab with its console.
type consoleTab struct {
	*testing.T
	*browser.Page
	fleet *apitest.Fleet
}

func TestInABrowser(t *testing.T) {
	chromium := browser.Start(t)
	for name, test := range map[string]struct {
		options apitest.Options
		play    func(consoleTab)
	}{
		"reading":           {apitest.Options{Hours: 50}, reading},
		"operating by keys": {apitest.Options{Hours: 6, Guarded: true}, operating},
		"128 nodes":         {apitest.Options{Hours: 2, Nodes: 128}, manyNodes},
		"cluster":           {apitest.Options{Kind: "cluster"}, cluster},
		"watched":           {apitest.Options{Hours: 6, Kind: "watched", Mode: "advise"}, watched},
		"troubles":          {apitest.Options{Hours: 6}, func(s consoleTab) { wideInterval(s); troubles(s) }},
		"a dead node":       {apitest.Options{Hours: 2}, deadNode},
		"not created":       {apitest.Options{Uncreated: true}, func(s consoleTab) { s.AwaitText("main", "not ready", "has not been created yet") }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			fleet := apitest.New(t, test.options)
			test.play(consoleTab{t, chromium.Open(t, fleet.Server+"/"), fleet})
		})
	}
}

// numbers returns the number that each matching element begins with.
func (s consoleTab) numbers(selector string) (numbers []float64) {
	s.Helper()
	var texts []string
	s.Eval(fmt.Sprintf(`$$(%q).map(e => e.textContent.match(/^[\d,.]*/)[0])`, selector), &texts)
	for _, text := range texts {
		number, _ := strconv.ParseFloat(strings.ReplaceAll(text, ",", ""), 64) // no number is 0, which no check wants
		numbers = append(numbers, number)
	}
	return numbers
}

func (s consoleTab) checkFigures() {
	s.Helper()
	outlook := s.fleet.Status().Outlook
	s.AwaitText(".tiles", fmt.Sprintf("Imbalance %.2f", outlook.Imbalance), fmt.Sprintf("Forecast imbalance %.2f", outlook.ForecastImbalance))
	for _, node := range outlook.Nodes {
		shown := s.numbers(fmt.Sprintf("[data-node=%q] .figures dd", node.Name))
		for i, want := range []float64{node.Load, node.Peak, node.Threshold, node.Capacity} {
			if len(shown) != 4 || math.Abs(shown[i]-want) > 0.5 {
				s.Fatalf("node %s shows %v, and the status has %v as its figure %d", node.Name, shown, want, i)
			}
		}
	}
}

func (s consoleTab) checkFit(width int) {
	s.Helper()
	s.Resize(width, 900)
	s.Await(fmt.Sprintf(`innerWidth === %d && document.documentElement.scrollWidth <= innerWidth`, width))
}

func reading(s consoleTab) {
	stop := s.fleet.Traffic()
	s.AwaitText("#heat", "Measured", "now", "Forecast", "accesses/s", "redis-3")
	s.checkFigures()
	s.Await(`['measured', 'forecast', 'interval', 'threshold', 'capacity'].every(kind => $$('.node path.' + kind).length === 3)`)
	s.Await(`new Set($('canvas').getContext('2d').getImageData(2000, 0, 1, 200).data).size > 10`)
	s.AwaitText("#stages", "analyzer 1", "planner 1 0", "The last window ended")
	s.AwaitText("#accuracy", "1 h", "%")

	// The page's cleanup checks that none of these has opened an alert, or fetched anything.
	asText := []string{`<script>alert(1)</script>`, `"><img src=x onerror=alert(2)>`, `\x1b[2J\u{202e}exe.txt`, `caf\xe9\xff`}
	s.AwaitText("#groups", asText...)
	s.Click("#hot .more")
	s.AwaitText("#hot", asText...)
	s.Click(`[aria-label="What to list"] :nth-child(3)`)
	s.Click("#top .more")
	s.AwaitText("#top", append(asText, "tenant:0", "Of all requests")...)
	s.Await(`$$('main script, main img').length === 0`)
	s.Screenshot("ring")
	stop()

	s.Hover("#heat .plot")
	s.AwaitText("#heat .tooltip", "of redis-", "Measured 3 Mar", "/s")
	s.Hover("h1")
	s.TabTo("#heat .plot")
	s.AwaitText("#heat .tooltip", "Measured 4 Mar 08:00–09:00")
	s.Press("ArrowRight", "ArrowDown")
	s.AwaitText("#heat .tooltip", "Forecast 4 Mar 09:00–10:00")
	s.fleet.PostHour()
	s.AwaitText("#heat .tooltip", "Measured 4 Mar 09:00–10:00", "is mostly key ")
	s.AwaitText("#heat .rowname", "key ")
	s.checkFigures()
	s.Press("Enter")
	s.AwaitText("#heat", "node redis-1", "the rest")
	s.Press("Escape")
	s.AwaitText("#heat .band", "redis-3")
	s.TabTo(`[data-node="redis-2"] .plot`)
	s.Press("End")
	s.AwaitText("#nodes .tooltip", "redis-2", "80% interval", "Capacity 9,000 /s")

	s.SetColorScheme("dark")
	s.Click(`[aria-label="Rows"] :last-child`)
	s.AwaitText("#heat", "Each row is 128 slots")
	s.Screenshot("ring-dark")
	s.Click("#heat .plot")
	s.AwaitText("#heat", "Each row is 1 slot.")
	s.checkFit(400)
	s.Screenshot("ring-narrow")
}

func (s consoleTab) signIn(token string) {
	s.Helper()
	s.Await(`document.activeElement.id === 'token'`)
	s.Type(token)
	s.Press("Enter")
}

// confirm presses a button, and says yes to its question.
func (s consoleTab) confirm(button, question string) {
	s.Helper()
	s.TabTo(button + `[aria-disabled="false"]`)
	s.Press("Enter")
	s.AwaitText("dialog[open]", question)
	s.TabTo(`dialog [value="yes"]`)
	s.Press("Enter")
}

func operating(s consoleTab) {
	plan := s.fleet.Proposal()
	s.signIn("not-the-right-token")
	s.AwaitText(".gate", "does not know that token")
	s.Screenshot("token")
	s.signIn(apitest.ReadToken)
	s.AwaitText("#plans", plan.ID, fmt.Sprintf("%.2f → %.2f", plan.Forecast.Before.Imbalance, plan.Forecast.After.Imbalance))
	const approve = `button[aria-label^="Approve"]`
	s.confirm(approve, plan.ID)
	s.AwaitText(".banners", "may only read")
	s.Await(`$('` + approve + `').ariaDisabled === 'true'`)
	s.TabTo(".banners button")
	s.Press("Enter")
	s.signIn(apitest.OperateToken)
	s.AwaitText("#plans", plan.ID)
	s.Navigate(s.fleet.Server + "/?again")
	s.Await(`location.search && localStorage.length === 0 && document.cookie === ''`)

	s.TabTo(approve)
	s.Press("Enter")
	s.AwaitText("dialog[open]", "Approve plan "+plan.ID)
	s.Screenshot("question")
	s.Press("Enter") // the safe answer has the focus
	s.Await(`!$('dialog').open && document.activeElement.matches('` + approve + `')`)
	if state := s.fleet.Log.State(); len(state.Plans) > 0 {
		s.Fatalf("no one has said yes, and the fleet has the plans %v", state.Plans)
	}
	s.confirm(approve, plan.ID)
	s.AwaitText("#moves", "in its grace period")
	s.Await(`document.activeElement.closest('#plans')`)
	s.Screenshot("moves")

	move := plan.ID + ".1"
	s.confirm(fmt.Sprintf(`#moves [aria-label="Roll back move %s"]`, move), "every write made since")
	s.Await(fmt.Sprintf(`$('#plans [data-move=%q] .badge').textContent === 'Rolled back' && $('#moves').contains(document.activeElement)`, move))
	s.confirm(`#plans [aria-label^="Finish plan"]`, "deletes the old copy")
	s.AwaitText("#record", "finish "+plan.ID, "rollback "+move, "approve "+plan.ID, "console from 127.0.0.1")
}

func deadNode(s consoleTab) {
	s.fleet.Proposal()
	s.fleet.Poll(0, 1, 0, 1, 0, 1, 0, 1)
	s.Await(`$$('.node').filter((node) => node.textContent.includes('Does not answer')).map((node) => node.textContent.includes('redis-3')).join() === 'true'`)
	s.fleet.Poll(2)
	s.Await(`!$('#nodes').textContent.includes('Does not answer')`)
}

func manyNodes(s consoleTab) {
	s.AwaitText("#nodes", "All 128 nodes", "Show all 128")
	s.Await(`$$('.node .plot').length === 6 && $('#heat canvas')?.height === 3 * 128`)
	s.AwaitText("#plans", "Proposed", "Show all 128")
	s.Screenshot("128")
	s.checkFit(1440)

	busiest := s.fleet.Status().Outlook.Nodes[0]
	for _, node := range s.fleet.Status().Outlook.Nodes {
		if node.Peak > busiest.Peak {
			busiest = node
		}
	}
	s.TabTo(".fleet .plot")
	s.AwaitText(".fleet .tooltip strong", busiest.Name)
	s.Press("Enter")
	s.AwaitText("#heat .chip", busiest.Name)
	s.TabTo(".filter input")
	s.Type("redis-12")
	s.AwaitText("#nodes", "10 of 128 nodes")
}
