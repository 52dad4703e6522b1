package cli

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
)

func plansCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:   "plans [ID]",
		Short: "Show the plan that waits for approval, and the latest others",
		Long: `Shows the plan that waits for approval, and the latest others, each with its promise and with what
the nodes' own counters showed afterwards. With an id, it shows that plan with all of its moves.`,
		Example: "  foreshard plans\n  foreshard plans p-1a2b3c4d --json > plan.json",
		Args:    cobra.MaximumNArgs(1),
	}, func(r *remote, args []string) error {
		if len(args) == 1 {
			var plan api.Plan
			if err := r.Get(r.Context(), &plan, "plans", args[0]); err != nil {
				return err
			}
			return r.print(plan, func(w io.Writer) { writePlan(w, plan, true) })
		}
		var plans []api.Plan
		if err := r.Get(r.Context(), &plans, "plans"); err != nil {
			return err
		}
		var status api.Status
		if err := r.Get(r.Context(), &status, "status"); err != nil {
			return err
		}
		return r.print(plans, func(w io.Writer) { writePlans(w, plans, status.Outlook, r.details) })
	}).detailed().Command
}

// writePlans gives the open plans and the latest finished one in full, and a few lines to each of the others.
func writePlans(w io.Writer, plans []api.Plan, outlook fleetview.Outlook, details bool) {
	const shown = 10
	if len(plans) == 0 {
		fmt.Fprintln(w, "No plans. `foreshard status` says why.")
	}
	latest := slices.IndexFunc(plans, func(p api.Plan) bool { return p.Status == api.Done })
	for i, plan := range plans {
		if i >= shown && plan.Status != api.Running && !details {
			fmt.Fprintf(w, "\n%d more: --details shows them all.\n", len(plans)-i)
			return
		}
		if i > 0 {
			fmt.Fprintln(w)
		}
		switch {
		case plan.Status == string(planner.Proposed):
			writePlan(w, plan, details)
			writeNextStep(w, plan.ID, outlook)
		case details || plan.Status == api.Running || i == latest:
			writePlan(w, plan, details)
		default:
			writeEarlierPlan(w, plan)
		}
	}
}

func writeNextStep(w io.Writer, id string, outlook fleetview.Outlook) {
	switch {
	case outlook.Mode == planner.Advise:
		fmt.Fprintf(w, "  This is only advice. To export it: foreshard plans %s --json\n", id)
		return
	case outlook.AutoStopped != "":
		fmt.Fprintf(w, "  It waits because auto mode has stopped: %s.\n", plain(outlook.AutoStopped))
	case outlook.Mode == planner.Auto && !outlook.NextMoveWindow.IsZero():
		fmt.Fprintf(w, "  It waits for the move window, which opens on %s.\n", plantext.Time(outlook.NextMoveWindow))
	}
	fmt.Fprintf(w, "  To carry it out: foreshard approve %s\n", id)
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
