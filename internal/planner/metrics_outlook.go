package planner

import (
	"cmp"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

// outlookDescs are all the gauges that [describe] has made.
var outlookDescs []*prometheus.Desc

func describe(name, help string, labels ...string) *prometheus.Desc {
	desc := prometheus.NewDesc(prefix+name, help, labels, nil)
	outlookDescs = append(outlookDescs, desc)
	return desc
}

var (
	activeDesc      = describe("active", "1 if this planner is the active one, 0 if it stands by.")
	causeDesc       = describe("cause", "1 for the present cause of there being a plan, or none.", "cause")
	lagDesc         = describe("lag_seconds", "Time since the end of the last window.")
	droppedDesc     = describe("dropped_events", "Events that are in no window, over all analyzers, weighted by their counts.", "reason")
	autoStoppedDesc = describe("auto_stopped", "1 while auto mode has stopped because plans made things worse.")
	moveWindowDesc  = describe("time_to_move_window_seconds", "Time until automatic moves may begin; 0 if they may now.")
	lastPlanDesc    = describe("last_plan_imbalance_ratio", "The promise of the last plan that was measured, and the measurement.", "resource", "figure")

	imbalanceDesc = describe("imbalance_ratio", "The busiest node's recent load over its share.")
	forecastDesc  = describe("forecast_imbalance_ratio", "The busiest node's forecast load over its share, across the horizon.")
	thresholdDesc = describe("threshold_ratio", "The imbalance above which the planner acts.")
	budgetDesc    = describe("churn_budget_ratio", "The part of all keys that plans may move now.")
	neededDesc    = describe("nodes_needed", "Nodes that the forecast peak needs; 0 if capacities are not known.")
	errorDesc     = describe("forecast_error_ratio", "Absolute forecast error over actual load.", "lead")
	coverageDesc  = describe("forecast_coverage_ratio", "The part of actual loads within their 80% intervals.", "lead")
	rangesDesc    = describe("slot_ranges", "Ranges in a cluster's slot map; 0 in other fleets.")

	resourceImbalanceDesc = describe("resource_imbalance_ratio", "The busiest node's recent use of a resource over its share.", "resource")
	resourceForecastDesc  = describe("resource_forecast_imbalance_ratio", "The same as forecast across the horizon.", "resource")
	resourceWeightDesc    = describe("resource_weight_ratio", "How much a resource counts in plans, from 0 to 1.", "resource")

	capacityNodesDesc  = describe("capacity_nodes_needed", "Nodes that the peak of the next day or week needs, with balancing or without.", "period", "balancing")
	capacityUseDesc    = describe("capacity_use_ratio", "The part of the fleet's limit in its tightest resource that the period's peak takes.", "period", "resource")
	capacityFullInDesc = describe("time_to_capacity_seconds", "Time until even a perfectly balanced fleet is too small; absent if not within a week.", "resource")

	nodeLoadDesc      = describe("node_accesses_per_second", "A node's recent load.", "node")
	nodePeakDesc      = describe("node_peak_accesses_per_second", "A node's forecast peak.", "node")
	nodeThresholdDesc = describe("node_threshold_accesses_per_second", "The peak of a node above which the planner acts.", "node")
	nodeCapacityDesc  = describe("node_capacity_accesses_per_second", "The load that a node can bear; absent if that is not known.", "node")
	nodeFullInDesc    = describe("node_time_to_capacity_seconds", "Time until a node is forecast to reach its capacity; absent if it is not.", "node")
	nodeUseDesc       = describe("node_resource_use", "A node's recent use of a resource, in that resource's unit.", "node", "resource")
	nodeUsePeakDesc   = describe("node_resource_peak", "A node's forecast peak in a resource.", "node", "resource")
	nodeLimitDesc     = describe("node_resource_limit", "A node's limit in a resource; absent if that is not known.", "node", "resource")
	nodeCacheDesc     = describe("node_cache", "1 if a node's policy lets it evict, so that full memory is normal.", "node")
	nodeHitsDesc      = describe("node_hit_ratio", "The part of a node's recent lookups that found their key; absent if there were none.", "node")
	nodeEvictionsDesc = describe("node_evictions_per_second", "Keys that a node evicts.", "node")
	nodeUnseenDesc    = describe("node_measurement_gaps", "How many things cannot be measured on a node.", "node")
)

// outlookCollector reads gauges from the outlook at each scrape, so that a removed node leaves no stale series.
type outlookCollector struct{ p *Planner }

func (outlookCollector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range outlookDescs {
		descs <- desc
	}
}

func (c outlookCollector) Collect(out chan<- prometheus.Metric) {
	g, o, now := gauges(out), c.p.Outlook(), c.p.env.Now()
	g.setBool(activeDesc, o.Active)
	if !o.Active {
		return
	}
	g.set(droppedDesc, o.Dropped.Late, "late")
	g.set(droppedDesc, o.Dropped.Future, "future")
	g.set(droppedDesc, o.Dropped.BadSlot, "bad_slot")
	for _, cause := range slices.Concat(causes, []decide.Cause{CatchingUp, Stale}) {
		g.setBool(causeDesc, cause == o.Cause, string(cause))
	}
	g.setBool(autoStoppedDesc, o.AutoStopped != "")
	g.set(moveWindowDesc, secondsUntil(o.NextMoveWindow, now))
	g.setLastPlan(c.p.Proposals())
	if !o.LastWindow.IsZero() {
		g.set(lagDesc, now.Sub(o.LastWindow).Seconds())
	}
	// Leave out an old outlook, which would look like a steady fleet.
	if len(o.Nodes) == 0 || o.Cause == Stale {
		return
	}
	g.setResources(o.Outlook, now)
	if !o.LastWindow.IsZero() {
		g.setRequests(o.Outlook, now)
	}
}

func secondsUntil(at, now time.Time) float64 { return max(at.Sub(now).Seconds(), 0) }

type gauges chan<- prometheus.Metric

func (g gauges) set(desc *prometheus.Desc, value float64, labels ...string) {
	g <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (g gauges) setBool(desc *prometheus.Desc, holds bool, labels ...string) {
	value := 0.0
	if holds {
		value = 1
	}
	g.set(desc, value, labels...)
}

// setLastPlan takes the proposals newest first.
func (g gauges) setLastPlan(proposals []Proposal) {
	at := slices.IndexFunc(proposals, func(p Proposal) bool { return p.Outcome != nil && len(p.Outcome.Resources) > 0 })
	if at < 0 {
		return
	}
	for _, p := range proposals[at].Promises {
		m, measured := plantext.Measured(proposals[at].Outcome, p.Resource)
		if measured {
			g.set(lastPlanDesc, m.After, string(p.Resource), "measured")
		}
		for figure, value := range map[string]float64{"before": cmp.Or(m.Before, p.Before), "promised": p.After, "low": p.Low, "high": p.High} {
			g.set(lastPlanDesc, value, string(p.Resource), figure)
		}
	}
}

func (g gauges) setRequests(o decide.Outlook, now time.Time) {
	g.set(imbalanceDesc, o.Imbalance)
	g.set(forecastDesc, o.ForecastImbalance)
	g.set(thresholdDesc, o.Threshold)
	g.set(budgetDesc, o.Budget)
	g.set(neededDesc, float64(o.NodesNeeded))
	for _, a := range o.Accuracy {
		g.set(errorDesc, a.Error, a.Lead)
		g.set(coverageDesc, a.Coverage, a.Lead)
	}
	for _, node := range o.Nodes {
		g.set(nodeLoadDesc, node.Load, node.Name)
		g.set(nodePeakDesc, node.Peak, node.Name)
		g.set(nodeThresholdDesc, node.Threshold, node.Name)
		if node.Capacity > 0 {
			g.set(nodeCapacityDesc, node.Capacity, node.Name)
		}
		if !node.FullAt.IsZero() {
			g.set(nodeFullInDesc, secondsUntil(node.FullAt, now), node.Name)
		}
	}
}

// setResources needs no window, since memory is known without traffic.
func (g gauges) setResources(o decide.Outlook, now time.Time) {
	g.set(rangesDesc, float64(o.Ranges))
	for _, r := range o.Resources {
		g.set(resourceImbalanceDesc, r.Imbalance, string(r.Resource))
		g.set(resourceForecastDesc, r.ForecastImbalance, string(r.Resource))
		g.set(resourceWeightDesc, r.Weight, string(r.Resource))
	}
	if c := o.Capacity; c != nil {
		for period, needed := range map[string]decide.NodesNeeded{"day": c.Day, "week": c.Week} {
			g.set(capacityNodesDesc, float64(needed.Balanced), period, "with")
			g.set(capacityNodesDesc, float64(needed.Unbalanced), period, "without")
			g.set(capacityUseDesc, needed.Use, period, string(needed.Resource))
		}
		if !c.FullAt.IsZero() {
			g.set(capacityFullInDesc, secondsUntil(c.FullAt, now), string(c.FullOf))
		}
	}
	for _, node := range o.Nodes {
		for _, r := range node.Resources {
			g.set(nodeUseDesc, r.Use, node.Name, string(r.Resource))
			g.set(nodeUsePeakDesc, r.Peak, node.Name, string(r.Resource))
			if r.Limit > 0 {
				g.set(nodeLimitDesc, r.Limit, node.Name, string(r.Resource))
			}
		}
		if node.HitRatio != nil {
			g.set(nodeHitsDesc, *node.HitRatio, node.Name)
		}
		g.setBool(nodeCacheDesc, node.Cache, node.Name)
		g.set(nodeEvictionsDesc, node.Evictions, node.Name)
		g.set(nodeUnseenDesc, float64(len(node.Unseen)), node.Name)
	}
}
