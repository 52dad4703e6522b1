package planner

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

// worsePlansToStop is how many plans in a row may make things worse before auto mode waits for an operator.
const worsePlansToStop = 2

// admitAutomatically carries out the pending plan, if auto mode may do that now.
func (t *term) admitAutomatically(ctx context.Context, state *control.State, cause decide.Cause) {
	plan := t.pendingPlan()
	if t.cfg.Mode != Auto || plan == nil || state.Paused || state.Home || cause == decide.InFlight || cause == decide.Measuring {
		return
	}
	// A move window is chosen because there is little traffic then, or none.
	if cause == decide.NoLoad && t.cfg.MoveWindow.Always() {
		return
	}
	if t.autoStopped(state) != "" && plan.Cause != decide.Draining || !t.core.NextMoveWindow(t.env.Now(), plan).IsZero() {
		return
	}
	if err := t.confirmActive(ctx); err != nil {
		t.warnOnce(err)
	} else if err := t.admit(ctx, stageName); err != nil {
		t.warnOnce(err)
	}
}

// decideOnPending decides with the pending plan, which keeps its id for an operator to approve. As a move window
// opens, the best plan counts for more than that.
func (t *term) decideOnPending(state *control.State) decide.Decision {
	pending := t.pendingPlan()
	if pending != nil && t.cfg.Mode == Auto && !t.cfg.MoveWindow.Always() && t.autoStopped(state) == "" && t.core.NextMoveWindow(t.env.Now(), pending).IsZero() {
		if fresh := t.core.Decide(state, nil); fresh.Plan != nil {
			return fresh
		}
	}
	return t.core.Decide(state, pending)
}

// autoStopped says why auto mode has stopped, or is empty. An operator starts it again by approving a plan, or with resume.
func (t *term) autoStopped(state *control.State) string {
	if t.cfg.Mode != Auto || t.worse.Plans < worsePlansToStop {
		return ""
	}
	if slices.ContainsFunc(state.Actions, func(a control.Action) bool {
		return a.Time.After(t.worse.Since) && (a.Action == string(control.KindResume) || a.Action == "approve" && a.Origin != stageName)
	}) {
		t.worse, t.checkpoints.dirty = worsePlans{}, true
		return ""
	}
	return fmt.Sprintf("%d plans in a row made things worse, so plans now wait for approval; after the last, %s",
		t.worse.Plans, t.worse.Last)
}

// worsePlans counts the latest plans in a row that made things worse.
type worsePlans struct {
	Plans int       `json:"plans"`
	Last  string    `json:"last"`
	Since time.Time `json:"since"`
}

// noteOutcomes publishes the outcomes that have been measured since the last call.
func (t *term) noteOutcomes(state *control.State) {
	outcomes := t.core.Outcomes(state)
	for at := range t.proposals {
		o := outcomes[t.proposals[at].ID]
		if o == nil || t.proposals[at].Status != Approved {
			continue
		}
		switch o.Verdict {
		case decide.Worse:
			t.worse = worsePlans{t.worse.Plans + 1, o.Summary, t.env.Now().UTC()}
		case decide.Kept, decide.Missed:
			t.worse = worsePlans{}
		}
		t.proposals[at].Outcome = o
		t.publishAt(at)
		t.checkpoints.hurry()
	}
	t.needsDecision = t.needsDecision || len(outcomes) > 0
}

// followAuto shows whether auto mode may move slots now, and asks for a decision when that changes. Outside the move
// window, it cancels the automatic moves that can stop without losing their work.
func (t *term) followAuto(ctx context.Context, state *control.State) {
	if t.cfg.Mode != Auto {
		return
	}
	stopped, next := t.autoStopped(state), t.core.NextMoveWindow(t.env.Now(), t.pendingPlan())
	if s := *t.shown.Load(); s.autoStopped != stopped || !s.nextMoveWindow.Equal(next) {
		if stopped != "" && s.autoStopped == "" {
			t.env.Log.Error("auto mode has stopped", "reason", stopped)
		}
		s.autoStopped, s.nextMoveWindow, t.needsDecision = stopped, next, true
		t.shown.Store(&s)
	}
	if t.core.NextMoveWindow(t.env.Now(), nil).IsZero() {
		return
	}
	for _, m := range state.Active() {
		automatic := slices.ContainsFunc(state.Plans, func(p control.Plan) bool { return p.ID == m.Plan && p.Origin == stageName })
		if !automatic || !m.Transferring() || m.RollingBack() || m.Phase != control.Planned && state.Kind() != control.Cluster {
			continue
		}
		bounded, cancel := context.WithTimeout(ctx, 2*brokerTimeout)
		_, err := t.env.Control.Append(bounded, m.Cancel("the move window"))
		cancel()
		if err != nil && !control.Refused(err) {
			t.warnOnce(fmt.Errorf("cancelling move %s at the end of the move window: %w", m.ID, err))
			return
		}
	}
}
