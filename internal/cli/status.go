package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

func statusCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:     "status",
		Short:   "Show each node's use and forecast, the fleet's capacity, the hot keys, and the moves under way",
		Example: "  foreshard status --server http://planner:7400",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		var status api.Status
		if err := r.Get(r.Context(), &status, "status"); err != nil {
			return err
		}
		if r.details {
			return r.print(status, func(w io.Writer) { writeFleet(w, status, true) })
		}
		return r.print(status, func(w io.Writer) { writeStatus(w, status) })
	}).detailed().Command
}

func writeStatus(w io.Writer, status api.Status) { writeFleet(w, status, false) }

// writeFleet summarises long lists, unless details is set.
func writeFleet(w io.Writer, status api.Status, details bool) {
	outlook := status.Outlook
	writeFleetLine(w, status)
	if status.Storage != "" {
		fmt.Fprintf(w, "Disk: %s\n", plain(status.Storage))
	}
	fmt.Fprintf(w, "Planner: %s\n", strings.ReplaceAll(plain(outlook.Reason), "; ", ";\n  "))
	if outlook.Proposed != "" {
		fmt.Fprintf(w, "It proposes plan %s, which `foreshard plans` shows.\n", outlook.Proposed)
	}
	if outlook.AutoStopped != "" {
		fmt.Fprintf(w, "AUTO MODE HAS STOPPED: %s.\n  → %s\n", plain(outlook.AutoStopped), plantext.RestartAuto)
	}
	if opens := outlook.NextMoveWindow; !opens.IsZero() {
		fmt.Fprintf(w, "Move window: closed to automatic moves until %s.\n", describeWhen(opens, status.Now))
	}
	if status.Kind == "watched" {
		fmt.Fprintln(w, "These nodes are sharded by something else, so a slot only stands for a group of one node's keys.")
	}
	writeNearLimits(w, outlook.Nodes)
	writeCapacity(w, status)
	writeUnseen(w, outlook.Nodes)
	writeDropped(w, outlook.Dropped)
	writeResources(w, outlook.Outlook.Outlook)
	writeNodes(w, status)
	writeNodeResources(w, outlook.Outlook.Outlook, details)
	writeBlockers(w, outlook.Nodes, details)
	writeHotSlots(w, status)
	writeHotKeyLines(w, outlook.HotKeys)
	if len(status.Moves) > 0 {
		fmt.Fprint(w, "\nMoves:\n")
	}
	if details || len(status.Moves) <= movesListed {
		writeMoveRows(w, status.Moves)
	} else {
		writeMoveSummary(w, status.Moves)
		fmt.Fprintln(w, "  To list them: foreshard status --details")
	}
}

func writeFleetLine(w io.Writer, status api.Status) {
	outlook := status.Outlook
	fmt.Fprintf(w, "Fleet %s: %d nodes, ", status.Fleet, len(status.Nodes))
	if outlook.Ranges > 0 {
		fmt.Fprintf(w, "%s, ", plantext.Count(outlook.Ranges, "slot range"))
	}
	fmt.Fprintf(w, "epoch %d, mode %s", status.Epoch, outlook.Mode)
	if status.Paused {
		fmt.Fprint(w, ", PAUSED")
	}
	if status.Home {
		fmt.Fprint(w, ", KEPT AT HOME for twemproxy")
	}
	if r, found := mostUneven(outlook.Resources); found {
		fmt.Fprintf(w, "; imbalance %.2f now, %s forecast, in %s", r.Imbalance, describeRatio(r.ForecastImbalance), r.Resource.Title())
	} else if outlook.Imbalance > 0 {
		fmt.Fprintf(w, "; imbalance %.2f now, %.2f forecast", outlook.Imbalance, outlook.ForecastImbalance)
	}
	fmt.Fprintln(w)
}

// describeWhen gives a time to come, and how far off it is.
func describeWhen(at, now time.Time) string {
	return fmt.Sprintf("%s, in %s", plantext.Time(at), plantext.Duration(at.Sub(now)))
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
			load, peak, note = describeRate(forecast.Load), describeRate(forecast.Peak), describeFull(forecast, status.Now)
		}
		if node.Draining {
			note = "draining"
		}
		if node.ReplicaOf != "" {
			note = fmt.Sprintf("IS A REPLICA of %s, and takes no writes: `foreshard doctor` says what to do", plain(node.ReplicaOf))
		}
		if slices.Contains(outlook.Silent, node.Name) {
			note = "DOES NOT ANSWER: `foreshard doctor` says why"
		}
		identity = plain(node.Addr)
		if node.Service != "" {
			identity += " (" + plain(node.Service) + ")"
		}
		if status.Kind == "cluster" {
			identity = fmt.Sprintf("%s\t%d", node.ID, len(node.Replicas))
		}
		fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%s\t%s\n", node.Name, identity, node.Slots, load, peak, note)
	}
}

// describeFull says when a node is forecast to reach a limit. A cache's memory is always at its limit.
func describeFull(node decide.NodeOutlook, now time.Time) string {
	kind := resource.Kind(node.FullOf)
	switch {
	case node.FullAt.IsZero(), node.Cache && kind == resource.Memory:
		return ""
	case node.FullAt.After(now):
		return fmt.Sprintf("at its limit of %s in %s", kind.Title(), plantext.Duration(node.FullAt.Sub(now)))
	}
	return "at its limit of " + kind.Title()
}

// writeBlockers says why the planner gives a node no slots, and which slots are pinned.
func writeBlockers(w io.Writer, nodes []decide.NodeOutlook, details bool) {
	const rangesShown, listed = 5, 5
	heading := "\nThe planner holds slots back:\n"
	written := map[string]bool{} // what is wrong with a source is filed under each of its targets
	write := func(text, remedy string) {
		if written[text] {
			return
		}
		written[text] = true
		if len(written) > listed && !details {
			return
		}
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
	if len(written) > listed && !details {
		fmt.Fprintf(w, "  %d more: --details lists them.\n", len(written)-listed)
	}
}

// hottestShown is how many slots and keys a status lists.
const hottestShown = 5

func writeHotSlots(w io.Writer, status api.Status) {
	// The busiest slots of an even load are not hot.
	const leastShare = 0.001
	total := 0.0
	for _, node := range status.Outlook.Nodes {
		total += node.Load
	}
	slots := slices.DeleteFunc(slices.Clone(status.Outlook.HotSlots), func(s decide.HotSlot) bool { return s.Load < leastShare*total })
	if len(slots) == 0 || status.Kind != "cluster" {
		return
	}
	fmt.Fprint(w, "\nHOT SLOT\tNODE\tLOAD/S\tKEYS\tBYTES\n")
	for _, slot := range slots[:min(len(slots), hottestShown)] {
		fmt.Fprintf(w, "%d\t%s\t%s\t%d\t%s\n", slot.Slot, slot.Node, describeRate(slot.Load), slot.Keys, resource.Bytes(float64(slot.Bytes)))
	}
}

func writeHotKeyLines(w io.Writer, keys []fleetview.HotKey) {
	if len(keys) > 0 {
		fmt.Fprintln(w)
		writeHotKeys(w, keys[:min(len(keys), hottestShown)])
	}
}
