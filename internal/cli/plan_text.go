package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

func writePlan(w io.Writer, plan api.Plan, details bool) {
	writePlanHeading(w, plan)
	listed := details || len(plan.Moves) <= movesListed
	if f := plan.Forecast; f != nil {
		writeCost(w, plan)
		writeForecast(w, f)
		writePromises(w, plan)
		for _, unfixed := range f.Unfixed {
			fmt.Fprintf(w, "  not fixed: %s\n", plain(unfixed))
		}
	} else if len(plan.Moves) > 1 {
		fmt.Fprintf(w, "  %s\n", sizeOf(plan))
	}
	if listed {
		if plan.Forecast != nil {
			fmt.Fprintln(w, "  moves:") // this also keeps their columns apart from the promises'
		}
		writeMoveRows(w, plan.Moves)
		return
	}
	writeMoveSummary(w, plan.Moves)
	fmt.Fprintf(w, "  To list the moves: foreshard plans %s\n", plan.ID)
}

// writeEarlierPlan writes what became of a plan that is over.
func writeEarlierPlan(w io.Writer, plan api.Plan) {
	writePlanHeading(w, plan)
	if plan.Status != api.Done {
		return
	}
	fmt.Fprintf(w, "  %s: %s\n", plantext.Time(plan.Time), sizeOf(plan))
	if f := plan.Forecast; f != nil && len(f.Promises) > 0 {
		fmt.Fprintf(w, "  %s\n", plantext.Promise(f.Promises[0], plan.Outcome))
	}
	if plan.Outcome != nil {
		fmt.Fprintf(w, "  outcome: it %s\n", plantext.Verdict(plan.Outcome.Verdict))
	}
	if slices.ContainsFunc(plan.Moves, func(m api.Move) bool { return m.Outcome != control.Moved }) {
		writeMoveSummary(w, plan.Moves)
	}
}

func writePlanHeading(w io.Writer, plan api.Plan) {
	fmt.Fprintf(w, "%s (%s): %s\n", plan.ID, describeStatus(plan), plain(plan.Reason))
	if plan.Note != "" {
		fmt.Fprintf(w, "  withdrawn because %s\n", plain(plan.Note))
	}
}

// sizeOf gives the planner's estimates only until the plan is over.
func sizeOf(plan api.Plan) plantext.Size {
	size := plantext.Size{Moves: len(plan.Moves)}
	for _, move := range plan.Moves {
		size.Slots += move.Slots.Len()
	}
	if f := plan.Forecast; f != nil && plan.Status != api.Done {
		size.Keys, size.Bytes, size.Seconds = f.Keys, f.Bytes, f.Seconds
	}
	return size
}

func writeCost(w io.Writer, plan api.Plan) {
	f, purpose := plan.Forecast, ""
	if f.Resource != "" {
		purpose = "for " + f.Resource.Title() + ": "
	}
	fmt.Fprintf(w, "  %s%s\n", purpose, sizeOf(plan))
	if f.EvictedBytes > 0 {
		fmt.Fprintf(w, "  the targets are full, and evict about %s to make room\n", resource.Bytes(float64(f.EvictedBytes)))
	}
	if f.After.Ranges > 0 {
		fmt.Fprintf(w, "  ranges in the slot map %d → %d\n", f.Before.Ranges, f.After.Ranges)
	}
}

// writePromises puts each promise beside what was measured.
func writePromises(w io.Writer, plan api.Plan) {
	for i, promise := range plan.Forecast.Promises {
		if i == 0 {
			heading := []string{"  IMBALANCE OF", "BEFORE", "PROMISED", "MEASURED"}
			if plan.Outcome == nil || len(plan.Outcome.Resources) == 0 {
				heading = heading[:3]
			}
			fmt.Fprintln(w, strings.Join(heading, "\t"))
		}
		measured, found := plantext.Measured(plan.Outcome, promise.Resource)
		fmt.Fprintf(w, "  %s\t%.2f\t%s", promise.Resource.Title(), cmp.Or(measured.Before, promise.Before), plantext.Promised(promise))
		if found {
			fmt.Fprintf(w, "\t%.2f", measured.After)
		} else if plan.Outcome != nil && len(plan.Outcome.Resources) > 0 {
			fmt.Fprint(w, "\t-")
		}
		fmt.Fprintln(w)
	}
	switch {
	case plan.Outcome != nil && plantext.HasFigures(plan.Outcome):
		fmt.Fprintf(w, "  outcome: it %s\n", plantext.Verdict(plan.Outcome.Verdict))
	case plan.Outcome != nil:
		fmt.Fprintf(w, "  outcome: it %s: %s\n", plantext.Verdict(plan.Outcome.Verdict), plain(plan.Outcome.Summary))
	case plan.Status == api.Done && len(plan.Forecast.Promises) > 0:
		fmt.Fprintln(w, "  outcome: not measured yet; `foreshard plans` shows it after a few windows")
	}
}

// writeForecast says what the plan does to requests over the horizon.
func writeForecast(w io.Writer, f *api.Forecast) {
	if f.Before.Imbalance > 0 {
		fmt.Fprintf(w, "  forecast imbalance of requests %.2f → %.2f", f.Before.Imbalance, f.After.Imbalance)
		if f.Before.Fanout > 0 {
			fmt.Fprintf(w, ", nodes per request %.2f → %.2f", f.Before.Fanout, f.After.Fanout)
		}
		fmt.Fprintln(w)
		writePeak(w, f)
	}
}

// writePeak shows the node that a plan relieves of the most requests.
func writePeak(w io.Writer, f *api.Forecast) {
	before, after := f.Before.Peaks, f.After.Peaks
	most, relief := 0, 0.0
	for n := range min(len(before), len(after)) {
		if before[n].Load-after[n].Load > relief {
			most, relief = n, before[n].Load-after[n].Load
		}
	}
	if relief > 0 {
		fmt.Fprintf(w, "  peak of node %s %s → %s accesses/s\n", before[most].Node, describeRate(before[most].Load), describeRate(after[most].Load))
	}
}
