package backtest

import (
	"context"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate/replay"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/event/trace"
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
	sizes     keySizes
	use       slotUse
	timelines [kindCount]Timeline
	slotPeaks map[ring.Slot]slotPeak
}

type windowTotals struct {
	start  time.Time
	totals [kindCount]slotTotals
}

func replayInOrder(ctx context.Context, cfg Config, recorded replay.Events) (*Result, error) {
	policies, err := newPolicies(cfg)
	if err != nil {
		return nil, err
	}
	r := &run{
		cfg: cfg, policies: policies, initial: policies[0].state.Placement,
		requests: newFanoutCounter(), keys: newKeyCounter(cfg.Slots),
		sizes: keySizes{slots: cfg.Slots}, slotPeaks: map[ring.Slot]slotPeak{},
	}
	var names []string
	for _, node := range policies[0].state.Nodes {
		names = append(names, node.Name)
	}
	for kind := range r.timelines {
		r.timelines[kind] = Timeline{Nodes: names, Interval: cfg.Planner.Interval, Width: 1}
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
		r.sizes.observe(e, key, slot)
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
	totals := r.use.fill(w, &r.sizes, r.cfg.Slots)
	r.noteSlotPeak(w, totals[requests])
	r.windows = append(r.windows, windowTotals{w.Start, totals})
	r.requests.close(w.Start, r.policies)

	var group errgroup.Group
	for _, p := range r.policies {
		group.Go(func() error { return p.play(w, &r.use) })
	}
	if r.cfg.Progress != nil {
		r.cfg.Progress(w.End())
	}
	err := group.Wait()
	for kind := range r.timelines {
		t := &r.timelines[kind]
		t.add(t.windowsBetween(r.windows[0].start, w.Start), [3][]float64{r.policies[0].latest[kind], r.policies[1].latest[kind], r.policies[2].latest[kind]})
	}
	return err
}
