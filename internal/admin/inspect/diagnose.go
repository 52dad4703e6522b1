package inspect

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/census"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// A node's entries are the listedEntries of each dimension that use most of any resource, if that is leastShare or more.
	listedEntries, leastShare = 5, 0.005
	// Of the keys under leastListedBytes, only the very largest is listed.
	listedKeys, leastListedBytes = 10, 1 << 10
)

// An analysis is a diagnosis in the making.
type analysis struct {
	*watch
	names    breakdown.Summary
	windows  []*summary.Window
	measured []*measuredNode
}

// A measuredNode is a node with its rates over the watch.
type measuredNode struct {
	Node
	watched *nodeWatch
	// share is its part of the measured nodes' weights.
	share float64
	// commandCPU is the cores that it spent inside clients' commands.
	commandCPU float64
	dataBytes  float64
}

func (w *watch) diagnose() *Diagnosis {
	a := &analysis{watch: w, names: w.table.Summary(), windows: w.analyzer.Flush()}
	weights := 0.0
	for _, n := range w.nodes {
		if n.measured() {
			a.measured, weights = append(a.measured, a.measure(n)), weights+n.Weight
		}
	}
	for _, m := range a.measured {
		m.share = m.watched.Weight / weights
	}
	d := &Diagnosis{
		Time: w.end.UTC(), Seconds: w.For.Seconds(), Cluster: w.state.Kind() == control.Cluster,
		Troubles: a.troubles(), LargestKeys: a.largestKeys(), Unseen: a.unseen(),
	}
	for _, kind := range breakdown.Resources() {
		busiest, imbalance := busiestOf(a.measured, kind)
		d.Resources = append(d.Resources, Balance{kind, totalOf(a.measured, kind), imbalance, busiest.Name})
	}
	d.Nodes = a.listNodes(d.Troubles)
	a.advise(d)
	return d
}

func (a *analysis) measure(n *nodeWatch) *measuredNode {
	first, last := n.samples[0], n.samples[len(n.samples)-1]
	seconds, usage := last.Time.Sub(first.Time).Seconds(), last.Usage
	m := &measuredNode{watched: n, commandCPU: (usage.CommandSeconds - first.Usage.CommandSeconds) / seconds, dataBytes: float64(usage.DataBytes)}
	m.Node = Node{
		Name: n.Name, Addr: n.Addr, Version: n.stats.Version, Servers: usage.Servers, Keys: last.Keys, Source: n.source,
		Use: useBetween(first, last), Evictions: float64(max(last.EvictedKeys-first.EvictedKeys, 0)) / seconds,
		Cache: n.stats.Policy.Evictable() == store.EvictsAny || n.stats.Policy.Evictable() == store.EvictsExpiring && last.EvictedKeys > 0,
	}
	if a.state.Kind() == control.Cluster {
		m.Slots = a.state.Placement.ByNode()[n.Name].Len()
	}
	primary := (usage.PrimaryCPUSeconds - first.Usage.PrimaryCPUSeconds) / seconds
	busiestServer := max(primary, (m.Use.CPU-primary)/float64(max(usage.Servers-1, 1)))
	m.OfLimit = breakdown.Use{
		Requests: partOf(m.Use.Requests, n.Capacity.Requests), CPU: busiestServer / cmp.Or(n.Capacity.CPU, 1),
		Network: partOf(m.Use.Network, float64(n.Capacity.Network)), Memory: partOf(m.Use.Memory, float64(cmp.Or(n.Capacity.Memory, last.MaxMemory))),
	}
	return m
}

// useBetween returns a node's rates between two samples, and its memory at the second.
func useBetween(first, last sample.Sample) breakdown.Use {
	before, after := first.Usage, last.Usage
	return breakdown.Use{
		Requests: after.Requests - before.Requests, CPU: after.CPUSeconds - before.CPUSeconds,
		Network: after.BytesIn + after.BytesOut - before.BytesIn - before.BytesOut, Memory: float64(last.UsedMemory),
	}.Scaled(1 / last.Time.Sub(first.Time).Seconds())
}

// partOf is zero if there is no whole.
func partOf(part, whole float64) float64 {
	if whole <= 0 {
		return 0
	}
	return part / whole
}

func totalOf(nodes []*measuredNode, kind resource.Kind) (total float64) {
	for _, m := range nodes {
		total += m.Use.Of(kind)
	}
	return total
}

// imbalanceOf returns a node's use over its share of what some nodes use.
func imbalanceOf(m *measuredNode, nodes []*measuredNode, kind resource.Kind) float64 {
	shares := 0.0
	for _, other := range nodes {
		shares += other.share
	}
	return partOf(m.Use.Of(kind), totalOf(nodes, kind)*m.share/shares)
}

func busiestOf(nodes []*measuredNode, kind resource.Kind) (*measuredNode, float64) {
	busiest := slices.MaxFunc(nodes, func(a, b *measuredNode) int { return cmp.Compare(a.Use.Of(kind)/a.share, b.Use.Of(kind)/b.share) })
	return busiest, max(imbalanceOf(busiest, nodes, kind), 1)
}

func (a *analysis) listNodes(troubles []Trouble) (nodes []Node) {
	lead := resource.Requests
	if len(troubles) > 0 {
		lead = troubles[0].Resource
	}
	rank := func(name string) int {
		if at := slices.IndexFunc(troubles, func(t Trouble) bool { return t.Node == name }); at >= 0 {
			return at
		}
		return len(troubles)
	}
	for _, m := range a.measured {
		kind := resource.Requests
		if at := rank(m.Name); at < len(troubles) {
			kind = troubles[at].Resource
		}
		m.Top = []Entry{}
		for _, by := range breakdown.Dimensions() {
			m.Top = append(m.Top, a.entries(m, by, kind)...)
		}
		nodes = append(nodes, m.Node)
	}
	slices.SortStableFunc(nodes, func(a, b Node) int {
		return cmp.Or(rank(a.Name)-rank(b.Name), cmp.Compare(b.Use.Of(lead), a.Use.Of(lead)))
	})
	return nodes
}

// entries returns a node's top entries of one dimension, by their share of a resource.
func (a *analysis) entries(m *measuredNode, by breakdown.Dimension, kind resource.Kind) (entries []Entry) {
	if by == breakdown.Pattern && a.Redactor != nil { // a pattern is most of its keys' names
		return nil
	}
	byName := map[string]Entry{}
	for _, sort := range breakdown.Resources() {
		for _, row := range a.names.Top(breakdown.Query{By: by, Node: m.Name, Sort: sort, Limit: listedEntries}) {
			// A sample or two say little about a key's traffic.
			if row.NodeShare.Of(sort) >= leastShare && (sort == resource.Memory || by != breakdown.Key || row.Samples >= minSamples) {
				byName[row.Name] = a.entryOf(by, row)
			}
		}
	}
	if by == breakdown.Command && len(byName) == 0 {
		byName = countedCommands(m.watched)
	}
	entries = slices.SortedFunc(maps.Values(byName), func(a, b Entry) int {
		return cmp.Or(cmp.Compare(b.Share.Of(kind), a.Share.Of(kind)), cmp.Compare(b.Share.Memory, a.Share.Memory), cmp.Compare(a.Key, b.Key))
	})
	return entries[:min(len(entries), 2*listedEntries)]
}

func (a *analysis) entryOf(by breakdown.Dimension, row breakdown.Row) Entry {
	e := Entry{By: by, KeyName: a.nameOf(row.Name, row.Cut), Share: row.NodeShare}
	if by == breakdown.Command {
		e.KeyName = planner.NameOf(row.Name, row.Cut)
	}
	if by.HasSlot() && a.state.Kind() == control.Cluster {
		e.Slot = &row.Slot
	}
	return e
}

// nameOf redacts a name, if names are to be.
func (a *analysis) nameOf(name string, cut bool) planner.KeyName {
	return planner.NameOf(string(a.Redactor.Redact(events.Event{Key: []byte(name)}, nil).Key), cut && a.Redactor == nil)
}

// countedCommands returns the commands by the servers' counters, which need no MONITOR but know nothing of bytes.
func countedCommands(n *nodeWatch) map[string]Entry {
	var calls, seconds float64
	for _, use := range n.commands {
		calls, seconds = calls+use.Calls, seconds+use.Seconds
	}
	entries := map[string]Entry{}
	for name, use := range n.commands {
		if share := (breakdown.Use{Requests: partOf(use.Calls, calls), CPU: partOf(use.Seconds, seconds)}); max(share.Requests, share.CPU) >= leastShare {
			entries[name] = Entry{By: breakdown.Command, KeyName: planner.NameOf(name, false), Share: share}
		}
	}
	return entries
}

func (a *analysis) largestKeys() []LargeKey {
	keys := []LargeKey{}
	for _, n := range a.nodes {
		if n.census.Census == nil {
			continue
		}
		for _, large := range n.census.Census.Largest {
			name, cut := large.Key, len(large.Key) > breakdown.MaxName && a.Redactor == nil
			if cut {
				name = name[:breakdown.MaxName]
			}
			keys = append(keys, LargeKey{a.nameOf(string(name), cut), n.Name, large.Slot, large.Bytes})
		}
	}
	slices.SortStableFunc(keys, func(a, b LargeKey) int { return cmp.Compare(b.Bytes, a.Bytes) })
	listed := min(len(keys), listedKeys)
	for listed > 1 && keys[listed-1].Bytes < leastListedBytes {
		listed--
	}
	return keys[:listed]
}

// unseen says what could not be measured. What holds for several nodes is said once.
func (a *analysis) unseen() []string {
	all, more := append([]string{}, a.faults...), map[int]int{}
	index := map[string]int{}
	for _, n := range a.nodes {
		sentences := []string{fmt.Sprintf("node %s could not be measured, and is left out: %v", n.Name, n.whyUnmeasured())}
		if n.measured() {
			sentences = census.Unseen(n.Addr, n.stats, n.samples[len(n.samples)-1].Usage.Unseen, n.census.Unseen)
			if n.missed > 0 && n.failure != nil {
				sentences = append(sentences, fmt.Sprintf("node %s was not measured for %d of the seconds: %v", n.Name, n.missed, n.failure))
			}
		}
		for _, sentence := range sentences {
			general := strings.ReplaceAll(sentence, n.Addr, "")
			if at, said := index[general]; said && n.measured() {
				more[at]++
			} else {
				index[general], all = len(all), append(all, sentence)
			}
		}
	}
	for at, count := range more {
		all[at] += fmt.Sprintf(" (the same on %s)", plantext.Count(count, "more node"))
	}
	if a.Redactor != nil {
		all = append(all, "names are redacted, so key patterns are left out")
	}
	return all
}
