package planner

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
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

func TestResourcesCapacityAndTheLastOutcomeAreReported(t *testing.T) {
	now := time.Unix(1000, 0)
	p := &Planner{env: stage.Env{Now: func() time.Time { return now }}}
	promised := &decide.Plan{Promises: []decide.Promise{{Resource: resource.Memory, Before: 2, After: 1.05, Low: 1.01, High: 1.1}}}
	p.shown.Store(&shownState{active: true, outlook: decide.Outlook{
		Cause: decide.Measuring, Ranges: 7, Resources: []decide.ResourceOutlook{{Resource: resource.Memory, Imbalance: 1.2, ForecastImbalance: 1.3, Weight: 0.5}},
		Capacity: &decide.FleetCapacity{
			FullAt: now.Add(time.Hour), FullOf: resource.Memory,
			Day:  decide.NodesNeeded{Balanced: 3, Unbalanced: 4, Resource: resource.Memory, Use: 0.9},
			Week: decide.NodesNeeded{Balanced: 5, Unbalanced: 6, Resource: resource.CPU, Use: 1.4},
		},
		Nodes: []decide.NodeOutlook{{
			Name: "a", Cache: true, HitRatio: new(0.8), Evictions: 12, Unseen: []string{"MONITOR is denied"},
			Resources: []decide.NodeResource{{Resource: resource.Memory, Use: 90, Peak: 95, Limit: 100}},
		}},
	}, proposals: []Proposal{
		{Plan: promised, Outcome: &decide.Outcome{Resources: []decide.Measured{{Resource: resource.Memory, After: 9}}}},
		{Plan: promised, Outcome: &decide.Outcome{Resources: []decide.Measured{{Resource: resource.Memory, After: 1.2}}}},
		{Plan: promised},
	}})
	want := map[string]float64{
		"active": 1, "cause measuring": 1, "slot_ranges": 7,
		"resource_imbalance_ratio memory": 1.2, "resource_forecast_imbalance_ratio memory": 1.3, "resource_weight_ratio memory": 0.5,
		"capacity_nodes_needed with day": 3, "capacity_nodes_needed without day": 4, "capacity_nodes_needed with week": 5, "capacity_nodes_needed without week": 6,
		"capacity_use_ratio day memory": 0.9, "capacity_use_ratio week cpu": 1.4, "time_to_capacity_seconds memory": 3600,
		"node_resource_use a memory": 90, "node_resource_peak a memory": 95, "node_resource_limit a memory": 100,
		"node_cache a": 1, "node_hit_ratio a": 0.8, "node_evictions_per_second a": 12, "node_measurement_gaps a": 1,
		"last_plan_imbalance_ratio before memory": 2, "last_plan_imbalance_ratio promised memory": 1.05, "last_plan_imbalance_ratio low memory": 1.01,
		"last_plan_imbalance_ratio high memory": 1.1, "last_plan_imbalance_ratio measured memory": 1.2,
	}
	if diff := cmp.Diff(want, metrictest.NonZero(t, outlookCollector{p}, prefix)); diff != "" {
		t.Error(diff)
	}
}
