package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/admin/inspect"
	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// These keep a diagnosis to one screen. The report and the JSON have the rest.
const (
	screenColumns, screenNameColumns                     = 100, 48
	screenNodes, screenEntries, screenKeys, screenUnseen = 6, 2, 3, 4
	screenShare                                          = 0.02
)

func writeDiagnosis(out io.Writer, d *inspect.Diagnosis) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if len(d.Troubles) == 0 {
		writeWrapped(w, "", d.Summary)
	}
	for _, t := range d.Troubles {
		writeWrapped(w, "", t.Summary)
		writeWrapped(w, "  ", t.Why)
	}
	writeInspectedNodes(w, d)
	writeInspectedEntries(w, d.Nodes[0])
	if len(d.LargestKeys) > 0 {
		fmt.Fprint(w, "\nLARGEST KEYS\tMEMORY\tNODE\n")
	}
	for _, key := range d.LargestKeys[:min(len(d.LargestKeys), screenKeys)] {
		fmt.Fprintf(w, "%s\t%s\t%s\n", shortName(key.Label()), resource.Bytes(float64(key.Bytes)), key.Node)
	}
	fmt.Fprintln(w, "\nWhat would help:")
	for _, advice := range d.Advice {
		writeWrapped(w, "- ", advice.Text)
	}
	if len(d.Unseen) > 0 {
		fmt.Fprintln(w, "\nWhat could not be seen:")
	}
	for _, sentence := range d.Unseen[:min(len(d.Unseen), screenUnseen)] {
		writeWrapped(w, "- ", plain(sentence))
	}
	if more := len(d.Unseen) - screenUnseen; more > 0 {
		fmt.Fprintf(w, "- and %d more, which --report and --json list\n", more)
	}
	return w.Flush()
}

func writeInspectedNodes(w io.Writer, d *inspect.Diagnosis) {
	fmt.Fprint(w, "\nNODE\tREQUESTS\tCPU\tNETWORK\tMEMORY\tKEYS\n")
	for _, n := range d.Nodes[:min(len(d.Nodes), screenNodes)] {
		row := []string{n.Name}
		for _, kind := range breakdown.Resources() {
			amount := inspect.Amount(kind, n.Use.Of(kind))
			if limit := n.OfLimit.Of(kind); limit > 0 && kind != resource.CPU {
				amount += " (" + inspect.Share(limit) + ")"
			}
			row = append(row, amount)
		}
		fmt.Fprintf(w, "%s\t%s\n", strings.Join(row, "\t"), inspect.Rate(float64(n.Keys)))
	}
	if more := len(d.Nodes) - screenNodes; more > 0 {
		fmt.Fprintf(w, "and %s\t\t\t\t\t\n", plantext.Count(more, "more node"))
	}
	if len(d.Nodes) > 1 {
		fmt.Fprint(w, "busiest/share")
		for _, b := range d.Resources {
			fmt.Fprintf(w, "\t%.2f", b.Imbalance)
		}
		fmt.Fprint(w, "\t\n")
	}
}

func writeInspectedEntries(w io.Writer, n inspect.Node) {
	if len(n.Top) > 0 {
		fmt.Fprintf(w, "\nSHARE OF NODE %s\tREQUESTS\tCPU\tNETWORK\tMEMORY\n", n.Name)
	}
	for _, by := range breakdown.Dimensions() {
		entries := slices.DeleteFunc(slices.Clone(n.Top), func(e inspect.Entry) bool {
			return e.By != by || max(e.Share.Requests, e.Share.CPU, e.Share.Network, e.Share.Memory) < screenShare
		})
		for _, e := range entries[:min(len(entries), screenEntries)] {
			fmt.Fprintf(w, "%-7s  %s", by, shortName(e.Label()))
			for _, kind := range breakdown.Resources() {
				fmt.Fprint(w, "\t", inspect.Share(e.Share.Of(kind)))
			}
			fmt.Fprintln(w)
		}
	}
}

func shortName(name string) string {
	if runes := []rune(name); len(runes) > screenNameColumns {
		return string(runes[:screenNameColumns-3]) + "..."
	}
	return name
}

// writeWrapped breaks text into lines at spaces. The first begins with lead, and the others are indented as far.
func writeWrapped(w io.Writer, lead, text string) {
	line, empty := lead, true
	for word := range strings.SplitSeq(text, " ") {
		switch {
		case empty:
			line += word
		case utf8.RuneCountInString(line+word) < screenColumns:
			line += " " + word
		default:
			fmt.Fprintln(w, line)
			line = strings.Repeat(" ", len(lead)) + word
		}
		empty = false
	}
	fmt.Fprintln(w, line)
}
