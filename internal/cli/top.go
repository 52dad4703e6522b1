package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

func topCommand() *cobra.Command {
	var query breakdown.Query
	r := newRemote(&cobra.Command{
		Use:   "top",
		Short: "Show the hash tags, key patterns, keys, commands or clients that use the nodes most",
		Long: `Show the hash tags, key patterns, keys, commands or client addresses that have used the nodes most in about the
last half minute.

Each amount comes with its share of the fleet's use, or with --node of that node's. A resource that the events say
nothing about has no column. CPU is the time inside commands, in milliseconds a second. Memory is known only for keys.`,
		Example: "  foreshard top --by tag\n  foreshard top --by command --node redis-2 --sort cpu",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		top, err := r.Top(r.Context(), query)
		if err != nil {
			return err
		}
		return r.print(top, func(w io.Writer) { writeTop(w, top) })
	})
	r.Flags().TextVar(&query.By, "by", breakdown.Pattern, "`what` to list: tag, pattern, key, command or client")
	r.Flags().StringVar(&query.Node, "node", "", "count only the use of the node with this `name`")
	r.Flags().StringVar((*string)(&query.Sort), "sort", string(resource.Requests), "the `resource` to rank by: requests, cpu, network or memory")
	r.Flags().IntVar(&query.Limit, "limit", 20, "the most rows to show")
	return r.Command
}

func writeTop(w io.Writer, top fleetview.Top) {
	who := "The nodes take"
	if top.Node != "" {
		who = "Node " + plain(top.Node) + " takes"
	}
	if top.Total.Requests == 0 {
		fmt.Fprintf(w, "%s no accesses that the analyzers have reported. They report every 5 seconds.\n", who)
		return
	}
	fmt.Fprintf(w, "%s %s accesses/s, over the last %.0f seconds.\n", who, describeRate(top.Total.Requests), top.Seconds)
	if len(top.Entries) == 0 {
		fmt.Fprintln(w, whyNoEntries(top))
		return
	}
	kinds := slices.DeleteFunc(breakdown.Resources(), func(kind resource.Kind) bool {
		return !slices.ContainsFunc(top.Entries, func(e fleetview.TopEntry) bool { return e.Use.Of(kind) > 0 })
	})
	header := []string{top.By.String()}
	for _, kind := range kinds {
		header = append(header, cmp.Or(map[resource.Kind]string{resource.Requests: "accesses/s", resource.CPU: "cpu ms/s"}[kind], string(kind)))
	}
	if top.By.HasSlot() {
		header = append(header, "slot")
	}
	if top.Node == "" {
		header = append(header, "most on", "share there")
	}
	fmt.Fprintf(w, "\n%s\n", strings.ToUpper(strings.Join(header, "\t")))
	for _, entry := range top.Entries {
		fmt.Fprintln(w, strings.Join(topRow(top, entry, kinds), "\t"))
	}
}

func topRow(top fleetview.Top, entry fleetview.TopEntry, kinds resource.Set) []string {
	row, shares := []string{describeKey(entry.KeyName)}, entry.FleetShare
	if top.By == breakdown.Tag {
		row[0] = describeTag(entry.KeyName)
	}
	if top.Node != "" {
		shares = entry.NodeShare
	}
	for _, kind := range kinds {
		amount := kind.Format(entry.Use.Of(kind))
		switch kind {
		case resource.Requests:
			amount = describeRate(entry.Use.Requests)
		case resource.CPU:
			amount = describeRate(1000 * entry.Use.CPU)
		}
		row = append(row, amount+shareInBrackets(shares.Of(kind)))
	}
	if entry.Slot != nil {
		row = append(row, fmt.Sprint(*entry.Slot))
	}
	if top.Node == "" {
		row = append(row, plain(entry.Node), strings.Trim(shareInBrackets(entry.NodeShare.Of(top.Sort)), " ()"))
	}
	return row
}

// shareInBrackets is empty for a share that is not known.
func shareInBrackets(share float64) string {
	switch {
	case share == 0:
		return ""
	case share < 0.005:
		return " (<1%)"
	}
	return fmt.Sprintf(" (%.0f%%)", 100*share)
}

func describeTag(name planner.KeyName) string {
	return describeKey(planner.NameOf("{"+name.Bytes()+"}", name.Cut))
}

func whyNoEntries(top fleetview.Top) string {
	switch {
	case top.Sort == resource.Memory && top.By != breakdown.Key:
		return "Events tell only a key's memory: use --by key, or `foreshard inspect`."
	case top.Sort == resource.Memory:
		return "No event says how much memory its key takes. `foreshard inspect` finds the largest keys."
	case top.Total.Of(top.Sort) == 0:
		return "No event says what it cost in " + top.Sort.Title() + "."
	}
	return map[breakdown.Dimension]string{
		breakdown.Tag:     "No key in the events has a {hash tag}.",
		breakdown.Pattern: "The events have no key names: they are redacted, or only slots are measured.",
		breakdown.Key:     "The events have no key names: only slots are measured.",
		breakdown.Command: "No event names its command.",
		breakdown.Client:  "No event has its client's address.",
	}[top.By]
}
