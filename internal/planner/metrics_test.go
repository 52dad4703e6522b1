package planner

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/test/metrictest"
)

func TestAStaleOutlookIsNotReported(t *testing.T) {
	now := time.Unix(1000, 0)
	p := &Planner{env: stage.Env{Now: func() time.Time { return now }}}
	for cause, want := range map[decide.Cause]map[string]float64{
		decide.Balanced: {"active": 1, "cause balanced": 1, "lag_seconds": 60, "imbalance_ratio": 1.5, "node_accesses_per_second a": 7},
		Stale:           {"active": 1, "cause stale": 1, "lag_seconds": 60},
	} {
		p.shown.Store(&shownState{active: true, outlook: decide.Outlook{
			Cause: cause, LastWindow: now.Add(-time.Minute), Imbalance: 1.5, Nodes: []decide.NodeOutlook{{Name: "a", Load: 7}},
		}})
		if diff := cmp.Diff(want, metrictest.NonZero(t, outlookCollector{p}, prefix)); diff != "" {
			t.Errorf("%s: %s", cause, diff)
		}
	}
}
