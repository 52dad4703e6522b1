package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

// planTracker follows the plans and their moves, whoever approved them.
type planTracker struct {
	moves map[string]*trackedMove
	// firstPlan is the id of the first plan, the only one whose moves are printed one by one.
	firstPlan string
	// overloadForecast is when a plan was first approved against an overload.
	overloadForecast time.Time
	// clockHeld is whether the clock was ever held for a move.
	clockHeld bool
}

type trackedMove struct {
	began           time.Time // on the demo's clock
	switched, ended bool
}

// approve approves the newest proposal, as an operator would. With onlyIfUrgent, it must prevent an imminent
// overload.
func (s *demoRun) approve(ctx context.Context, onlyIfUrgent bool) error {
	const urgent = 2 * hoursBeforeFirstPlan * time.Hour
	p := s.pipeline
	proposals := p.Planner.Proposals()
	if len(proposals) == 0 || proposals[0].Status != planner.Proposed || p.state().Paused {
		return nil
	}
	plan := proposals[0].Plan
	imminent := func(peak decide.Peak) bool { return s.forecastLoad(peak) > 1 && peak.Time.Sub(p.now()) <= urgent }
	if onlyIfUrgent && !slices.ContainsFunc(plan.Before.Peaks, imminent) {
		return nil
	}
	// The planner may have withdrawn the plan a moment ago. If it has another, the next hour will show it.
	if err := p.Planner.Approve(ctx, plan.ID, origin); errors.Is(err, planner.ErrNoProposal) || control.Refused(err) {
		return nil
	} else if err != nil {
		return fmt.Errorf("approving plan %s: %w", plan.ID, err)
	}
	peak := s.forecastLoad(highest(plan.Before))
	if peak > 1 && s.plans.overloadForecast.IsZero() {
		s.plans.overloadForecast = p.now().Add(tick)
	}
	s.result.Plans++
	if s.result.Plans == 1 {
		s.plans.firstPlan, s.result.ForecastPeak = plan.ID, peak
		s.printFirstPlan(plan)
	} else {
		s.printLaterPlan(plan)
	}
	return nil
}

func highest(e decide.Expectation) decide.Peak {
	return slices.MaxFunc(e.Peaks, func(a, b decide.Peak) int { return cmp.Compare(a.Load, b.Load) })
}

// forecastLoad returns a peak as a part of the capacity.
func (s *demoRun) forecastLoad(peak decide.Peak) float64 {
	return peak.Load * time.Hour.Seconds() / float64(s.result.Capacity)
}

// followMoves counts and prints what the moves have done since the last call, and returns the state that it saw.
func (s *demoRun) followMoves() *control.State {
	state := s.pipeline.state()
	if s.plans.moves == nil {
		s.plans.moves = map[string]*trackedMove{}
	}
	for _, m := range state.Moves {
		known := s.plans.moves[m.ID]
		if known == nil {
			known = &trackedMove{began: s.pipeline.now()}
			s.plans.moves[m.ID] = known
		}
		if m.Switches > 0 && !known.switched {
			known.switched = true
			if m.Plan == s.plans.firstPlan {
				s.printSwitch(m)
			}
		}
		if m.Outcome == "" || known.ended {
			continue
		}
		known.ended = true
		if m.Outcome == control.Moved {
			s.result.Moves++
			s.result.SlotsMoved += m.Slots.Len()
		} else {
			s.result.MovesGivenUp++
			s.printAborted(m)
		}
	}
	return state
}

func (s *demoRun) printFirstPlan(plan *decide.Plan) {
	worst := highest(plan.Before)
	verdict := "No overload is forecast, but the load could be spread better."
	if s.forecastLoad(worst) > 1 {
		verdict = fmt.Sprintf("OVERLOAD AHEAD: node %s at %s of its capacity at %s, in %s.",
			worst.Node, percent(s.forecastLoad(worst)), worst.Time.UTC().Format(timeOfDayLayout),
			plural(int(worst.Time.Sub(s.pipeline.now()).Round(time.Hour).Hours()), "hour"))
	}
	s.printer.blankLine()
	s.printer.note("Forecast", "%s", verdict)
	s.printer.line("%s", s.peaksRow("", nil))
	s.printer.line("%s", s.peaksRow("peak as placed", &plan.Before))
	s.printer.line("%s", s.peaksRow("peak with plan", &plan.After))
	s.printer.blankLine()
	s.printer.note("Plan", "%s takes %s to other nodes in %s. The demo approves it, as you would with `foreshard approve`. "+
		"Each move copies its keys, mirrors new writes, compares checksums and switches, while the traffic goes on.",
		plan.ID, plural(plan.Slots(), "slot"), plural(len(plan.Moves), "move"))
	for _, unfixed := range plan.Unfixed {
		s.printer.note("Not fixed", "%s.", unfixed)
	}
	s.printer.blankLine()
	s.printColumnHeads()
}

// peaksRow lists each node's forecast peak, or without a forecast the nodes' names.
func (s *demoRun) peaksRow(label string, e *decide.Expectation) string {
	row := fmt.Sprintf("%*s%-14s", noteIndent, "", label)
	for _, name := range nodeNames {
		cell := "node " + name
		if e != nil {
			at := slices.IndexFunc(e.Peaks, func(p decide.Peak) bool { return p.Node == name })
			cell = "-"
			if at >= 0 {
				cell = percent(s.forecastLoad(e.Peaks[at]))
			}
		}
		row += fmt.Sprintf("%9s", cell)
	}
	return row
}

func (s *demoRun) printLaterPlan(plan *decide.Plan) {
	s.printer.tableNote("next plan, for %s: forecast peak %s → %s, imbalance %.2f → %.2f", plural(plan.Slots(), "slot"),
		percent(s.forecastLoad(highest(plan.Before))), percent(s.forecastLoad(highest(plan.After))), plan.Before.Imbalance, plan.After.Imbalance)
}

func (s *demoRun) printSwitch(m *control.Move) {
	s.printer.tableNote("moved %s → %s at %s: %s, %s copied", m.From, m.To, s.pipeline.now().Format(timeOfDayLayout),
		plural(m.Slots.Len(), "slot"), plural(int(m.Progress.Keys), "key"))
}

func (s *demoRun) printAborted(m *control.Move) {
	s.printer.tableNote("move %s → %s was %s: %s", m.From, m.To, m.Outcome, cmp.Or(m.Reason, "an operator asked for it"))
}
