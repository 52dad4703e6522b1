package backtest

import (
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/threshold"
)

func (r *run) result() (*Result, error) {
	if len(r.windows) == 0 {
		return nil, ErrNoEvents
	}
	interval, first, last := r.cfg.Planner.Interval, r.windows[0].start, r.windows[len(r.windows)-1].start
	count := (last.UnixMilli()-first.UnixMilli())/interval.Milliseconds() + 1
	unscored := int64(float64(count) * r.cfg.ScoreFrom)
	result := &Result{
		Keys: r.keys.total, Nodes: r.cfg.Nodes, Windows: count, Interval: interval.String(), Lead: r.policies[0].lead.String(),
		Start: first, ScoredFrom: time.UnixMilli(first.UnixMilli() + unscored*interval.Milliseconds()).UTC(), End: last.Add(interval),
		initial: r.initial,
	}
	if window := r.cfg.Planner.MoveWindow; !window.Always() {
		text, _ := window.MarshalText() // it cannot fail
		result.MoveWindow = fmt.Sprintf("%s (%s)", text, r.cfg.Planner.TimeZone)
	}
	for _, w := range r.windows {
		result.Events += w.totals[requests].load
	}
	from := slices.IndexFunc(r.windows, func(w windowTotals) bool { return !w.start.Before(result.ScoredFrom) })
	days := float64(count-unscored) * interval.Hours() / 24
	for i, p := range r.policies {
		// What would have happened after the last window began is not part of the trace.
		p.changes = slices.DeleteFunc(p.changes, func(c Change) bool { return c.Time.After(last) })
		score := r.score(p, from, result.ScoredFrom, days)
		score.Fanout = r.requests.fanout(i, from)
		result.Policies = append(result.Policies, score)
		if p.name != Predictive {
			continue
		}
		result.Changes, result.Agent = p.changes, p.core.Agent()
		if r.cfg.limits() != (control.Capacity{}) {
			// On the static policy's placement, the nodes needed without balancing are those of the plain hash ring.
			result.Capacity = p.core.Outlook(p.core.Decide(r.policies[0].state, nil)).Capacity
		}
	}
	for kind := range kindCount {
		if !r.scoreResource(result, kind, from) && kind == requests {
			return nil, ErrNoEvents
		}
	}
	result.Floor = result.Resources[requests].Floor
	return result, nil
}

// scoreResource adds a resource's figures to the result, if the scored windows have any of it.
func (r *run) scoreResource(result *Result, kind, from int) bool {
	var mean, floor float64
	largest := slices.Max(nodeSizes(r.policies[0].state))
	for _, w := range r.windows[from:] {
		share := w.totals[kind].load / float64(r.cfg.Nodes)
		mean, floor = mean+share, floor+max(share, w.totals[kind].busiestSlot/largest)
	}
	if mean == 0 {
		return false
	}
	scored := Resource{
		Resource: kinds[kind], Floor: floor / mean, Imbalance: map[string]float64{}, Balanced: r.cfg.Planner.Balance.Has(kinds[kind]),
		Timeline: &r.timelines[kind], Hotspot: r.hotspot(kind, r.windows[from:]),
	}
	for i, p := range r.policies {
		busiest := 0.0
		for _, w := range p.windows[from:] {
			busiest += w.busiest[kind]
		}
		scored.Imbalance[p.name] = busiest / mean
		if kind == requests {
			result.Policies[i].Imbalance = busiest / mean
		}
	}
	scored.Timeline.markMoves(result.Start, r.policies)
	result.Resources = append(result.Resources, scored)
	return true
}

func (r *run) score(p *policy, from int, since time.Time, days float64) Score {
	score, tally := Score{Name: p.name}, threshold.Tally{Days: days}
	for _, w := range p.windows[from:] {
		tally.Merge(w.tally)
	}
	moved := 0
	for i := range p.changes {
		c := &p.changes[i]
		for slot := range c.Slots.All() {
			c.Keys += r.keys.bySlot[slot]
		}
		if !c.Time.Before(since) {
			score.Moves, moved = score.Moves+1, moved+c.Keys
		}
	}
	tally.Sum.Churn = float64(moved) / float64(r.keys.total)
	outcome := tally.Outcome()
	score.MovedPerDay, score.Served, score.Reward = outcome.Churn, outcome.Served, outcome.Reward()
	if p.core != nil {
		score.Threshold = p.core.Agent().Threshold()
	}
	return score
}
