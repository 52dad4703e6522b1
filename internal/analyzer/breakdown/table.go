package breakdown

import (
	"cmp"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Table counts use by node. It is not safe for concurrent use.
type Table struct {
	// Space says which part of a key is its tag.
	Space ring.Space

	patterns *Patterns
	nodes    map[string]*nodeCounts
	buffer   []byte
}

type nodeCounts struct {
	Totals
	counters [dimensionCount]counter
}

// NewTable returns an empty table. Tables that one goroutine uses can share their patterns, and so learn them sooner.
func NewTable(patterns *Patterns) *Table {
	return &Table{patterns: patterns, nodes: map[string]*nodeCounts{}}
}

func (t *Table) node(name string) *nodeCounts {
	if t.nodes[name] == nil {
		t.nodes[name] = &nodeCounts{}
	}
	return t.nodes[name]
}

// Add counts an event, which is in the given slot of a node, and keeps no reference to it. Give it the events
// without a key too, since they are part of the node's total. A cached read is no load, and is ignored.
func (t *Table) Add(node string, slot ring.Slot, e *events.Event) {
	if e.Op == events.Cached {
		return
	}
	n := t.node(node)
	each := Use{Requests: 1, CPU: e.CPU.Seconds(), Network: cmp.Or(float64(e.BytesIn)+float64(e.BytesOut), float64(e.Size))}
	n.Total = n.Total.plus(each.Scaled(e.Weight()))
	if len(e.Key) == 0 && e.Command == "" && e.ClientAddress == "" {
		return
	}
	use := each.Scaled(cmp.Or(e.SampleWeight, e.Weight()))
	n.Named, n.Sampled = n.Named.plus(use), n.Sampled || e.Rare || e.SampleWeight > 0
	t.addKey(n, slot, e.Key, e.RedactedTag, use, float64(e.Memory))
	if e.Command != "" {
		n.add(Command, append(t.buffer[:0], e.Command...), 0, use)
	}
	if e.ClientAddress != "" {
		n.add(Client, append(t.buffer[:0], e.ClientAddress...), 0, use)
	}
}

// AddStored counts the memory of a key from a sample of a node's keys, in which it stands for weight keys. With a
// weight of zero it only lists the key, as for a large one that was not found by chance.
func (t *Table) AddStored(node string, slot ring.Slot, key []byte, bytes, weight float64) {
	n, use := t.node(node), Use{Memory: bytes * weight}
	n.Total, n.Named = n.Total.plus(use), n.Named.plus(use)
	t.addKey(n, slot, key, 0, use, bytes)
}

func (t *Table) addKey(n *nodeCounts, slot ring.Slot, key []byte, redactedTag uint64, use Use, memory float64) {
	if len(key) == 0 {
		return
	}
	if redactedTag != 0 {
		t.buffer = events.AppendRedactedTag(t.buffer[:0], redactedTag)
		n.add(Tag, t.buffer, slot, use)
	} else if tag := t.Space.Tag(key); len(tag) < len(key) {
		n.add(Tag, tag, slot, use)
	}
	if !events.IsRedacted(key) {
		t.buffer = t.patterns.Learn(t.buffer[:0], key)
		n.add(Pattern, t.buffer, 0, use)
	}
	use.Memory = memory
	entry := n.counters[Key].entry(key, slot)
	entry.Use, entry.Samples = entry.later(use), entry.Samples+1
}

func (n *nodeCounts) add(d Dimension, name []byte, slot ring.Slot, use Use) {
	entry := n.counters[d].entry(name, slot)
	entry.Use, entry.Samples = entry.plus(use), entry.Samples+1
}

// Summary returns the top entries so far. The table can go on counting.
func (t *Table) Summary() Summary {
	summary := Summary{}
	for name, counts := range t.nodes {
		node := Node{Totals: counts.Totals}
		counts.counters[Pattern] = t.regrouped(&counts.counters[Pattern])
		for d := range counts.counters {
			entries := make([]Entry, len(counts.counters[d].entries))
			for i, entry := range counts.counters[d].entries {
				entries[i] = entry.Entry
			}
			node.Entries[d] = topEntries(entries, summaryKeeps)
		}
		summary[name] = node
	}
	return summary
}

// regrouped joins the patterns that were counted before one of their segments was known to vary.
func (t *Table) regrouped(old *counter) counter {
	c := counter{floor: old.floor}
	for _, from := range old.entries {
		t.buffer = t.patterns.Of(t.buffer[:0], []byte(from.Name))
		to := c.entry(t.buffer, 0)
		to.Use, to.Samples = to.plus(from.Use), to.Samples+from.Samples
	}
	return c
}
