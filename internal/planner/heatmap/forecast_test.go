package heatmap

import (
	"math"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

func TestTheForecastColumnsTileTheHorizon(t *testing.T) {
	state := controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"}).State()
	for _, c := range []struct{ interval, lead, horizon time.Duration }{
		{15 * time.Second, 0, 0}, {7 * time.Minute, 10 * time.Minute, 3 * time.Hour}, {time.Minute, time.Second, 7 * 24 * time.Hour}, {24 * time.Hour, 0, 0},
	} {
		cfg := decide.Defaults()
		cfg.Interval, cfg.Lead, cfg.Horizon = c.interval, c.lead, c.horizon
		core, err := decide.New(cfg, state.Space())
		first := summary.WindowStart(time.Unix(1772442000, 0), c.interval)
		for at := first; err == nil && at.Sub(first) < 4*c.interval; at = core.End() {
			err = core.Observe(&summary.Window{Start: at, Interval: c.interval, Slots: []summary.SlotLoad{{Slot: 9, Load: 50 * c.interval.Seconds()}}}, state)
		}
		if err != nil {
			t.Fatal(err)
		}
		d, reached := core.Decide(state, nil), core.End()
		for _, column := range ForecastColumns(core.Forecast(d, core.Outlook(d))) {
			slot, node := float64(column.Slots[9])/column.Seconds, column.Nodes[state.Placement.Owner(9)]/column.Seconds
			if !column.Start.Equal(reached) || !column.End.After(reached) || !(math.Abs(slot-50) < 0.5 && math.Abs(node-50) < 0.5) {
				t.Fatalf("%+v: after %s comes %s to %s, with loads of %v and %v for a steady 50", c, reached, column.Start, column.End, slot, node)
			}
			reached = column.End
		}
		if want := core.End().Add(cfg.Resolved().Lead + cfg.Resolved().Horizon); reached.Before(want) {
			t.Errorf("%+v: the forecast ends at %s, before %s", c, reached, want)
		}
	}
}
