package console_test

import (
	"errors"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// cluster begins with nothing to show, and plays the migrator itself.
func cluster(s consoleTab) {
	s.AwaitText("header", "Cluster · 3 nodes")
	s.AwaitText("main", "No window has closed yet", "No plan is waiting", "Nothing is moving", "No key has been reported", "need events from your clients", "1 replica")
	s.Screenshot("empty")
	s.fleet.PostHour()
	s.AwaitText("#heat", "redis-1:6379", "No data")
	s.fleet.PostInspection(sample.Inspection{Profile: store.Profile{Name: "redis-1:6379", Modules: []store.Module{{Name: "ReJSON", InUse: true}}}})
	s.fleet.PostInspection(sample.Inspection{Profile: store.Profile{Name: "redis-3:6379"}, Pins: []sample.Pin{{Slots: ring.Ranges{{First: 7, Last: 7}}, Reason: "a script needs it"}}})
	s.AwaitText("#nodes", "Gets no slots", "redis-3:6379 lacks the module ReJSON", "Pinned slots (7): a script needs it")

	var result api.Result
	if err := s.fleet.Post(s.Context(), api.Request{Slots: ring.Ranges{{First: 0, Last: 99}}, To: "redis-2:6379"}, &result, "plans"); err != nil {
		s.Fatal(err)
	}
	step := func(kind control.Kind, change func(*control.Record)) {
		record := s.fleet.Log.State().Move(result.Plan + ".1").Step(kind)
		change(&record)
		s.fleet.Log.Must(s, record)
	}
	s.AwaitText("#moves", "slots 0–99", "waiting for a migrator")
	step(control.KindClaim, func(*control.Record) {})
	step(control.KindCopy, func(*control.Record) {})
	step(control.KindReport, func(r *control.Record) {
		r.Progress, r.Reason = &control.Progress{Keys: 1200, Bytes: 3 << 20, Scanned: 0.4}, "the target refuses the key <b>x</b>"
	})
	s.AwaitText("#moves", "Copying", "40% done", "1,200 keys, 3 MiB", "<b>x</b>")
	s.Screenshot("cluster")
	s.confirm(`#moves [aria-label^="Cancel"]`, "stay on the target")
	s.AwaitText(".notice", "is being cancelled")
	step(control.KindClaim, func(*control.Record) {})
	step(control.KindFinish, func(r *control.Record) { r.Slots = ring.Ranges{{First: 0, Last: 39}} })
	s.AwaitText("#plans", "Partly done")
	s.TabTo("#plans .earlier > summary")
	s.Press("Enter")
	s.confirm(`#plans [aria-label^="Roll back plan"]`, result.Plan)
	s.AwaitText("#moves", "slots 0–39", "Rolling back")

	s.Click(".session button")
	s.AwaitText("main", "Moves are paused")
	s.confirm(".session button", "Resume moves?")
	s.AwaitText("#record", "resume", "pause")
}

// watched goes on to lose its planner, and then to stand by.
func watched(s consoleTab) {
	s.AwaitText("main", "sharded by something else", "This planner only advises")
	s.Await(`$$('button').every(button => !/Approve|Pause/.test(button.textContent))`)
	s.confirm(`[aria-label^="Dismiss"]`, "leaves these slots alone")
	s.AwaitText("#plans", "Dismissed", "No plan is waiting")

	s.fleet.Readiness.Set("control", errors.New("no broker answers"))
	s.AwaitText(".banners", "not ready", "no broker answers")
	s.fleet.Stop()
	s.AwaitText("main", "Cannot reach the planner", "redis-1")
	s.Screenshot("unreachable")
	s.fleet.Skip(5 * time.Hour)
	s.fleet.Serve()
	s.AwaitText("main", "The figures are stale", "5 h", "redis-1")
	s.AwaitText("#heat", "Measured")
	s.Await(`!$('.outdated')`)
	s.Screenshot("stale")

	s.Navigate(s.fleet.Standby() + "/")
	s.AwaitText("main", "Standing by", "Only the active planner has the history")
	s.Screenshot("standby")
}
