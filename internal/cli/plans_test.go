package cli

import (
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

// largePlan returns a plan of 80 moves among 24 nodes.
func largePlan(status string) api.Plan {
	plan := api.Plan{ID: "p-1", Status: status, Reason: "node n0 is busy", Forecast: &api.Forecast{
		Resource: resource.CPU, Keys: 1234567, Bytes: 3 << 30, Seconds: 400, EvictedBytes: 20 << 20,
		Before: decide.Expectation{Ranges: 24}, After: decide.Expectation{Ranges: 104},
		Promises: []decide.Promise{{Resource: resource.CPU, Before: 2.13, After: 1.04, Low: 1, High: 1.1}, {Resource: resource.Memory, Before: 1.02, After: 1.07, Low: 1.05, High: 1.09}},
	}}
	for i := range 80 {
		first := ring.Slot(100 * i)
		move := api.Move{Transfer: control.Transfer{From: fmt.Sprint("n", i%4), To: fmt.Sprint("n", 4+i/4), Slots: ring.Ranges{{First: first, Last: first + 49}}}}
		switch status {
		case api.Running:
			move.ID, move.Phase = fmt.Sprint("p-1.", i+1), control.Planned
		case api.Done:
			move.ID, move.Phase, move.Outcome, move.Keys = fmt.Sprint("p-1.", i+1), control.Done, control.Moved, 100
		}
		plan.Moves = append(plan.Moves, move)
	}
	return plan
}

func printPlans(t *testing.T, details bool, plans ...api.Plan) printed {
	t.Helper()
	return printOf(t, func(w io.Writer) { writePlans(w, plans, fleetview.Outlook{}, details) })
}

func TestALargePlanIsSummarised(t *testing.T) {
	plan := largePlan("proposed")
	printPlans(t, false, plan).fits(12).says(
		"for CPU: 4,000 slots in 80 moves, with about 1,234,567 keys (3 GiB), in about 7 min", "evict about 20 MiB", "slot map 24 → 104",
		"CPU 2.13 1.04 (1.00 to 1.10)", "from n0, n1 and 2 more nodes", "foreshard plans p-1", "foreshard approve p-1",
	).omits("MEASURED", "outcome")
	printPlans(t, true, plan).says("n3 → n23 slots 7900-7949")
}

func TestEveryFinishedPlanShowsItsOutcomeBesideItsPromise(t *testing.T) {
	latest, earlier := largePlan(api.Done), largePlan(api.Done)
	printPlans(t, false, latest).says("not measured yet", "80 moves: 80 moved; 8,000 keys copied")

	latest.Outcome = &decide.Outcome{Verdict: decide.Kept, Summary: "it fell", Resources: []decide.Measured{{Resource: resource.CPU, After: 1.06}}}
	earlier.Outcome = &decide.Outcome{Verdict: decide.Failed, Resources: []decide.Measured{{Resource: resource.CPU, After: 1.9}}}
	for i := 10; i < 80; i++ {
		earlier.Moves[i].Outcome, earlier.Moves[i].Reason = control.Aborted, "the target is full"
	}
	printPlans(t, false, latest, earlier).fits(18).says(
		"CPU 2.13 1.04 (1.00 to 1.10) 1.06\nmemory 1.02 1.07 (1.05 to 1.09) -", "kept its promise",
		"2.13 before, 1.04 (1.00 to 1.10) promised, 1.90 measured", "did not finish", "70 aborted, 10 moved", "aborted: the target is full",
	)
	printOf(t, func(w io.Writer) { fmt.Fprint(w, failureOf(earlier, control.Moved)) }).fits(4).says("move p-1.11: aborted", "67 more")
}

func TestWaitingForALargePlanPrintsAFewLines(t *testing.T) {
	moves, now := largePlan(api.Running).Moves, time.Now()
	printOf(t, func(w io.Writer) {
		progress := newProgressWriter(w, false)
		for i := range moves {
			for step := range 5 {
				moves[i].Phase, moves[i].Scanned = control.Copying, float64(step)/5
				moves[i].Trouble = "the cluster is settling"
				if i >= 40 {
					moves[i].Trouble, now = fmt.Sprintf("replica r%d:6379 lags", i), now.Add(3*time.Second)
				}
				progress.write(moves, now)
			}
			moves[i].Phase, moves[i].Outcome, moves[i].Trouble = control.Done, control.Moved, ""
		}
	}).fits(20).omits("settling", "r41").says("50% 80 moves: 1 copying, 40 moved, 39 waiting", "p-1.41 n0 → n14 copying, 80% done: replica r40:6379 lags")
}
