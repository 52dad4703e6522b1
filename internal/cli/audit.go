package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
)

const whichFleet = `

With --node flags it takes the placement that a new fleet of those nodes would get. Without,
it asks the planner at --server. Either way it connects to the nodes itself.`

func auditCommand() *cobra.Command {
	return scanCommand(&cobra.Command{
		Use:     "audit [--node NAME=HOST:PORT ...]",
		Short:   "Report keys that are not where the placement wants them",
		Long:    "Scans every node for keys that belong on another, and exits with 1 if there are any. It writes nothing." + whichFleet,
		Example: "  foreshard audit --json",
	}, false)
}

func adoptCommand() *cobra.Command {
	return scanCommand(&cobra.Command{
		Use:   "adopt [--node NAME=HOST:PORT ...]",
		Short: "Move keys to where the placement wants them, with the old clients stopped",
		Long: `Moves each misplaced key to its owner. It overwrites nothing: where the owner has another value,
both are left and reported. It can be interrupted and run again.

On a running fleet a misplaced key may be an old copy, as after a restart from an old snapshot.
Moving it would bring a deleted key back: --discard deletes such keys instead.` + whichFleet,
		Example: "  foreshard adopt --node a=10.0.0.1:6379 --node b=10.0.0.2:6379",
	}, true)
}

func scanCommand(cmd *cobra.Command, adopt bool) *cobra.Command {
	var fleet fleetFlags
	var login redisstore.Config
	var yes, discard bool
	cmd.Args = cobra.NoArgs
	newRemote(cmd, func(r *remote, _ []string) error {
		dialer, err := login.Dialer()
		if err = errors.Join(err, fleet.parse()); err != nil {
			return err
		}
		auditor := operate.Auditor{Nodes: dialer, State: r.Control, Adopt: adopt, Discard: discard}
		question := "Old copies of deleted keys would come back to life. Type yes if these keys are current, and whatever wrote them is stopped: "
		// An explicit --server wins over nodes that a shared settings file lists for the planner.
		if len(fleet.Nodes) > 0 && !r.Flags().Changed("server") {
			if discard {
				return errors.New("--discard is for a running fleet: give --server in place of --node")
			}
			question = "Clients that use the nodes directly will not find moved keys. Type yes if they are all stopped: "
			draft, err := operate.DraftUnused(r.Context(), dialer, fleet.Nodes, fleet.Slots)
			if err != nil {
				return err
			}
			auditor.State = func(context.Context) (*control.State, error) { return draft, nil }
		}
		state, err := auditor.State(r.Context())
		if err != nil {
			return err
		}
		switch {
		case state.Kind() == control.Cluster:
			return errors.New("a cluster keeps its keys in place by itself: `redis-cli --cluster check` audits it")
		case state.EventsOnly():
			return errors.New("the fleet's nodes have no addresses, so their keys cannot be read")
		}
		if discard {
			question = "Type yes to delete every misplaced key: "
		}
		if adopt && !yes && !confirmed(cmd, question, "yes") {
			return errors.New("not confirmed, so nothing was changed; --yes confirms without asking")
		}
		return scanNodes(r, auditor, state.Nodes)
	})
	fleet.register(cmd.Flags())
	login.Flags(cmd.Flags())
	if adopt {
		cmd.Flags().BoolVar(&yes, "yes", false, "do not ask for confirmation")
		cmd.Flags().BoolVar(&discard, "discard", false, "delete the misplaced keys, because they are stale")
	}
	return cmd
}

func scanNodes(r *remote, auditor operate.Auditor, nodes []control.Node) error {
	var reports []operate.Report
	var left int64
	var failures []error
	for _, node := range nodes {
		fmt.Fprintf(r.ErrOrStderr(), "scanning node %s\n", node.Name)
		report, err := auditor.Check(r.Context(), node)
		failures = append(failures, err) // a dead node must not keep the others from being looked at
		reports, left = append(reports, report), left+report.Left()
	}
	err := r.print(reports, func(w io.Writer) {
		fmt.Fprintln(w, "NODE\tKEYS\tMISPLACED\tFIXED\t")
		for _, report := range reports {
			fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%s\n", report.Node, report.Keys, report.Misplaced, report.Fixed, strings.Join(report.Examples, " "))
		}
	})
	switch err = errors.Join(append(failures, err)...); {
	case err != nil || left == 0:
		return err
	case auditor.Adopt:
		return fmt.Errorf("%d keys were left, because their owner has another value, their slot is moving, or they pass 256 MiB: "+
			"delete the stale one of each pair, and run this again", left)
	}
	return fmt.Errorf("%d keys are misplaced, and clients do not find them: see `foreshard adopt --help`", left)
}
