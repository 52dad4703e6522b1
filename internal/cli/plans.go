package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
)

func plansCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "plans [ID]",
		Short:   "Show the plan that waits for approval, and the latest others",
		Example: "  foreshard plans\n  foreshard plans p-1a2b3c4d --json > plan.json",
		Args:    cobra.MaximumNArgs(1),
	}, func(r *remote, args []string) error {
		if len(args) == 1 {
			var plan api.Plan
			if err := r.Get(r.Context(), &plan, "plans", args[0]); err != nil {
				return err
			}
			return r.print(plan, func(w io.Writer) { writePlan(w, plan) })
		}
		var plans []api.Plan
		if err := r.Get(r.Context(), &plans, "plans"); err != nil {
			return err
		}
		var status api.Status
		if err := r.Get(r.Context(), &status, "status"); err != nil {
			return err
		}
		return r.print(plans, func(w io.Writer) { writePlans(w, plans, status.Outlook.Mode) })
	}).Command
}

func writePlans(w io.Writer, plans []api.Plan, mode planner.Mode) {
	const shown = 10
	if len(plans) == 0 {
		fmt.Fprintln(w, "No plans. `foreshard status` says why.")
	}
	for i, plan := range plans {
		if i >= shown && plan.Status != api.Running {
			fmt.Fprintf(w, "\n%d more: --json has them all.\n", len(plans)-i)
			return
		}
		if i > 0 {
			fmt.Fprintln(w)
		}
		writePlan(w, plan)
		switch {
		case plan.Status != string(planner.Proposed):
		case mode == planner.Advise:
			fmt.Fprintf(w, "  This is only advice. To export it: foreshard plans %s --json\n", plan.ID)
		default:
			fmt.Fprintf(w, "  To carry it out: foreshard approve %s\n", plan.ID)
		}
	}
}

func approveCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "approve ID",
		Short:   "Carry out a plan that the planner has proposed",
		Example: "  foreshard approve p-1a2b3c4d --wait",
		Args:    cobra.ExactArgs(1),
	}, func(r *remote, args []string) error {
		return r.start(api.Request{}, control.Moved, "", "plans", args[0], "approve")
	}).waitable().Command
}
