package drill

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// promiseTolerance is how far the servers' figure may be from a promise whose range does not hold it.
const promiseTolerance = 0.08

// A Result is how a drill went.
type Result struct {
	Limits, Before, After Figures
	// Plans counts those that were carried out, and Took is the time from the balancer's start until the last had ended.
	Plans int
	Took  time.Duration
	// Promises has, for each of the planner's plans, what it promised beside what the servers showed.
	Promises []string
	// Faults fail the drill whatever its figures. Notes do not.
	Faults, Notes []string
}

// Missed says in what the drill was not met.
func (r Result) Missed() (missed []string) {
	for _, figure := range over(r.Limits, r.After) {
		missed = append(missed, fmt.Sprintf("%s is over its limit", figure))
	}
	return append(missed, r.Faults...)
}

// over returns the figures that are over their limits, or were not measured.
func over(limits, figures Figures) []Figure {
	return slices.DeleteFunc(slices.Clone(figureOrder), func(figure Figure) bool {
		limit, limited := limits[figure]
		value, measured := figures[figure]
		return !limited || measured && value <= limit
	})
}

// judgePlans checks the promises for each plan's own resource, which comes first, and for those with a limit.
func (r *Result) judgePlans(plans []plan, afterPlan map[string]Figures) {
	r.Plans = len(plans)
	if _, limited := r.Limits[Aborted]; !limited && r.After[Aborted] > 0 {
		r.Notes = append(r.Notes, fmt.Sprintf("%g moves were aborted", r.After[Aborted]))
	}
	for i, p := range plans {
		if p.Forecast == nil {
			continue
		}
		fault := func(format string, args ...any) {
			r.Faults = append(r.Faults, fmt.Sprintf("plan %d ", i+1)+fmt.Sprintf(format, args...))
		}
		if len(p.Forecast.Promises) == 0 {
			fault("promised nothing")
		}
		if p.Outcome == nil || p.Outcome.Verdict == "unmeasured" {
			fault("got no measured outcome")
		} else if p.Outcome.Verdict != "kept" {
			r.Notes = append(r.Notes, fmt.Sprintf("the outcome of plan %d is %s", i+1, p.Outcome.Verdict))
		}
		if afterPlan[p.ID] == nil {
			r.Notes = append(r.Notes, fmt.Sprintf("plan %d was followed too soon to be measured", i+1))
		}
		for at, promise := range p.Forecast.Promises {
			got, measured := afterPlan[p.ID][promise.Resource]
			if _, limited := r.Limits[promise.Resource]; !measured || at > 0 && !limited {
				continue
			}
			r.Promises = append(r.Promises, fmt.Sprintf("%s %.2f (%.2f to %.2f), %.2f", promise.Resource, promise.After, promise.Low, promise.High, got))
			if !promise.holds(got) {
				fault("promised %s %.2f and gave %.2f", promise.Resource, promise.After, got)
			}
		}
	}
}

func (p promise) holds(figure float64) bool {
	return math.Abs(figure-p.After) <= promiseTolerance || p.Low <= figure && figure <= p.High
}

// TableHeader begins the Markdown table of which [Result.Row] gives the rows.
const TableHeader = "| Drill | On | Before and after (limit) | Plans | Took | Promised (range), and measured | Verdict |\n|---|---|---|--:|--:|---|---|"

// Row returns the result as a row of a Markdown table.
func (r Result) Row(drill, on string) string {
	var figures []string
	for _, figure := range figureOrder {
		limit, limited := r.Limits[figure]
		if !limited || figure == Lost && r.After[Lost] == 0 {
			continue
		}
		text := string(figure) + " "
		if before, measured := r.Before[figure]; measured {
			text += figure.format(before) + " to "
		}
		figures = append(figures, fmt.Sprintf("%s%s (%g)", text, figure.format(r.After[figure]), limit))
	}
	verdict := "met"
	if missed := r.Missed(); len(missed) > 0 {
		verdict = "**missed**: " + strings.Join(missed, "; ")
	}
	cells := []string{
		drill, on, strings.Join(figures, ", "), fmt.Sprint(r.Plans), fmt.Sprintf("%.0f s", r.Took.Seconds()),
		strings.Join(r.Promises, "; "), strings.Join(append([]string{verdict}, r.Notes...), ". "),
	}
	for i, cell := range cells {
		cells[i] = strings.NewReplacer("|", `\|`, "\n", " ").Replace(cell)
	}
	return "| " + strings.Join(cells, " | ") + " |"
}

func (f Figure) format(value float64) string {
	if slices.Index(figureOrder, f) > slices.Index(figureOrder, Moved) {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.2f", value)
}
