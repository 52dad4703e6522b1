package inspect

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// mostlyReads is the largest part of a key's accesses that may be writes, for a cache or replicas to help.
const mostlyReads = 0.2

const noPlanUnmeasured = "No plan can be made while a primary cannot be measured."

func (a *analysis) advise(d *Diagnosis) {
	if len(d.Troubles) == 0 {
		d.Summary, d.Advice = a.allIsWell(d)
		return
	}
	d.Summary = d.Troubles[0].Summary
	add := func(advice Advice, applies bool) {
		if applies && !slices.ContainsFunc(d.Advice, func(other Advice) bool { return other.Remedy == advice.Remedy }) {
			d.Advice = append(d.Advice, advice)
		}
	}
	for _, t := range d.Troubles {
		add(a.changeTheKeys(t))
		add(a.addNodes(t))
	}
	if len(a.measured) < len(a.nodes) {
		add(Advice{NoPlan, noPlanUnmeasured}, true)
		return
	}
	decision, err := a.decide()
	switch {
	case err != nil:
		add(Advice{NoPlan, "No plan could be made: " + err.Error() + "."}, true)
	case decision.Plan != nil:
		d.Plan = decision.Plan
		add(Advice{MoveSlots, a.describePlan(d)}, true)
	default:
		add(Advice{NoPlan, "The planner would move nothing yet: " + decision.Reason + "."}, len(d.Advice) == 0)
	}
}

func (a *analysis) allIsWell(d *Diagnosis) (string, []Advice) {
	idle := totalOf(a.measured, resource.Requests) < negligible.Requests
	summary := "Nothing is wrong: no node has clearly more than its share, and none is near a limit."
	switch {
	case len(a.measured) < len(a.nodes):
		return fmt.Sprintf("Only %d of the %d nodes could be measured. None of those has clearly more than its share, or is near a limit.", len(a.measured), len(a.nodes)),
			[]Advice{{NoPlan, noPlanUnmeasured}}
	case len(a.nodes) == 1:
		summary = "Nothing is wrong: the node is near no limit."
	case idle:
		summary = "There was next to no traffic. No node has clearly more than its share of memory, and none is near a limit."
	}
	// Traffic that comes in bursts can be uneven, and too short to prove it.
	for _, b := range d.Resources {
		if b.Resource == resource.Requests && !idle && b.Imbalance > followFactor {
			return fmt.Sprintf("Node %s had %.2f times its share of requests, but they were too few or too unsteady to rule out chance.", b.Busiest, b.Imbalance),
				[]Advice{{Nothing, "Inspect it for longer, with --for."}}
		}
	}
	return summary, []Advice{{Nothing, "There is nothing to gain by moving slots now."}}
}

// changeTheKeys applies if one key, tag or slot alone is more than a node's share, since it cannot be divided.
func (a *analysis) changeTheKeys(t Trouble) (Advice, bool) {
	if t.Cause != OneKey && t.Cause != OneTag && t.Cause != OneSlot || t.Share*t.Imbalance < 1 && (t.OfLimit < nearLimit || t.Share < 0.5) {
		return Advice{}, false
	}
	name := "Slot"
	if t.Culprit != nil {
		name = "The " + t.Culprit.Describe()
	} else {
		name += fmt.Sprint(" ", *t.Slot)
	}
	writes := a.writeShare(t)
	reads := fmt.Sprintf("%s of its accesses are reads", percent(1-writes))
	text := name + " is in one slot, so no move can divide it. "
	switch {
	case t.Cause == OneSlot:
		return Advice{SplitTag, name + " alone is too much for a node, and no move can divide it. Split its hash tag, or cache or split its hot key."}, true
	case t.Cause == OneTag && t.Resource != resource.Memory && writes <= mostlyReads:
		return Advice{SplitTag, text + "Split the tag, so that only keys that are used together share one. Until then, read it from replicas: " + reads + "."}, true
	case t.Cause == OneTag:
		return Advice{SplitTag, text + "Split the tag, so that only keys that are used together share one."}, true
	case t.Resource != resource.Memory && writes <= mostlyReads:
		return Advice{CacheReads, text + "Keep it in a near cache in the clients, or read it from replicas: " + reads + "."}, true
	case t.Resource != resource.Memory:
		return Advice{SplitKey, text + fmt.Sprintf("Split it into several keys, or batch its writes: they are %s of its accesses, so a cache would not help.", percent(writes))}, true
	}
	return Advice{SplitKey, text + "Split it into several keys."}, true
}

// writeShare is that of the node's busiest slot, which a culprit of this size is in.
func (a *analysis) writeShare(t Trouble) float64 {
	slot, _ := a.topSlot(a.node(t.Node), t.Resource)
	load := a.slotLoads(t.Node)[slot]
	return partOf(load.Writes, load.Load)
}

// addNodes applies if even a perfect balance would leave the nodes near their limit.
func (a *analysis) addNodes(t Trouble) (Advice, bool) {
	even := partOf(t.OfLimit, t.Imbalance)
	needed := int(math.Floor(even*float64(len(a.measured))/nearLimit)) + 1
	return Advice{AddNodes, fmt.Sprintf("Add nodes. Evenly loaded, each would still be at %s of its limit in %s, and it takes %d like them to stay under %s.",
		percent(even), t.Resource.Title(), needed, percent(nearLimit))}, even >= nearLimit
}

// decide gives the watch to the planner's core, as if it had been running.
func (a *analysis) decide() (decide.Decision, error) {
	cfg := decide.Defaults()
	cfg.Interval = a.interval
	core, err := decide.New(cfg, a.state.Space())
	if err != nil {
		return decide.Decision{}, err
	}
	var samples []sample.Sample
	for _, n := range a.nodes {
		n.samples[0].Census = n.census.Census
		samples = append(samples, n.samples...)
	}
	slices.SortStableFunc(samples, func(a, b sample.Sample) int { return a.Time.Compare(b.Time) })
	for _, w := range a.windows {
		if a.partial[w.Start] || w.Start.Before(a.begin.Add(-a.shift)) || w.End().After(a.end.Add(-a.shift)) {
			continue
		}
		for ; len(samples) > 0 && samples[0].Time.Before(w.End().Add(tap.Tick/2)); samples = samples[1:] {
			core.Sample(samples[0])
		}
		if err := core.Observe(w, a.state); err != nil {
			return decide.Decision{}, err
		}
	}
	for _, s := range samples {
		core.Sample(s)
	}
	return core.Decide(a.state, nil), nil
}

func (a *analysis) describePlan(d *Diagnosis) string {
	plan, size := d.Plan, plantext.Size{Moves: len(d.Plan.Moves), Keys: d.Plan.Keys, Bytes: d.Plan.Bytes, Seconds: d.Plan.Seconds}
	for _, move := range plan.Moves {
		size.Slots += move.Slots.Len()
	}
	var gains []string
	for _, t := range d.Troubles {
		if at := slices.IndexFunc(plan.Promises, func(p decide.Promise) bool { return p.Resource == t.Resource }); at >= 0 {
			gains = append(gains, fmt.Sprintf("%s times its share of %s", plantext.Promised(plan.Promises[at]), t.Resource.Title()))
		}
	}
	if last := len(gains) - 1; last > 0 {
		gains[last] = "and " + gains[last]
	}
	gain := cmp.Or(strings.Join(gains, ", "), fmt.Sprintf("%.2f times its share of requests", plan.After.Imbalance))
	if a.state.Pool() != nil {
		return fmt.Sprintf("After a plan, the busiest node would have %s. The plan moves %s. docs/twemproxy.md says how Foreshard takes the pool over with no downtime.", gain, size)
	}
	if !d.Cluster {
		return fmt.Sprintf("With the keys placed by their load, the busiest node would have %s. That moves about %s. docs/adopting.md says how Foreshard can route and move them.",
			gain, resource.Bytes(float64(plan.Bytes)))
	}
	return fmt.Sprintf("After a plan, the busiest node would have %s. The plan moves %s. `foreshard run --cluster %s` proposes one, and moves nothing until you approve.",
		gain, size, a.Seeds[0])
}
