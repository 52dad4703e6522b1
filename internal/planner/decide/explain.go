package decide

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxListed bounds the overloads that a plan spells out.
const maxListed = 5

func formatTime(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }

// byUrgency puts overloads that happen without a node failure first, and then the largest.
func byUrgency(a, b solver.Overload) int {
	return cmp.Or(min(a.Lost, 0)-min(b.Lost, 0), cmp.Compare(b.Peak, a.Peak))
}

func worst(overloads []solver.Overload) solver.Overload { return slices.MinFunc(overloads, byUrgency) }

func (v *planningView) kindOf(o solver.Overload) resource.Kind {
	if o.Memory {
		return resource.Memory
	}
	return v.resources[o.Resource].kind
}

func (c *Core) describeOverload(v *planningView, o solver.Overload) string {
	use := 100 * o.Peak * (1 - c.cfg.Headroom)
	limit := fmt.Sprintf("(the limit is %.0f%%)", 100*(1-c.cfg.Headroom))
	of := "its capacity"
	if r := v.resources[o.Resource]; o.Memory {
		// The solver's limit is for the slots alone.
		node := v.state.Nodes[o.Node]
		if c.resources.MemoryScale != nil {
			use = 100 * (o.Peak*v.problem.Nodes[o.Node].MaxBytes + c.resources.Nodes[node.Name].BaseMemory) / c.memoryLimit(node)
		}
	} else if o.Resource > 0 {
		use, of = 100*(o.Peak*v.problem.Resources[o.Resource].Limits[o.Node]+r.base[o.Node])/r.limits[o.Node], "its capacity in "+r.kind.Title()
	}
	switch {
	case o.Memory:
		return fmt.Sprintf("node %s is forecast to use %.0f%% of its memory %s", v.name(o.Node), use, limit)
	case o.Lost < 0:
		return fmt.Sprintf("node %s is forecast to be overloaded%s, and to peak at %.0f%% of %s %s",
			v.name(o.Node), c.when(" from ", v.times[o.Point]), use, of, limit)
	}
	lost := "node " + v.name(o.Lost)
	if zone := v.state.Nodes[o.Lost].Zone; v.problem.Survive == solver.ZoneLoss && zone != "" {
		lost = fmt.Sprintf("zone %q", zone)
	}
	return fmt.Sprintf("if %s were lost, node %s would peak at %.0f%% of its capacity %s", lost, v.name(o.Node), use, limit)
}

func (v *planningView) describeDraining(placement []int) string {
	held := make([]int, len(v.state.Nodes))
	for _, n := range placement {
		held[n]++
	}
	var parts []string
	for n, node := range v.state.Nodes {
		if node.Draining && held[n] > 0 {
			parts = append(parts, fmt.Sprintf("node %s is draining and holds %d slots", node.Name, held[n]))
		}
	}
	return strings.Join(parts, "; ")
}

// unfixed says what is wrong with a placement, and why no better one was found.
func (c *Core) unfixed(v *planningView, placement []int, score solver.Score) (unfixed []string) {
	if score.SlotsOnDraining > 0 {
		unfixed = append(unfixed, v.describeDraining(placement)+" that are pinned, in a move, backed off, or that no other node can take")
	}
	overloads := slices.SortedStableFunc(slices.Values(score.Overloads), byUrgency)
	for _, o := range overloads[:min(len(overloads), maxListed)] {
		unfixed = append(unfixed, c.describeOverload(v, o))
	}
	if more := len(overloads) - maxListed; more > 0 {
		unfixed = append(unfixed, fmt.Sprintf("%d more limits are exceeded", more))
	}
	if needed, serving := c.nodesNeeded(v); needed > serving {
		unfixed = append(unfixed, fmt.Sprintf("no placement fits the peak: it needs %d nodes like these, and %d are serving", needed, serving))
	}
	unfixed = append(unfixed, c.describeDominantSlots(v)...)
	uneven := false
	for i, r := range v.resources {
		uneven = uneven || r.importance > 0 && v.withBase(r, score.Imbalances[i]) > c.thresholdOf(r)
	}
	if c.outOfBudget(v, score) && (len(overloads) > 0 || uneven) {
		unfixed = append(unfixed, fmt.Sprintf("the churn budget is spent; it comes back at %.0f%% of the keys per day (--churn)", 100*c.cfg.Churn))
	}
	if len(unfixed) > 0 || uneven {
		unfixed = append(unfixed, c.describeBarred(v)...)
	}
	return unfixed
}

// describeUnsampled warns of moves from a node whose slots cannot be told apart.
func (c *Core) describeUnsampled(moves []control.Transfer) []string {
	for _, m := range moves {
		if u := c.resources.Nodes[m.From].Usage; u != nil && u.TotalsOnly {
			return []string{fmt.Sprintf("only the totals of node %s can be measured, so its slots are taken to be alike: if a few keys are its load, this may not help", m.From)}
		}
	}
	return nil
}

func (c *Core) outOfBudget(v *planningView, score solver.Score) bool {
	oneSlot, _ := c.estimatedKeyShares(v.state)
	return v.problem.Budget-score.Churn <= max(min(oneSlot, c.cfg.ChurnBurst/2), c.cfg.ChurnBurst/100)
}

// describeDominantSlots names each slot that alone has more of some resource than any node's share.
func (c *Core) describeDominantSlots(v *planningView) (reasons []string) {
	var named []int
	for i, r := range v.resources {
		slot, part := v.largestSlot(r)
		if r.importance == 0 || !(v.withBase(r, part/slices.Max(v.problem.SharesOf(i))) > c.thresholdOf(r)) || slices.Contains(named, slot) {
			continue
		}
		of := "load"
		if r.kind != resource.Requests {
			of = r.kind.Title()
		}
		name, remedy := c.describeSlot(ring.Slot(slot), r.kind)
		named = append(named, slot)
		reasons = append(reasons, fmt.Sprintf("%s alone is %.0f%% of the %s, more than any node's share: no placement can even that out, so %s", name, 100*part, of, remedy))
	}
	return reasons
}

// largestSlot returns the slot that uses most of a resource over the horizon, and its part of the whole.
func (v *planningView) largestSlot(r *resourceView) (slot int, part float64) {
	total := 0.0
	for i := range v.problem.Slots {
		load := 0.0
		for t := r.first; t < min(r.end, len(v.problem.Slots[i].Load)); t++ {
			load += v.problem.Slots[i].Load[t] * v.problem.Weights[t]
		}
		total += load
		if load > part {
			slot, part = i, load
		}
	}
	return slot, part / total
}

// explainNoPlan explains why nothing moves although something should.
func (c *Core) explainNoPlan(v *planningView, need Decision, now solver.Score) Decision {
	d, but := Decision{Cause: NoGain}, "no move would gain enough to be worth its disruption"
	switch active := len(v.state.Active()); {
	case active > 0:
		d.Cause, but = InFlight, fmt.Sprintf("%d moves are in flight, and no further move would help yet", active)
	case len(v.holds) > 0:
		d.Cause, but = Blocked, "the moves that could help have failed"
	case need.Cause != Draining && c.outOfBudget(v, now):
		d.Cause, but = NoBudget, "nothing more may move yet"
	case need.Cause != Imbalance:
		but = "no move that is allowed would help"
	}
	unfixed := slices.DeleteFunc(c.unfixed(v, v.problem.Placement(), now), func(s string) bool { return s == need.Reason })
	if resting := c.slotsCoolingDown(); resting > 0 {
		unfixed = append(unfixed, fmt.Sprintf("%d slots are resting after a move, an abort or a dismissal", resting))
	}
	d.Reason = strings.Join(append([]string{need.Reason + ", but " + but}, unfixed...), "; ")
	return d
}

func (c *Core) slotsCoolingDown() (count int) {
	for slot := range c.learned.Moves.Cooldowns {
		if c.coolingDown(slot, false) {
			count++
		}
	}
	return count
}
