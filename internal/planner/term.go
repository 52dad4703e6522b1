package planner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/heatmap"
	"github.com/foreshard/foreshard/internal/planner/solver"
)

// A term is one continuous period as the active planner. Only its own goroutine touches its fields, except the
// atomic one and the channels.
type term struct {
	*Planner
	group, client *kgo.Client
	core          *decide.Core
	assembler     *summary.Assembler
	proposals     []Proposal // oldest first; only the last can be open
	checkpoints   checkpoints
	liveness      liveness
	worse         worsePlans
	heatHistory

	// The next offsets to read on the two topics, and the topics' end offsets when the term began.
	summaries, samples       int64
	summariesEnd, samplesEnd int64
	// decidedState is the control state as of the last decision. needsDecision is set by a new window, a changed
	// inspection or a dropped plan.
	decidedState  *control.State
	needsDecision bool
	lastWarning   string

	requests chan func(context.Context)
	done     chan struct{}
	// summariesOffset is a copy of the field summaries for other goroutines.
	summariesOffset atomic.Int64
}

// serve runs one term. It returns when active ends (the leadership is lost), stop ends, or something fails.
func (p *Planner) serve(stop, active context.Context, group *kgo.Client) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(active)
	defer cancel()
	defer context.AfterFunc(stop, cancel)()

	t := &term{Planner: p, group: group, requests: make(chan func(context.Context)), done: make(chan struct{})}
	t.checkpoints.Stage = stageName
	defer close(t.done)
	t.showNotPlanning(CatchingUp, "the planner is loading what it has learned")
	p.env.Readiness.Set(stageName, errors.New("catching up"))
	graceful, release := kafka.WithGrace(ctx)
	defer release()
	if err := t.open(ctx, graceful); err != nil {
		return err
	}
	defer t.client.Close()
	p.term.Store(t)
	p.env.Log.Info("this planner is the active one", "mode", p.cfg.Mode)
	state := p.env.Control.State()
	for _, node := range state.Nodes {
		if p.cfg.LossToSurvive(state.Kind()) != solver.NoLoss && node.Capacity.Requests+node.Capacity.CPU == 0 {
			p.env.Log.Warn("--survive does not protect a node with no stated capacity: see `foreshard node set`", "node", node.Name)
		}
	}

	fetched, changed := make(chan kgo.Fetches), make(chan struct{}, 1)
	workers.Go(func() { t.poll(ctx, fetched) })
	workers.Go(func() { t.watchControl(ctx, changed) })
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		t.step(ctx)
		select {
		case <-ctx.Done():
			if active.Err() == nil {
				t.finish(graceful)
			}
			return ctx.Err()
		case fetches := <-fetched:
			if err := t.read(fetches); err != nil {
				return err
			}
		case request := <-t.requests:
			request(ctx)
		case <-changed:
		case <-tick.C:
		}
	}
}

// open restores or primes the core, and starts to read from the stored offsets. Its Kafka client lives until
// graceful ends.
func (t *term) open(ctx, graceful context.Context) error {
	if err := t.restore(ctx); err != nil {
		return err
	}
	cfg, offsets := t.env.Kafka, map[string]map[int32]kgo.Offset{}
	for _, input := range []struct {
		topic     kafka.Topic
		next, end *int64
	}{{kafka.Summaries, &t.summaries, &t.summariesEnd}, {kafka.Samples, &t.samples, &t.samplesEnd}} {
		spans, err := cfg.Spans(ctx, cfg.Topic(input.topic))
		if err != nil {
			return err
		}
		if span := spans[0]; *input.next < span.Start || *input.next > span.End {
			*input.next = span.Start
		}
		*input.end = spans[0].End
		offsets[cfg.Topic(input.topic)] = map[int32]kgo.Offset{0: kgo.NewOffset().At(*input.next)}
	}
	// Moves that the last planner began must be known before anything is planned.
	if _, err := t.env.Control.Sync(ctx); err != nil {
		return err
	}
	var err error
	t.client, err = cfg.Client(kgo.ConsumePartitions(offsets), kgo.KeepControlRecords(), kgo.WithContext(graceful))
	return err
}

func (t *term) poll(ctx context.Context, fetched chan<- kgo.Fetches) {
	for ctx.Err() == nil {
		select {
		case fetched <- t.client.PollFetches(ctx):
		case <-ctx.Done():
		}
	}
}

func (t *term) watchControl(ctx context.Context, changed chan<- struct{}) {
	for state := t.env.Control.State(); ctx.Err() == nil; {
		state = t.env.Control.Wait(ctx, state, time.Minute)
		select {
		case changed <- struct{}{}:
		default:
		}
	}
}

func (t *term) read(fetches kgo.Fetches) error {
	for _, failed := range fetches.Errors() {
		if err := kafka.SettingsError(failed.Err); err != nil {
			return fatalError{err}
		}
		if !errors.Is(failed.Err, context.Canceled) {
			t.warnOnce(fmt.Errorf("reading %s: %w", failed.Topic, failed.Err))
		}
	}
	for record := range fetches.RecordsAll() {
		var handle func(*kgo.Record) error
		switch record.Topic {
		case t.env.Kafka.Topic(kafka.Summaries):
			handle, t.summaries = t.handleSummary, record.Offset+1
		case t.env.Kafka.Topic(kafka.Samples):
			handle, t.samples = t.handleSample, record.Offset+1
		}
		if record.Attrs.IsControl() {
			continue
		}
		if err := handle(record); err != nil {
			t.metrics.badRecords.Inc()
			t.warnOnce(fmt.Errorf("a record of %s is left out: %w", record.Topic, err), "offset", record.Offset)
		}
	}
	return nil
}

// warnOnce logs an error, unless it is the same as the last one.
func (t *term) warnOnce(err error, details ...any) {
	if err.Error() != t.lastWarning {
		t.lastWarning = err.Error()
		t.env.Log.Warn(t.lastWarning, details...)
	}
}

func (t *term) handleSummary(record *kgo.Record) error {
	report, err := summary.DecodeReport(record.Value)
	if err != nil {
		return err
	}
	windows, err := t.assembler.Add(record.Offset, report)
	for _, w := range windows {
		if w.Start.Before(t.core.End()) {
			continue // priming has covered it
		}
		state := t.env.Control.State()
		if t.catchingUp() && slices.ContainsFunc(state.Moves, func(m *control.Move) bool { return m.Active() || m.Since.After(w.Start) }) {
			state = nil // the current placement may not be the one that served that window
		}
		err = errors.Join(err, t.core.Observe(w, state))
		t.addToHeatHistory(w)
		t.needsDecision, t.checkpoints.dirty = true, true
		t.metrics.windows.Inc()
	}
	return err
}

func (t *term) handleSample(record *kgo.Record) error {
	sample, err := sample.Decode(record.Value)
	if err == nil {
		if t.core.Sample(sample) {
			t.needsDecision = true
		}
		if sample.MeasurementGap == "" {
			t.liveness.noteSample(sample.Node)
		}
	}
	return err
}

func (t *term) catchingUp() bool { return t.summaries < t.summariesEnd || t.samples < t.samplesEnd }

// stale reports whether the last window is too old to plan from.
func (t *term) stale() bool {
	end := t.core.End()
	return !end.IsZero() && t.env.Now().Sub(end) > t.cfg.Interval+max(2*t.cfg.Interval, 10*time.Second)
}

// step decides anew if anything has happened that could change the decision.
func (t *term) step(ctx context.Context) {
	state := t.env.Control.State()
	t.noteApproval(state)
	t.summariesOffset.Store(t.summaries)
	silent := t.liveness.silent(state.Nodes)
	t.core.SetSilent(silent)
	if ctx.Err() == nil && !t.catchingUp() {
		t.noteOutcomes(state)
		t.followAuto(ctx, state)
	}
	switch {
	case ctx.Err() != nil:
		return
	case t.catchingUp():
		t.showNotPlanning(CatchingUp, "the planner is catching up with the summaries")
		return
	case t.stale():
		reason := fmt.Sprintf("the last window ended at %s, too long ago to plan from: if no newer one follows, check that the analyzers and ingest are running and keeping up",
			t.core.End().UTC().Format(time.RFC3339))
		t.showHeatHistory()
		t.showNotPlanning(Stale, reason)
	case t.needsDecision || t.decidedState == nil || needsDecisionNow(t.decidedState, state):
		t.decide(ctx, state)
	case t.shown.Load().dropped != t.assembler.Dropped():
		s := *t.shown.Load()
		s.dropped = t.assembler.Dropped()
		t.shown.Store(&s)
	}
	t.showSilent(silent)
	t.env.Readiness.Set(stageName, nil)
	if t.checkpoints.due() && t.env.StorageErr() == nil { // waiting for a full disk would hold up approvals
		t.checkpoint(ctx)
	}
}

// needsDecisionNow reports whether a change to the control state calls for a decision before the next window.
func needsDecisionNow(before, after *control.State) bool {
	same := func(a, b control.Node) bool {
		a.Fence, b.Fence = 0, 0
		return a == b
	}
	return before.Paused != after.Paused || before.Home != after.Home || !slices.EqualFunc(before.Nodes, after.Nodes, same) ||
		len(before.Active()) > 0 && len(after.Active()) == 0
}

func (t *term) decide(ctx context.Context, state *control.State) {
	began := time.Now()
	d := t.decideOnPending(state)
	t.metrics.deciding.Observe(time.Since(began).Seconds())
	t.metrics.decisions.WithLabelValues(string(d.Cause)).Inc()
	t.decidedState, t.needsDecision = state, false
	outlook := t.core.Outlook(d)
	t.showHeat(heatmap.ForecastColumns(t.core.Forecast(d, outlook)))

	if pending := t.pendingPlan(); pending != nil && d.Plan != nil && pending.ID == d.Plan.ID {
		t.proposals[len(t.proposals)-1].Plan = d.Plan
	} else {
		if pending != nil {
			t.closeProposal(Withdrawn, "", "it no longer fits the forecast or the fleet")
		}
		if d.Plan != nil {
			t.propose(d.Plan)
		}
	}
	t.admitAutomatically(ctx, state, d.Cause)
	t.showOutlook(outlook)
}

// finish stores what has been learned since the last checkpoint, as the process stops.
func (t *term) finish(ctx context.Context) {
	if t.checkpoints.dirty {
		t.checkpoint(ctx)
	}
	if err := t.client.Flush(ctx); err != nil {
		t.env.Log.Warn("not every plan could be published", "error", err)
	}
}
