package inspect

import (
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// A key, tag or slot is the cause from namedShare of its node's use on, and a pattern or command from twice that.
	namedShare = 0.2
	// minSamples is how many events a key's or tag's traffic must rest on.
	minSamples = 3
	// clearFactor is by how much a node's figure must pass the others' to be given as a reason.
	clearFactor = 1.5
)

// explain finds a trouble's cause, and puts both into words.
func (a *analysis) explain(t *Trouble, m *measuredNode) {
	t.Summary = summaryOf(t, m)
	if others := a.withSlots(); len(others) < len(a.measured) && len(others) > 0 && !uneven(m, others, t.Resource) {
		t.Cause, t.Why = EmptyNodes, fmt.Sprintf("Of the %d primaries, only %d have slots.", len(a.measured), len(others))
		return
	}
	a.findCause(t, m)
	var cause string
	switch of := fmt.Sprintf("%s of its %s", percent(t.Share), titleOfShare(t.Resource)); t.Cause {
	case OneKey, OneTag:
		cause = fmt.Sprintf("The %s is %s.", t.Culprit.Describe(), of)
	case OneSlot:
		cause = fmt.Sprintf("Slot %d is %s.", *t.Slot, of)
		if user, known := a.names.SlotUsers(resource.Memory)[*t.Slot]; known {
			cause += fmt.Sprintf(" It holds the %s.", a.entryOf(user.By, user.Row).Describe())
		}
	case OnePattern, OneCommand:
		cause = fmt.Sprintf("The %s is %s. Its keys could not be seen.", t.Culprit.Describe(), of)
		if a.seesKeys(m, t.Resource) {
			cause = fmt.Sprintf("The %s is %s, and no one key or hash tag stands out.", t.Culprit.Describe(), of)
		}
	case ManyKeys:
		cause = "No key, hash tag or pattern stands out."
	default:
		cause = "Its keys could not be seen."
	}
	t.Why = strings.TrimSpace(cause + " " + a.compare(m, t.Resource))
}

func summaryOf(t *Trouble, m *measuredNode) string {
	amount := t.Resource.Format(t.Use)
	if t.Resource == resource.Requests {
		amount = Rate(t.Use) + " a second"
	}
	text := fmt.Sprintf("Node %s is the busiest in %s: %s, %.2f times its share", t.Node, t.Resource.Title(), amount, t.Imbalance)
	switch {
	case t.OfLimit >= nearLimit:
		return fmt.Sprintf("Node %s is at %s of its limit in %s: %s, %.2f times its share.", t.Node, percent(t.OfLimit), t.Resource.Title(), amount, t.Imbalance)
	case t.OfLimit > 0 && (t.Resource != resource.CPU || m.Servers > 1 || m.watched.Capacity.CPU > 0):
		return fmt.Sprintf("%s and %s of its limit.", text, percent(t.OfLimit))
	case t.Resource == resource.Requests:
		return fmt.Sprintf("%s, at %s of its CPU limit.", text, percent(m.OfLimit.CPU))
	}
	return text + "."
}

func titleOfShare(kind resource.Kind) string {
	if kind == resource.CPU {
		return "command time"
	}
	return kind.Title()
}

func (a *analysis) seesKeys(m *measuredNode, kind resource.Kind) bool {
	return len(a.names.Top(breakdown.Query{By: breakdown.Key, Node: m.Name, Sort: kind, Limit: 1})) > 0
}

func (a *analysis) findCause(t *Trouble, m *measuredNode) {
	top := func(by breakdown.Dimension) (Entry, float64) {
		if entries := a.entries(m, by, t.Resource); len(entries) > 0 {
			return entries[0], entries[0].Share.Of(t.Resource)
		}
		return Entry{}, 0
	}
	blame := func(cause Cause, e Entry) {
		t.Cause, t.Culprit, t.Slot, t.Share = cause, &e, e.Slot, e.Share.Of(t.Resource)
	}
	key, keyShare := top(breakdown.Key)
	tag, tagShare := top(breakdown.Tag)
	pattern, patternShare := top(breakdown.Pattern)
	command, commandShare := top(breakdown.Command)
	slot, slotShare := a.topSlot(m, t.Resource)
	switch seesKeys := a.seesKeys(m, t.Resource); {
	case keyShare >= namedShare && keyShare > tagShare*2/3:
		blame(OneKey, key)
	case tagShare >= namedShare:
		blame(OneTag, tag)
	case !seesKeys && m.Source == tap.SlotStats && slotShare >= namedShare:
		t.Cause, t.Slot, t.Share = OneSlot, &slot, slotShare
	case commandShare >= 2*namedShare && (t.Resource == resource.CPU || !seesKeys):
		blame(OneCommand, command)
	case patternShare >= 2*namedShare:
		blame(OnePattern, pattern)
	case seesKeys:
		t.Cause = ManyKeys
	default:
		t.Cause = Unknown
	}
}

// slotLoads returns what each of a node's slots used during the watch.
func (a *analysis) slotLoads(node string) map[ring.Slot]summary.SlotLoad {
	loads := map[ring.Slot]summary.SlotLoad{}
	for _, w := range a.windows {
		for _, s := range w.Slots {
			if sum := loads[s.Slot]; a.state.Placement.Owner(s.Slot) == node {
				loads[s.Slot] = summary.SlotLoad{Load: sum.Load + s.Load, Writes: sum.Writes + s.Writes, Costs: sum.Plus(s.Costs)}
			}
		}
	}
	return loads
}

func (a *analysis) topSlot(m *measuredNode, kind resource.Kind) (top ring.Slot, share float64) {
	var most, total float64
	for slot, s := range a.slotLoads(m.Name) {
		use := breakdown.Use{Requests: s.Load, CPU: s.CPU, Network: s.BytesIn + s.BytesOut}.Of(kind)
		total += use
		if use > most {
			top, most = slot, use
		}
	}
	return top, partOf(most, total)
}

type figure func(*measuredNode) float64

// ratios returns one figure over another, on a node and on the others that have slots. It is true if the node's is clearly higher.
func (a *analysis) ratios(m *measuredNode, amount, count figure) (here, there float64, higher bool) {
	var amounts, counts float64
	for _, other := range a.withSlots() {
		if other != m {
			amounts, counts = amounts+amount(other), counts+count(other)
		}
	}
	here, there = partOf(amount(m), count(m)), partOf(amounts, counts)
	return here, there, there > 0 && here > clearFactor*there
}

// requestCosts returns the command time or the bytes of a request, on a node and on the others. It is true if the
// difference adds up to something.
func (a *analysis) requestCosts(m *measuredNode, kind resource.Kind) (here, there float64, higher bool) {
	cost := func(m *measuredNode) float64 {
		return breakdown.Use{CPU: m.commandCPU, Network: m.Use.Network}.Of(kind)
	}
	here, there, higher = a.ratios(m, cost, func(m *measuredNode) float64 { return m.Use.Requests })
	othersAreBusy := totalOf(a.measured, resource.Requests)-m.Use.Requests > negligible.Requests
	return here, there, higher && othersAreBusy && (here-there)*m.Use.Requests > negligible.Of(kind)
}

// costlier reports whether a node differs from the others more in what a request takes than in how many it gets.
func (a *analysis) costlier(m *measuredNode, kind resource.Kind) bool {
	cost, othersCost, higher := a.requestCosts(m, kind)
	requests, othersRequests, _ := a.ratios(m, func(m *measuredNode) float64 { return m.Use.Requests }, func(m *measuredNode) float64 { return m.share })
	return higher && cost*othersRequests > requests*othersCost
}

// compare says how the node's requests, keys or slots differ from the other nodes'. It is empty if they do not.
func (a *analysis) compare(m *measuredNode, kind resource.Kind) string {
	one := func(*measuredNode) float64 { return 1 }
	keys := func(m *measuredNode) float64 { return float64(m.Keys) }
	stored := func(m *measuredNode) float64 { return a.names.Total(m.Name).Memory }
	if here, there, higher := a.requestCosts(m, kind); higher && kind == resource.CPU {
		return fmt.Sprintf("A request takes %s here, and %s on the other nodes.", duration(here), duration(there))
	} else if higher {
		return fmt.Sprintf("A request carries %s here, and %s on the other nodes.", resource.Bytes(here), resource.Bytes(there))
	}
	if here, there, higher := a.ratios(m, stored, keys); higher && kind == resource.Memory {
		return fmt.Sprintf("A key takes %s here, and %s on the other nodes.", resource.Bytes(here), resource.Bytes(there))
	}
	if _, there, higher := a.ratios(m, func(m *measuredNode) float64 { return float64(m.Slots) }, one); higher {
		return fmt.Sprintf("It has %s, and the other nodes %s on average.", plantext.Count(m.Slots, "slot"), Rate(there))
	}
	if _, there, higher := a.ratios(m, keys, one); higher && kind == resource.Memory {
		return fmt.Sprintf("It has %s, and the other nodes %s on average.", plantext.Count(m.Keys, "key"), Rate(there))
	}
	return ""
}
