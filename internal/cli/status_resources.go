package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// noWeight is the weight below which a resource is shown as not counting.
const noWeight = 0.005

// mostUneven returns the resource whose imbalance matters most to plans, if any counts.
func mostUneven(resources []decide.ResourceOutlook) (r decide.ResourceOutlook, found bool) {
	excess := func(r decide.ResourceOutlook) float64 { return r.Weight * (r.Imbalance - 1) }
	for _, other := range resources {
		if other.Weight >= noWeight && other.Imbalance > 0 && (!found || excess(other) > excess(r)) {
			r, found = other, true
		}
	}
	return r, found
}

func useOf(node decide.NodeOutlook, kind resource.Kind) (decide.NodeResource, bool) {
	if at := slices.IndexFunc(node.Resources, func(r decide.NodeResource) bool { return r.Resource == kind }); at >= 0 {
		return node.Resources[at], true
	}
	return decide.NodeResource{}, false
}

func writeResources(w io.Writer, outlook decide.Outlook) {
	if len(outlook.Resources) == 0 {
		return
	}
	fmt.Fprint(w, "\nRESOURCE\tIMBALANCE\tFORECAST\tBUSIEST NODE\tWEIGHT\t\n")
	for _, r := range outlook.Resources {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%.2f\t%s\n", r.Resource.Title(), describeRatio(r.Imbalance), describeRatio(r.ForecastImbalance),
			cmp.Or(r.Busiest, "-"), r.Weight, strings.Join(notesOn(r, outlook), "; "))
	}
}

func notesOn(r decide.ResourceOutlook, outlook decide.Outlook) (notes []string) {
	if r.Weight < noWeight {
		notes = append(notes, "does not count now")
	} else if !slices.ContainsFunc(outlook.Resources, func(other decide.ResourceOutlook) bool { return other != r && other.Weight >= r.Weight }) {
		notes = append(notes, "counts most")
	}
	if uneven, _ := mostUneven(outlook.Resources); r == uneven && r.Imbalance > outlook.Threshold {
		notes = append(notes, "most uneven")
	}
	if r.Resource == resource.Memory && !slices.ContainsFunc(outlook.Nodes, func(n decide.NodeOutlook) bool { return !n.Cache }) {
		notes = append(notes, "the nodes evict, so full is normal")
	}
	return notes
}

func describeRatio(imbalance float64) string {
	if imbalance == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f", imbalance)
}

// writeNodeResources lists each node's use. It leaves requests to the table of nodes, unless they have a limit.
func writeNodeResources(w io.Writer, outlook decide.Outlook, details bool) {
	const listed = 8
	var kinds []resource.Kind
	heading := []string{"USE → PEAK"}
	for _, r := range outlook.Resources {
		if r.Resource != resource.Requests || slices.ContainsFunc(outlook.Nodes, func(n decide.NodeOutlook) bool { return n.Capacity > 0 }) {
			kinds, heading = append(kinds, r.Resource), append(heading, strings.ToUpper(string(r.Resource)))
		}
	}
	caches := slices.ContainsFunc(outlook.Nodes, func(n decide.NodeOutlook) bool { return n.Cache || n.Evictions > 0 })
	lookups := caches || slices.ContainsFunc(outlook.Nodes, func(n decide.NodeOutlook) bool { return n.HitRatio != nil })
	if lookups {
		heading = append(heading, "HITS")
	}
	if caches {
		heading = append(heading, "EVICTED/S")
	}
	if len(heading) == 1 {
		return
	}
	nodes := outlook.Nodes
	if !details && len(nodes) > listed+2 {
		nodes = byPressure(outlook)[:listed]
	}
	fmt.Fprintf(w, "\n%s\n", strings.Join(heading, "\t"))
	for _, node := range nodes {
		row := []string{node.Name}
		for _, kind := range kinds {
			row = append(row, describeUse(node, kind))
		}
		if lookups {
			row = append(row, describeHits(node.HitRatio))
		}
		if caches {
			row = append(row, describeRate(node.Evictions))
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	if more := len(outlook.Nodes) - len(nodes); more > 0 {
		fmt.Fprintf(w, "%d more nodes use less: --details lists them.\n", more)
	}
}

func describeHits(ratio *float64) string {
	if ratio == nil {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100**ratio)
}

// describeUse gives a node's recent use, its forecast peak if that is clearly higher, and its limit if it has one.
func describeUse(node decide.NodeOutlook, kind resource.Kind) string {
	r, found := useOf(node, kind)
	if !found {
		return "-"
	}
	text := describeAmount(kind, r.Use)
	if peak := describeAmount(kind, r.Peak); r.Peak > 1.05*r.Use && peak != text {
		text += " → " + peak
	}
	if r.Limit > 0 {
		text += " of " + describeAmount(kind, r.Limit)
	}
	return text
}

// describeAmount is short enough for a table. CPU is in percent of one core.
func describeAmount(kind resource.Kind, amount float64) string {
	switch {
	case kind == resource.Requests:
		return describeRate(amount) + "/s"
	case kind == resource.CPU && amount < 0.0995:
		return fmt.Sprintf("%.1f%%", 100*amount)
	case kind == resource.CPU:
		return fmt.Sprintf("%.0f%%", 100*amount)
	}
	return kind.Format(amount)
}

// byPressure puts first the nodes that are furthest above the mean in some resource.
func byPressure(outlook decide.Outlook) []decide.NodeOutlook {
	pressure := map[string]float64{}
	for _, r := range outlook.Resources {
		total := 0.0
		for _, node := range outlook.Nodes {
			used, _ := useOf(node, r.Resource)
			total += used.Use
		}
		for _, node := range outlook.Nodes {
			if used, _ := useOf(node, r.Resource); total > 0 && r.Weight >= noWeight {
				pressure[node.Name] = max(pressure[node.Name], used.Use/total)
			}
		}
	}
	return slices.SortedStableFunc(slices.Values(outlook.Nodes), func(a, b decide.NodeOutlook) int { return cmp.Compare(pressure[b.Name], pressure[a.Name]) })
}
