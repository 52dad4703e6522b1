package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
)

const whichFleet = `

With --node flags it takes the placement that a new fleet of those nodes would get. Without,
it asks the planner at --server. Either way it connects to the nodes itself.`

// handOver is how nodes that something else shards become a fleet.
const handOver = "To hand the nodes over to Foreshard, first stop every client, and then run `foreshard adopt` with their --node flags"

func auditCommand() *cobra.Command {
	return scanCommand(&cobra.Command{
		Use:     "audit [--node NAME=HOST:PORT ...]",
		Short:   "Report keys that are not where the placement wants them",
		Long:    "Scans every node for keys that belong on another, and exits with 1 if there are any. It writes nothing." + whichFleet,
		Example: "  foreshard audit --json",
	}, audit)
}

// scanCommand completes a command that goes through the keys of a ring fleet, or of the nodes of a new one.
func scanCommand(cmd *cobra.Command, run func(*remote, operate.Auditor, *control.State) error) *cobra.Command {
	var fleet fleetFlags
	var login redisstore.Config
	cmd.Args = cobra.NoArgs
	newRemote(cmd, func(r *remote, _ []string) error {
		dialer, err := login.Dialer()
		if err = errors.Join(err, fleet.parse()); err != nil {
			return err
		}
		if err := fleet.dialPool(r.Command, dialer); err != nil {
			return err
		}
		auditor := operate.Auditor{Nodes: dialer, State: r.Control, Running: true}
		// An explicit --server wins over nodes that a shared settings file lists for the planner.
		if len(fleet.Nodes) > 0 && !r.Flags().Changed("server") {
			if err := fleet.locate(r.Context(), login); err != nil {
				return err
			}
			draft, err := operate.DraftUnused(r.Context(), dialer, fleet.Fleet())
			if err != nil {
				return err
			}
			auditor.State, auditor.Running = func(context.Context) (*control.State, error) { return draft, nil }, false
		}
		state, err := auditor.State(r.Context())
		switch {
		case err != nil:
			return err
		case state.Kind() == control.Cluster:
			return errors.New("a cluster keeps its keys in place by itself: `redis-cli --cluster check` audits it")
		case state.EventsOnly():
			return errors.New("the fleet's nodes have no addresses, so their keys cannot be read")
		case state.Kind() == control.Watched:
			return errors.New("the fleet's keys are sharded by something else and Foreshard only watches them, so none is misplaced and none may be touched. " + handOver)
		}
		store.UseDatabase(dialer, state.NodeDatabase)
		return run(r, auditor, state)
	})
	fleet.register(cmd.Flags())
	login.Flags(cmd.Flags())
	return cmd
}

func audit(r *remote, auditor operate.Auditor, state *control.State) error {
	var reports []operate.Report
	var failures []error
	for _, node := range state.Nodes {
		fmt.Fprintf(r.ErrOrStderr(), "scanning node %s\n", node.Name)
		report, err := auditor.Check(r.Context(), node)
		reports, failures = append(reports, report), append(failures, err) // a dead node must not keep the others from being looked at
	}
	left, err := printReports(r, reports)
	if err = errors.Join(append(failures, err)...); err != nil || left == 0 {
		return err
	}
	if onlyStaleKeys(state) && !auditor.Running {
		return fmt.Errorf("%d keys are stale: twemproxy does not look for them where they are, and neither will Foreshard. "+
			"`foreshard run --twemproxy` takes the pool over as it is", left)
	}
	if !auditor.Running {
		return fmt.Errorf("%d keys are misplaced for a new fleet of these nodes. The clients that wrote them find them only where they are. %s", left, handOver)
	}
	if err := checkNotAdvising(r, left); err != nil {
		return err
	}
	return fmt.Errorf("%d keys are misplaced, so clients of the proxy do not find them. They may be old copies, or the live data of a client "+
		"that uses the nodes directly: find out what wrote them, and then see `foreshard adopt --help`", left)
}

// onlyStaleKeys reports whether keys are placed as twemproxy places them, so that its clients find no misplaced key either.
func onlyStaleKeys(state *control.State) bool {
	return state.Pool() != nil && len(state.Space().Hashing().Colocate) == 0
}

// checkNotAdvising fails in advise mode, in which the nodes' clients need not follow the placement.
func checkNotAdvising(r *remote, misplaced int64) error {
	var status api.Status
	if err := r.Get(r.Context(), &status, "status"); err != nil || status.Outlook.Mode != planner.Advise {
		return err
	}
	return fmt.Errorf("%d keys are misplaced, but in advise mode they may be the live data of clients that shard them another way, so they are left alone. "+
		"If every client uses Foreshard's proxy or router, run the fleet with --mode approve", misplaced)
}

// printReports returns the number of keys that are still misplaced.
func printReports(r *remote, reports []operate.Report) (left int64, _ error) {
	err := r.print(reports, func(w io.Writer) {
		fmt.Fprintln(w, "NODE\tKEYS\tMISPLACED\tFIXED\t")
		for _, report := range reports {
			fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%s\n", report.Node, report.Keys, report.Misplaced, report.Fixed, strings.Join(report.Examples, " "))
		}
	})
	for _, report := range reports {
		left += report.Left()
		if report.Pinned > 0 {
			fmt.Fprintf(r.ErrOrStderr(), "%d keys on node %s are in use there, and must stay: %s\n", report.Pinned, report.Node, plain(strings.Join(report.PinReasons, "; ")))
		}
	}
	return left, err
}
