package breakdown

import (
	"cmp"
	"maps"
	"slices"

	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

// summaryKeeps is how many entries a summary keeps for each node, dimension and resource.
const summaryKeeps = 64

// A Summary is each node's top entries, by the node's name. It is never changed once made, and may be nil.
type Summary map[string]Node

// A Node is one node's part of a summary.
type Node struct {
	Totals
	// Entries has a list for each dimension, ordered by name.
	Entries [dimensionCount][]Entry
}

// Totals are a node's sums over all events, whether or not their names are kept.
type Totals struct {
	// Total is the use of all events, and Named that of those with a key, a command or a client.
	Total, Named Use
	// Sampled says that the named events are a sample, and so stand for the others too.
	Sampled bool
}

// scale returns the factors that turn an entry's counted use into its estimated use.
func (t Totals) scale() Use {
	scale := Use{1, 1, 1, 1}
	if t.Sampled {
		scale = t.Total.over(t.Named)
		scale.Memory = 1
	}
	return scale
}

// Merge returns the sum of summaries of different events: those of other partitions, or of other times.
func Merge(summaries ...Summary) Summary {
	var merged Summary
	for _, summary := range summaries {
		if merged == nil && len(summary) > 0 {
			merged = Summary{}
		}
		for name, node := range summary {
			sum := merged[name]
			sum.Totals = Totals{sum.Total.later(node.Total), sum.Named.later(node.Named), sum.Sampled || node.Sampled}
			for d := range sum.Entries {
				sum.Entries[d] = append(sum.Entries[d], node.Entries[d]...)
			}
			merged[name] = sum
		}
	}
	for name, node := range merged {
		for d, entries := range node.Entries {
			node.Entries[d] = topEntries(sumByName(entries), summaryKeeps)
		}
		merged[name] = node
	}
	return merged
}

func byName(a, b Entry) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Slot, b.Slot)) }

func sumByName(entries []Entry) []Entry {
	slices.SortStableFunc(entries, byName)
	sums := entries[:0]
	for _, entry := range entries {
		if last := len(sums) - 1; last >= 0 && byName(sums[last], entry) == 0 {
			sums[last].Use, sums[last].Samples = sums[last].later(entry.Use), sums[last].Samples+entry.Samples
		} else {
			sums = append(sums, entry)
		}
	}
	return sums
}

// topEntries returns a new list, ordered by name, of the entries that are among the top n in some resource.
func topEntries(entries []Entry, n int) (top []Entry) {
	keep := make([]bool, len(entries))
	for _, kind := range Resources() {
		markTop(keep, n, func(i int) float64 { return entries[i].Of(kind) })
	}
	for i, entry := range entries {
		if keep[i] {
			top = append(top, entry)
		}
	}
	slices.SortStableFunc(top, byName)
	return top
}

// Scaled returns the summary with its use over time multiplied by a factor, such as to make rates of it.
func (s Summary) Scaled(factor float64) Summary {
	scaled := Summary{}
	for name, node := range s {
		node.Total, node.Named = node.Total.Scaled(factor), node.Named.Scaled(factor)
		for d := range node.Entries {
			node.Entries[d] = slices.Clone(node.Entries[d])
			for i, entry := range node.Entries[d] {
				node.Entries[d][i].Use = entry.Scaled(factor)
			}
		}
		scaled[name] = node
	}
	return scaled
}

// Len returns the number of entries.
func (s Summary) Len() (entries int) {
	for _, node := range s {
		for _, list := range node.Entries {
			entries += len(list)
		}
	}
	return entries
}

// Total returns a node's use, or with an empty name the fleet's.
func (s Summary) Total(node string) (total Use) {
	for _, name := range s.names(node) {
		total = total.plus(s[name].Total)
	}
	return total
}

func (s Summary) names(node string) []string {
	if node != "" {
		return []string{node}
	}
	return slices.Sorted(maps.Keys(s))
}

// A Query asks for the top entries of one dimension.
type Query struct {
	By Dimension
	// Node limits the answer to one node's use. It is empty for the fleet's.
	Node string
	// Sort is the resource to rank by. Entries that use none of it are left out. The default is requests.
	Sort resource.Kind
	// Limit is the most rows, or zero for all.
	Limit int
}

// A Row is an entry with its estimated use, on the node that was asked for or else in the fleet.
type Row struct {
	Entry
	// Node is where the entry uses most, and NodeShare its part of that node's use, from 0 to 1.
	Node      string
	NodeShare Use
	// FleetShare is the row's part of the fleet's use.
	FleetShare Use
}

// Top returns the entries that use most, the greatest first.
func (s Summary) Top(q Query) []Row {
	type identity struct {
		name string
		slot ring.Slot
	}
	var rows []Row
	var most []float64
	positions := map[identity]int{}
	for _, name := range s.names(q.Node) {
		node := s[name]
		for _, entry := range node.Entries[q.By] {
			i, seen := positions[identity{entry.Name, entry.Slot}]
			if !seen {
				i, positions[identity{entry.Name, entry.Slot}] = len(rows), len(rows)
				rows, most = append(rows, Row{Entry: Entry{Name: entry.Name, Cut: entry.Cut, Slot: entry.Slot}}), append(most, 0)
			}
			row, use := &rows[i], entry.times(node.scale())
			row.Use, row.Samples = row.plus(use), row.Samples+entry.Samples
			if use.Of(q.Sort) > most[i] {
				most[i], row.Node, row.NodeShare = use.Of(q.Sort), name, shareOf(use, node.Total)
			}
		}
	}
	fleet := s.Total("")
	for i := range rows {
		rows[i].FleetShare = shareOf(rows[i].Use, fleet)
	}
	rows = slices.DeleteFunc(rows, func(r Row) bool { return r.Of(q.Sort) == 0 })
	slices.SortFunc(rows, func(a, b Row) int { return cmp.Or(cmp.Compare(b.Of(q.Sort), a.Of(q.Sort)), byName(a.Entry, b.Entry)) })
	return rows[:min(len(rows), cmp.Or(q.Limit, len(rows)))]
}

// shareOf is at most 1, although a listed key may be larger than all that a sample of keys found.
func shareOf(use, total Use) Use {
	share := use.over(total)
	for _, figure := range share.figures() {
		*figure = min(*figure, 1)
	}
	return share
}
