package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

func statusCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "status",
		Short:   "Show each node's load and forecast, the hot keys, and the moves under way",
		Example: "  foreshard status --server http://planner:7400",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		var status api.Status
		if err := r.Get(r.Context(), &status, "status"); err != nil {
			return err
		}
		return r.print(status, func(w io.Writer) { writeStatus(w, status) })
	}).Command
}

func writeStatus(w io.Writer, status api.Status) {
	outlook := status.Outlook
	fmt.Fprintf(w, "Fleet %s: %d nodes, epoch %d, mode %s", status.Fleet, len(status.Nodes), status.Epoch, outlook.Mode)
	if status.Paused {
		fmt.Fprint(w, ", PAUSED")
	}
	if outlook.Imbalance > 0 {
		fmt.Fprintf(w, "; imbalance %.2f now, %.2f forecast", outlook.Imbalance, outlook.ForecastImbalance)
	}
	if status.Storage != "" {
		fmt.Fprintf(w, "\nDisk: %s", plain(status.Storage))
	}
	fmt.Fprintf(w, "\nPlanner: %s\n", strings.ReplaceAll(plain(outlook.Reason), "; ", ";\n  "))
	if outlook.Proposed != "" {
		fmt.Fprintf(w, "It proposes plan %s, which `foreshard plans` shows.\n", outlook.Proposed)
	}
	if status.Kind == "watched" {
		fmt.Fprintln(w, "These nodes are sharded by something else, so a slot only stands for a group of one node's keys.")
	}
	writeDropped(w, outlook.Dropped)
	writeNodes(w, status)
	writeBlockers(w, outlook.Nodes)
	writeHotSlots(w, status)
	writeHotKeyLines(w, outlook.HotKeys)
	if len(status.Moves) > 0 {
		fmt.Fprint(w, "\nMoves:\n")
		writeMoves(w, status.Moves)
	}
}

func writeNodes(w io.Writer, status api.Status) {
	outlook, identity := status.Outlook, "ADDRESS"
	if status.Kind == "cluster" {
		identity = "ID\tREPLICAS"
	}
	fmt.Fprintf(w, "\nNODE\t%s\tSLOTS\tLOAD/S\tPEAK/S\t\n", identity)
	for _, node := range status.Nodes {
		load, peak, note := "-", "-", ""
		if at := slices.IndexFunc(outlook.Nodes, func(n decide.NodeOutlook) bool { return n.Name == node.Name }); at >= 0 {
			forecast := outlook.Nodes[at]
			load, peak = describeRate(forecast.Load), describeRate(forecast.Peak)
			if !forecast.FullAt.IsZero() {
				note = fmt.Sprintf("out of %s at %s", forecast.FullOf, forecast.FullAt.Format(time.RFC3339))
			}
		}
		if node.Draining {
			note = "draining"
		}
		if slices.Contains(outlook.Silent, node.Name) {
			note = "DOES NOT ANSWER: `foreshard doctor` says why"
		}
		identity = plain(node.Addr)
		if status.Kind == "cluster" {
			identity = fmt.Sprintf("%s\t%d", node.ID, len(node.Replicas))
		}
		fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%s\t%s\n", node.Name, identity, node.Slots, load, peak, note)
	}
}

// writeBlockers says why the planner gives a node no slots, and which slots are pinned.
func writeBlockers(w io.Writer, nodes []decide.NodeOutlook) {
	const rangesShown = 5
	heading := "\nThe planner holds slots back:\n"
	written := map[string]bool{} // what is wrong with a source is filed under each of its targets
	write := func(text, remedy string) {
		if written[text] {
			return
		}
		written[text] = true
		fmt.Fprintf(w, "%s  Node %s\n    → %s\n", heading, plain(text), plain(remedy))
		heading = ""
	}
	for _, node := range nodes {
		for _, blocker := range node.Blockers {
			write(blocker.Text, blocker.Remedy)
		}
		for _, pin := range node.Pins {
			slots := pin.Slots[:min(len(pin.Slots), rangesShown)].String()
			if len(pin.Slots) > rangesShown {
				slots += ",…"
			}
			write(fmt.Sprintf("%s has %d pinned slots (%s)", node.Name, pin.Slots.Len(), slots), pin.Reason)
		}
	}
}

// hottestShown is how many slots and keys a status lists.
const hottestShown = 5

func writeHotSlots(w io.Writer, status api.Status) {
	slots := status.Outlook.HotSlots
	if len(slots) == 0 || status.Kind != "cluster" {
		return
	}
	fmt.Fprint(w, "\nHOT SLOT\tNODE\tLOAD/S\tKEYS\tBYTES\n")
	for _, slot := range slots[:min(len(slots), hottestShown)] {
		fmt.Fprintf(w, "%d\t%s\t%s\t%d\t%d\n", slot.Slot, slot.Node, describeRate(slot.Load), slot.Keys, slot.Bytes)
	}
}

func writeHotKeyLines(w io.Writer, keys []fleetview.HotKey) {
	if len(keys) > 0 {
		fmt.Fprintln(w)
		writeHotKeys(w, keys[:min(len(keys), hottestShown)])
	}
}
