package backtest

import (
	"context"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate/replay"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A run is one pass over a trace, with every policy in step.
type run struct {
	cfg       Config
	policies  []*policy
	initial   *ring.Placement
	windows   []windowTotals
	requests  *fanoutCounter
	keys      *keyCounter
	timeline  Timeline
	slotPeaks map[ring.Slot]slotPeak
}

// windowTotals is a window's total load and its busiest slot, which no placement changes.
type windowTotals struct {
	start             time.Time
	load, busiestSlot float64
	// slot is the busiest.
	slot ring.Slot
}

func replayInOrder(ctx context.Context, cfg Config, recorded replay.Events) (*Result, error) {
	policies, err := newPolicies(cfg)
	if err != nil {
		return nil, err
	}
	r := &run{
		cfg: cfg, policies: policies, initial: policies[0].state.Placement,
		requests: newFanoutCounter(), keys: newKeyCounter(cfg.Slots),
		timeline: Timeline{Interval: cfg.Planner.Interval, Width: 1}, slotPeaks: map[ring.Slot]slotPeak{},
	}
	for _, node := range policies[0].state.Nodes {
		r.timeline.Nodes = append(r.timeline.Nodes, node.Name)
	}
	cutter, err := replay.NewCutter(r.initial.Space(), cfg.Planner.Interval, func(w *summary.Window) error { return r.play(ctx, w) })
	if err != nil {
		return nil, err
	}
	for e, err := range trace.ReadAhead(recorded) {
		if err != nil {
			return nil, err
		}
		if e.Op == events.Cached {
			continue
		}
		slot, err := cutter.Add(e)
		if err != nil {
			return nil, err
		}
		// Adding the slot tells apart keys that are known by nothing else.
		key := xxhash.Sum64(e.Key) + uint64(slot)
		r.keys.add(key, slot)
		if e.Request != 0 {
			r.requests.observe(summary.WindowStart(e.Time, cfg.Planner.Interval), e.Request, key, slot)
		}
	}
	if err := cutter.Flush(); err != nil {
		return nil, err
	}
	r.keys.flush()
	return r.result()
}

func (r *run) play(ctx context.Context, w *summary.Window) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	for _, p := range r.policies {
		if err := p.finishDueMoves(w.Start); err != nil {
			return err
		}
	}
	totals := windowTotals{start: w.Start, load: w.Load()}
	for _, s := range w.Slots {
		if s.Load > totals.busiestSlot {
			totals.busiestSlot, totals.slot = s.Load, s.Slot
		}
	}
	r.noteSlotPeak(w, totals)
	r.windows = append(r.windows, totals)
	r.requests.close(w.Start, r.policies)

	var group errgroup.Group
	for _, p := range r.policies {
		group.Go(func() error { return p.play(w) })
	}
	if r.cfg.Progress != nil {
		r.cfg.Progress(w.End())
	}
	err := group.Wait()
	r.timeline.add(r.timeline.windowsBetween(r.windows[0].start, w.Start), r.policies)
	return err
}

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
		Timeline: &r.timeline, initial: r.initial,
	}
	from := slices.IndexFunc(r.windows, func(w windowTotals) bool { return !w.start.Before(result.ScoredFrom) })
	var mean float64
	for i, w := range r.windows {
		result.Events += w.load
		if i >= from {
			mean += w.load / float64(r.cfg.Nodes)
			result.Floor += max(w.load/float64(r.cfg.Nodes), w.busiestSlot)
		}
	}
	if mean == 0 {
		return nil, ErrNoEvents
	}
	result.Floor /= mean
	days := float64(count-unscored) * interval.Hours() / 24
	for i, p := range r.policies {
		// What would have happened after the last window began is not part of the trace.
		p.changes = slices.DeleteFunc(p.changes, func(c Change) bool { return c.Time.After(last) })
		score := r.score(p, from, result.ScoredFrom, days)
		score.Imbalance /= mean
		score.Fanout = r.requests.fanout(i, from)
		result.Policies = append(result.Policies, score)
		if p.name == Predictive {
			result.Changes, result.Agent = p.changes, p.core.Agent()
		}
	}
	r.timeline.markMoves(first, r.policies)
	result.Hotspot = r.hotspot(r.windows[from:])
	return result, nil
}

func (r *run) score(p *policy, from int, since time.Time, days float64) Score {
	score, tally := Score{Name: p.name}, threshold.Tally{Days: days}
	for _, w := range p.windows[from:] {
		score.Imbalance += w.busiest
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
