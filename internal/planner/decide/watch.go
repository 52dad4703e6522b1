package decide

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/usage"
)

const (
	maxWatched = 16
	// outcomePatience is how much longer than it should an outcome waits for the nodes' samples.
	outcomePatience = 2 * time.Minute
	// minWorsening is by how much an imbalance must be above both what it was and what was promised, to count as
	// worse. A wide promise allows up to maxWorsening.
	minWorsening, maxWorsening = 0.03, 0.15
)

// A watchedPlan is an approved plan that has no outcome yet.
type watchedPlan struct {
	ID       string    `json:"id"`
	Promises []Promise `json:"promises"`
	// Shares has, for each promise, each node's share.
	Shares  []map[string]float64 `json:"shares"`
	Slots   int                  `json:"slots"`
	Seconds float64              `json:"seconds"`
	// Tightest is the resource that counted most.
	Tightest resource.Kind `json:"tightest,omitempty"`
	// Before is zero where it could not be measured.
	Before  []float64 `json:"before"`
	Latency float64   `json:"latency"`

	// Began is when it was approved, Switched when its last slot changed owner, and Ended when its last move ended.
	Began    time.Time `json:"began,omitzero"`
	Switched time.Time `json:"switched,omitzero"`
	Ended    time.Time `json:"ended,omitzero"`
	Moved    int       `json:"moved"`
	Failure  string    `json:"failure,omitempty"`
}

// Watch measures the fleet as a plan is approved, so that [Core.Outcomes] can tell what came of it.
func (c *Core) Watch(plan *Plan, state *control.State) {
	c.refresh(state)
	r := &c.resources
	w := &watchedPlan{ID: plan.ID, Promises: plan.Promises, Slots: plan.Slots(), Seconds: plan.Seconds, Tightest: r.Tightest}
	for _, p := range plan.Promises {
		shares := c.lastShares[p.Resource]
		if shares == nil {
			shares = sharesByName(state, sharesOf(state))
		}
		before := measuredImbalance(state, shares, func(name string) (float64, bool) {
			if p.Resource == resource.Memory {
				return float64(r.Nodes[name].UsedMemory), true
			}
			rates, ok := c.meterOf(p.Resource).Recent(name, c.recentPeriod(), r.Nodes[name].Changed)
			return rates[counterOf[p.Resource]], ok
		})
		w.Shares, w.Before = append(w.Shares, shares), append(w.Before, before)
	}
	w.Latency = c.slowestLatency(state, r.Clock.Add(-c.recentPeriod()))
	r.Watched = append(r.Watched[max(len(r.Watched)+1-maxWatched, 0):], w)
}

func sharesByName(state *control.State, shares []float64) map[string]float64 {
	byName := map[string]float64{}
	for n, share := range shares {
		byName[state.Nodes[n].Name] = share
	}
	return byName
}

// meterOf returns the nodes' counters, or the events' sums for what the nodes do not count. They count commands, which
// are not accesses if they have several keys.
func (c *Core) meterOf(kind resource.Kind) *usage.Meter {
	cal := &c.resources.Calibration
	if kind == resource.Writes || !c.hasCounters() || kind == resource.Requests && cal.Kinds[0].Requests > 1.1*cal.Commands {
		return &c.resources.Events
	}
	return &c.resources.Counters
}

// measuredImbalance returns the busiest node's use over its share, or zero if one's use is not known or all are zero.
func measuredImbalance(state *control.State, shares map[string]float64, use func(name string) (float64, bool)) float64 {
	for name, share := range shares {
		if share > 0 && state.NodeIndex(name) < 0 {
			return 0
		}
	}
	var uses, parts []float64
	for _, node := range state.Nodes {
		if shares[node.Name] == 0 {
			continue
		}
		used, ok := use(node.Name)
		if !ok {
			return 0
		}
		uses, parts = append(uses, used), append(parts, shares[node.Name])
	}
	if sum(uses) == 0 {
		return 0
	}
	return imbalanceOf(uses, parts)
}

func (c *Core) slowestLatency(state *control.State, since time.Time) (slowest float64) {
	for _, name := range serving(state) {
		slowest = max(slowest, c.resources.Counters.Latency(name, since))
	}
	return slowest
}

// measuring reports whether a plan's outcome is awaited from the nodes' counters. Another plan would spoil it.
func (c *Core) measuring() bool { return len(c.resources.Watched) > 0 && c.hasCounters() }

// Outcomes returns, by their ids, the outcomes of the watched plans that have one by now. It returns each only once.
func (c *Core) Outcomes(state *control.State) map[string]*Outcome {
	r, outcomes := &c.resources, map[string]*Outcome{}
	if len(r.Watched) > 0 {
		c.refresh(state)
	}
	r.Watched = slices.DeleteFunc(r.Watched, func(w *watchedPlan) bool {
		c.followMoves(w, state)
		if o := c.outcome(w, state); o != nil {
			outcomes[w.ID] = o
		}
		return outcomes[w.ID] != nil
	})
	return outcomes
}

// followMoves notes how a plan's moves end.
func (c *Core) followMoves(w *watchedPlan, state *control.State) {
	moves := state.MovesWhere(func(m *control.Move) bool { return m.Plan == w.ID })
	if !w.Ended.IsZero() {
		return
	}
	last := c.latest()
	if len(moves) > 0 {
		w.Began, w.Moved, last = moves[0].Began, 0, time.Time{}
	}
	for _, m := range moves {
		last = later(last, m.Since)
		switch m.Outcome {
		case control.Moved:
			w.Moved += m.Slots.Len()
		case control.Aborted, control.RolledBack:
			w.Failure = cmp.Or(w.Failure, m.Reason, "it was rolled back")
		}
	}
	if w.Switched.IsZero() && !slices.ContainsFunc(moves, (*control.Move).Transferring) {
		w.Switched = last
	}
	if slices.ContainsFunc(moves, (*control.Move).Active) {
		return
	}
	w.Ended = last
	if took := w.Switched.Sub(w.Began).Seconds(); w.Moved == w.Slots && w.Seconds > 0 && took > 0 {
		r := &c.resources
		r.Slowness = min(max(cmp.Or(r.Slowness, 1)*math.Sqrt(took/w.Seconds), 0.1), 1000)
	}
}

// outcome returns nil until the fleet has been measured for long enough with no move in it.
func (c *Core) outcome(w *watchedPlan, state *control.State) *Outcome {
	if w.Ended.IsZero() {
		return nil
	}
	o := &Outcome{Time: c.latest(), Slots: w.Moved, LatencyBefore: w.Latency}
	if w.Moved == 0 && w.Failure != "" {
		o.Verdict, o.Summary = Failed, "no slot moved: "+w.Failure
		return o
	}
	if slices.ContainsFunc(state.Moves, func(m *control.Move) bool { return m.Plan != w.ID && m.Began.After(w.Began) && !w.Began.IsZero() }) {
		o.Verdict, o.Summary = Unmeasured, "other moves began before it could be measured"
		return o
	}
	settled, moving := w.Ended, len(state.Active()) > 0
	for _, name := range serving(state) {
		settled = later(settled, c.resources.Nodes[name].Changed)
	}
	period := c.recentPeriod()
	from, until, covered := commonSpan(c.meterOf(resource.Requests), serving(state), settled)
	if moving || !covered || until.Sub(from) < period*9/10 {
		if c.latest().Sub(w.Ended) < 2*max(period, c.cfg.Interval)+outcomePatience {
			return nil
		}
		o.Verdict, o.Summary = Unmeasured, "the nodes could not be measured after its moves"
		return o
	}
	for i, p := range w.Promises {
		meter := c.meterOf(p.Resource)
		from, until, _ := commonSpan(meter, serving(state), settled)
		after := measuredImbalance(state, w.Shares[i], func(name string) (float64, bool) {
			if p.Resource == resource.Memory {
				return float64(c.resources.Nodes[name].UsedMemory), true
			}
			rates, ok := meter.Rates(name, from, until)
			return rates[counterOf[p.Resource]], ok && !c.idle(state)
		})
		if after > 0 {
			o.Resources = append(o.Resources, Measured{p.Resource, cmp.Or(w.Before[i], p.Before), after})
		}
	}
	o.LatencyAfter = c.slowestLatency(state, from)
	o.judge(w)
	if o.Verdict == Kept {
		c.resources.Kept = o.Time
	}
	return o
}

// commonSpan returns the time, from a given one on, that every node's readings cover.
func commonSpan(meter *usage.Meter, nodes []string, notBefore time.Time) (from, until time.Time, ok bool) {
	for _, name := range nodes {
		first, last, known := meter.Span(name, notBefore)
		if !known {
			return from, until, false
		}
		from = later(from, first)
		if until.IsZero() || last.Before(until) {
			until = last
		}
	}
	return from, until, until.After(from)
}
