package webhook

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// A notice is one message. A plan has at most one of each event.
type notice struct {
	event, plan string
	// time is when the event happened, or the present for one that lasts.
	time time.Time
	// lines has only text that came through the fleet's topics, where key names are redacted if the fleet does that.
	lines func() []string
}

func (n notice) key() string { return n.event + " " + n.plan }

// noticesOf returns all that there is to tell of the plans that are still known, in the order in which it happened.
func noticesOf(view View, state *control.State, now time.Time) (notices []notice) {
	for _, plan := range state.Plans {
		failures := failuresOf(state, plan)
		at := slices.IndexFunc(view.Proposals, func(p Proposal) bool { return p.ID == plan.ID })
		if at < 0 { // an operator's own
			notices = append(notices, failures...)
			continue
		}
		p := view.Proposals[at]
		notices = append(notices,
			notice{"proposed", p.ID, plan.Time, func() []string { return proposed(p) }},
			notice{"started", p.ID, plan.Time, func() []string { return started(p, plan.Origin, state.Paused) }})
		notices = append(notices, failures...)
		if p.Outcome != nil {
			notices = append(notices, notice{"outcome", p.ID, p.Outcome.Time, func() []string { return outcome(p) }})
		}
	}
	if view.AutoStopped != "" {
		notices = append(notices, notice{"auto-stopped", lastWorse(view.Proposals), now, func() []string {
			return []string{"auto mode has stopped, and plans now wait for approval.", "Why: " + view.AutoStopped + ".", plantext.RestartAuto}
		}})
	}
	for _, p := range view.Proposals {
		if p.Waiting {
			notices = append(notices, notice{"proposed", p.ID, now, func() []string { return append(proposed(p), nextStep(view, p.ID)...) }})
		}
	}
	return notices
}

// lastWorse returns the plan that stopped auto mode.
func lastWorse(proposals []Proposal) (id string) {
	for _, p := range proposals {
		if p.Outcome != nil && p.Outcome.Verdict == decide.Worse {
			id = p.ID
		}
	}
	return id
}

func sizeOf(p Proposal) plantext.Size {
	return plantext.Size{Slots: p.Slots(), Moves: len(p.Moves), Keys: p.Keys, Bytes: p.Bytes, Seconds: p.Seconds}
}

func proposed(p Proposal) []string {
	const unfixedShown = 2
	lines := []string{fmt.Sprintf("plan %s is proposed.", p.ID), "Why: " + p.Reason + ".", fmt.Sprintf("It moves %s.", sizeOf(p))}
	if len(p.Promises) > 0 {
		promise := p.Promises[0]
		lines = append(lines, fmt.Sprintf("It promises to take the imbalance of %s from %.2f to %s.", promise.Resource.Title(), promise.Before, plantext.Promised(promise)))
	}
	if p.EvictedBytes > 0 {
		lines = append(lines, "The targets will evict about "+resource.Bytes(float64(p.EvictedBytes))+" to make room.")
	}
	for _, unfixed := range p.Unfixed[:min(len(p.Unfixed), unfixedShown)] {
		lines = append(lines, "Not fixed: "+unfixed+".")
	}
	return lines
}

func nextStep(view View, id string) []string {
	switch {
	case view.Advising:
		return []string{"This is only advice. To export it: foreshard plans " + id + " --json"}
	case !view.Auto || view.AutoStopped != "":
		return []string{"To carry it out: foreshard approve " + id}
	case !view.NextMoveWindow.IsZero():
		return []string{"It waits for the move window, which opens on " + plantext.Time(view.NextMoveWindow) + ". To carry it out now: foreshard approve " + id}
	}
	return nil
}

func started(p Proposal, origin string, paused bool) []string {
	what := "has started"
	if paused {
		what = "will start when moves are resumed"
	}
	return []string{
		fmt.Sprintf("plan %s %s, approved by %s.", p.ID, what, cmp.Or(origin, "an operator")),
		fmt.Sprintf("It moves %s. To stop it: foreshard cancel %s", sizeOf(p), p.ID),
	}
}

func outcome(p Proposal) []string {
	lines := []string{fmt.Sprintf("plan %s %s.", p.ID, plantext.Verdict(p.Outcome.Verdict))}
	if !plantext.HasFigures(p.Outcome) {
		return append(lines, "Why: "+p.Outcome.Summary+".")
	}
	for _, promise := range p.Promises {
		lines = append(lines, "• "+plantext.Promise(promise, p.Outcome))
	}
	return lines
}

// failuresOf returns a notice for the plan's moves that failed and one for its rollbacks that did, if there are any.
func failuresOf(state *control.State, plan control.Plan) (notices []notice) {
	const listed = 3
	moves := state.MovesWhere(func(m *control.Move) bool { return m.Plan == plan.ID })
	for _, kind := range []struct {
		event, what string
		rollback    bool
	}{{"failed", "failed", false}, {"rollback-failed", "could not be rolled back", true}} {
		failed := slices.DeleteFunc(slices.Clone(moves), func(m *control.Move) bool { return !m.Failed() || m.RollbackFailed != kind.rollback })
		if len(failed) == 0 {
			continue
		}
		notices = append(notices, notice{kind.event, plan.ID, failed[0].Since, func() []string {
			lines := []string{fmt.Sprintf("%d of the %s of plan %s %s.", len(failed), plantext.Count(len(moves), "move"), plan.ID, kind.what)}
			if len(moves) == 1 {
				lines[0] = fmt.Sprintf("plan %s %s.", plan.ID, kind.what)
			}
			for _, m := range failed[:min(len(failed), listed)] {
				lines = append(lines, fmt.Sprintf("• %s from %s to %s: %s", plantext.Count(m.Slots.Len(), "slot"), m.From, m.To, m.Reason))
			}
			return append(lines, "For every move: foreshard plans "+plan.ID)
		}})
	}
	return notices
}
