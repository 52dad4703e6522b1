package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// nearLimit is the part of a limit from which a node is named. The console and ForeshardNodeNearLimit have the same.
const nearLimit = 0.9

// writeNearLimits names the nodes that are nearly out of something now. A cache is meant to fill its memory.
func writeNearLimits(w io.Writer, nodes []decide.NodeOutlook) {
	const listed = 3
	type nearly struct {
		node string
		decide.NodeResource
	}
	var all []nearly
	for _, node := range nodes {
		for _, r := range node.Resources {
			if r.Limit > 0 && r.Use >= nearLimit*r.Limit && (r.Resource != resource.Memory || !node.Cache) {
				all = append(all, nearly{node.Name, r})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b nearly) int { return cmp.Compare(b.Use/b.Limit, a.Use/a.Limit) })
	for _, n := range all[:min(len(all), listed)] {
		problem := "is near its limit of " + n.Resource.Title()
		switch {
		case n.Use > n.Limit:
			problem = "is over its limit of " + n.Resource.Title()
		case n.Resource == resource.Memory:
			problem = "is nearly out of memory"
		}
		fmt.Fprintf(w, "WARNING: node %s %s: it uses %s of %s", n.node, problem, describeAmount(n.Resource, n.Use), describeAmount(n.Resource, n.Limit))
		if n.Resource != resource.CPU {
			fmt.Fprintf(w, " (%.0f%%)", 100*n.Use/n.Limit)
		}
		fmt.Fprintln(w, ".")
	}
	if more := len(all) - listed; more > 0 {
		fmt.Fprintf(w, "WARNING: %d more limits are near, which --details shows.\n", more)
	}
}

func writeCapacity(w io.Writer, status api.Status) {
	c := status.Outlook.Capacity
	if c == nil {
		return
	}
	switch {
	case c.FullAt.IsZero():
		fmt.Fprintf(w, "Capacity: enough for the next week, whose peak takes %s of the fleet's limit of %s.\n", describePart(c.Week.Use), c.Week.Resource.Title())
	case c.FullAt.After(status.Now):
		fmt.Fprintf(w, "Capacity: even if perfectly balanced, the fleet is too small for its %s from %s.\n", c.FullOf.Title(), describeWhen(c.FullAt, status.Now))
	default:
		fmt.Fprintf(w, "Capacity: even if perfectly balanced, the fleet is too small for its %s now.\n", c.FullOf.Title())
	}
	needs := func(n decide.NodesNeeded) string {
		return fmt.Sprintf("%s with balancing and %d without", plantext.Count(n.Balanced, "node"), n.Unbalanced)
	}
	if needs(c.Day) == needs(c.Week) {
		fmt.Fprintf(w, "  The next day and week need %s.\n", needs(c.Day))
	} else {
		fmt.Fprintf(w, "  The next day needs %s; the next week, %s.\n", needs(c.Day), needs(c.Week))
	}
	if unknown := withoutLimit(status.Outlook.Nodes); len(unknown) > 0 {
		fmt.Fprintf(w, "  That leaves out %s, for lack of a limit: `foreshard node set` states one.\n", strings.Join(unknown, " and "))
	}
}

// withoutLimit names the resources that capacity cannot count. CPU stands for requests, and memory has its machine's.
func withoutLimit(nodes []decide.NodeOutlook) (titles []string) {
	for _, kind := range []resource.Kind{resource.CPU, resource.Network} {
		if slices.ContainsFunc(nodes, func(n decide.NodeOutlook) bool { r, found := useOf(n, kind); return found && r.Limit == 0 }) {
			titles = append(titles, kind.Title())
		}
	}
	return titles
}

func describePart(part float64) string {
	if part < 0.01 {
		return "under 1%"
	}
	return fmt.Sprintf("%.0f%%", 100*part)
}

// writeUnseen says what cannot be measured, once for all the nodes of which it differs only by an address.
func writeUnseen(w io.Writer, nodes []decide.NodeOutlook) {
	const listed = 5
	var texts []string
	names := map[string][]string{}
	for _, node := range nodes {
		for _, text := range node.Unseen {
			gist := gistOf(text)
			if names[gist] == nil {
				texts = append(texts, text)
			}
			names[gist] = append(names[gist], node.Name)
		}
	}
	for _, text := range texts[:min(len(texts), listed)] {
		affected := names[gistOf(text)]
		where := describeNodes(affected)
		if len(affected) == len(nodes) {
			where = "any node"
		}
		fmt.Fprintf(w, "Not measured on %s: %s\n", where, plain(text))
	}
	if more := len(texts) - listed; more > 0 {
		fmt.Fprintf(w, "Not measured: %d more, which --json has.\n", more)
	}
}
