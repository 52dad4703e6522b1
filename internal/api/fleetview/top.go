package fleetview

import (
	"slices"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxLargeTags is the most tags that are listed beside the hot keys.
const maxLargeTags = 5

// Top is the tags, patterns, keys, commands or clients that use most of a resource. Amounts are per second, but for memory.
type Top struct {
	By   breakdown.Dimension `json:"by"`
	Sort resource.Kind       `json:"sort"`
	// Node is empty if the answer is the whole fleet's.
	Node string `json:"node,omitempty"`
	// Seconds is how far back the figures reach. It is zero if there have been no events lately.
	Seconds float64 `json:"seconds"`
	// Total is the use of the node or the fleet, with or without a name.
	Total   breakdown.Use `json:"total"`
	Entries []TopEntry    `json:"entries"`
}

// A TopEntry is one of them. Its name is in the field of a key's.
type TopEntry struct {
	planner.KeyName
	// Slot is set for a tag or a key.
	Slot *ring.Slot    `json:"slot,omitempty"`
	Use  breakdown.Use `json:"use"`
	// Node is where it uses most, and NodeShare its part of that node's use, from 0 to 1.
	Node       string        `json:"node"`
	NodeShare  breakdown.Use `json:"node_share"`
	FleetShare breakdown.Use `json:"fleet_share"`
}

// Top answers a query from the analyzers' breakdowns of about the last half minute.
func (v *View) Top(q breakdown.Query) Top {
	v.keys.mu.Lock()
	recent := v.keys.breakdowns.Clone()
	v.keys.mu.Unlock()
	rates, seconds := recent.Rates(v.env.Now())
	top := Top{By: q.By, Sort: q.Sort, Node: q.Node, Seconds: seconds, Total: rates.Total(q.Node), Entries: []TopEntry{}}
	for _, row := range rates.Top(q) {
		entry := TopEntry{KeyName: planner.NameOf(row.Name, row.Cut), Use: row.Use, Node: row.Node, NodeShare: row.NodeShare, FleetShare: row.FleetShare}
		if q.By.HasSlot() {
			entry.Slot = &row.Slot
		}
		top.Entries = append(top.Entries, entry)
	}
	return top
}

// LargeTags returns the hash tags that take at least half as many accesses as the average node.
func (v *View) LargeTags() []TopEntry {
	nodes := float64(len(v.env.Control.State().Nodes))
	tags := v.Top(breakdown.Query{By: breakdown.Tag, Limit: maxLargeTags}).Entries
	return slices.DeleteFunc(tags, func(tag TopEntry) bool { return tag.FleetShare.Requests*nodes < 0.5 })
}
