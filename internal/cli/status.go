package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/planner"
)

func statusCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:   "status",
		Short: "Show each node's load and forecast, the hot keys, and the moves under way",
		Args:  cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		var status api.Status
		if err := r.Get(r.Context(), &status, "status"); err != nil {
			return err
		}
		return r.print(status, func(w io.Writer) { writeStatus(w, status) })
	}).Command
}

func writeStatus(w io.Writer, status api.Status) {
	const hotKeysShown = 5
	outlook := status.Outlook
	fmt.Fprintf(w, "Fleet %s: %d nodes, epoch %d, mode %s", status.Fleet, len(status.Nodes), status.Epoch, outlook.Mode)
	if status.Paused {
		fmt.Fprint(w, ", PAUSED")
	}
	if outlook.Imbalance > 0 {
		fmt.Fprintf(w, "; imbalance %.2f now, %.2f forecast", outlook.Imbalance, outlook.ForecastImbalance)
	}
	fmt.Fprintf(w, "\nPlanner: %s\n\nNODE\tADDRESS\tSLOTS\tLOAD/S\tPEAK/S\t\n", strings.ReplaceAll(plain(outlook.Reason), "; ", ";\n  "))
	for _, node := range status.Nodes {
		load, peak, note := "-", "-", ""
		if at := slices.IndexFunc(outlook.Nodes, func(n planner.NodeOutlook) bool { return n.Name == node.Name }); at >= 0 {
			seen := outlook.Nodes[at]
			load, peak = describeRate(seen.Load), describeRate(seen.Peak)
			if !seen.FullAt.IsZero() {
				note = fmt.Sprintf("out of %s at %s", seen.FullOf, seen.FullAt.Format(time.RFC3339))
			}
		}
		if node.Draining {
			note = "draining"
		}
		fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%s\t%s\n", node.Name, plain(node.Addr), node.Slots, load, peak, note)
	}
	if len(outlook.HotKeys) > 0 {
		fmt.Fprint(w, "\nHOT KEY\tNODE\tREADS/S\tWRITES/S\n")
	}
	for _, key := range outlook.HotKeys[:min(len(outlook.HotKeys), hotKeysShown)] {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", plain(key.Key), key.Node, describeRate(key.Reads), describeRate(key.Writes))
	}
	if len(status.Moves) > 0 {
		fmt.Fprint(w, "\nMoves:\n")
		writeMoves(w, status.Moves)
	}
}
