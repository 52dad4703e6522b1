package backtest

import (
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// checkMoveWindow runs with moves from 01:00 to 03:00 in a zone. Reactive then sees only the night, and predictive
// must clearly beat it.
func checkMoveWindow(t *testing.T, cfg Config, zone string, recorded trace.Events) {
	testenv.SkipIfShort(t)
	cfg.Planner.TimeZone = zone
	must.Get(0, cfg.Planner.MoveWindow.UnmarshalText([]byte("01:00-03:00")))
	r := mustRun(t, cfg, recorded)
	for _, c := range r.Changes {
		began := c.Began.In(must.Get(time.LoadLocation(zone)))
		if began.Hour() < 1 || began.Hour() >= 3 || c.Time.Sub(c.Began) < cfg.Planner.Interval || c.Time.Sub(r.Start)%cfg.Planner.Interval != 0 {
			t.Errorf("a move began at %s, and took effect at %s", began, c.Time)
		}
	}
	static, reactive, predictive := r.Policies[0], r.Policies[1], r.Policies[2]
	t.Logf("imbalance: static %.3f, reactive %.3f, predictive %.3f, in %d moves", static.Imbalance, reactive.Imbalance, predictive.Imbalance, len(r.Changes))
	if len(r.Changes) == 0 || !(predictive.Imbalance-1 < 0.7*(reactive.Imbalance-1)) {
		t.Error(output(t, r)[:600])
	}
}

func TestMovesBeginOnlyInTheMoveWindow(t *testing.T) {
	t.Run("generated", func(t *testing.T) {
		// The move window opens in the middle of a window of the trace, and closes before the next.
		checkMoveWindow(t, config(4, 3*time.Hour), "UTC", each(withoutRequests(shifts(8))))
	})
	t.Run("in another zone", func(t *testing.T) {
		checkMoveWindow(t, config(4, 3*time.Hour), "Asia/Kolkata", each(withoutRequests(shifts(8))))
	})
	t.Run("hangzhou", func(t *testing.T) {
		// It has no traffic at all from midnight to 06:00.
		checkMoveWindow(t, config(8, time.Hour), "UTC", tenDaysOfHangzhou(t))
	})
}
