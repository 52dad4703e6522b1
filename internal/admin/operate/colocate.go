package operate

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Colocate adds groups of prefixes to the fleet, as [ring.AddPrefixes] takes them, and plans the moves that bring their
// keys together. It returns the plan's id, which is empty if nothing has to move. It also takes up any earlier change
// whose moves have failed.
func (o Operator) Colocate(ctx context.Context, groups []string) (string, error) {
	return o.changePrefixes(ctx, func(has []ring.Prefix) ([]ring.Prefix, error) { return ring.AddPrefixes(has, groups...) })
}

// Uncolocate is the reverse of [Operator.Colocate].
func (o Operator) Uncolocate(ctx context.Context, groups []string) (string, error) {
	texts := strings.Split(strings.Join(groups, ","), ",")
	return o.changePrefixes(ctx, func(has []ring.Prefix) ([]ring.Prefix, error) {
		for _, text := range texts {
			if !slices.ContainsFunc(has, func(p ring.Prefix) bool { return p.Text == text }) {
				return nil, refusef("the fleet has no prefix %q: `foreshard colocate` lists them", text)
			}
		}
		return slices.DeleteFunc(ring.Settle(has), func(p ring.Prefix) bool { return slices.Contains(texts, p.Text) }), nil
	})
}

func (o Operator) changePrefixes(ctx context.Context, change func(has []ring.Prefix) ([]ring.Prefix, error)) (string, error) {
	state, err := o.latest(ctx)
	if err != nil {
		return "", err
	}
	if state.Kind() != control.Ring {
		return "", control.Refusal{Cause: state.Kind().CheckRoutable()}
	}
	hashing := state.Space().Hashing()
	hashing.Colocate, err = change(hashing.Colocate)
	if err != nil {
		return "", control.Refusal{Cause: err}
	}
	goal, err := state.Space().With(hashing)
	if err != nil {
		return "", control.Refusal{Cause: err}
	}
	if goal.Equal(state.Space()) {
		return "", nil
	}
	c := carriers{state: state, goal: goal, byEnds: map[[2]string]ring.Slot{}, targets: map[ring.Slot]string{}}
	prefixes, err := c.routeAll()
	if err != nil {
		return "", err
	}
	transfers := state.TransfersOf(ring.RangesOf(slices.Collect(maps.Keys(c.targets))), c.ownerAfter)
	record := control.Rehash(prefixes, o.plan("colocated prefixes have changed", transfers))
	record.Action = "colocate"
	changed, err := control.Apply(state, state.Next, record)
	if err != nil {
		return "", control.Refusal{Cause: err}
	}
	if err := o.CheckMoves(ctx, changed, transfers); err != nil {
		return "", err
	}
	return o.appendWithPlan(ctx, record)
}

// carriers chooses, for each pair of nodes, one slot of the first that takes a prefix's keys to the second.
// The slot's own keys go along.
type carriers struct {
	state *control.State
	// goal is the space that the fleet has in the end.
	goal    ring.Space
	byEnds  map[[2]string]ring.Slot
	targets map[ring.Slot]string
}

func (c carriers) ownerAfter(slot ring.Slot) string {
	if target, carries := c.targets[slot]; carries {
		return target
	}
	return c.state.Placement.Owner(slot)
}

// routeAll returns the prefixes that the fleet has while the carriers move.
func (c carriers) routeAll() ([]ring.Prefix, error) {
	var unchanged, changing []ring.Prefix
	has, wanted := c.state.Space().Hashing().Colocate, c.goal.Hashing().Colocate
	for _, p := range wanted {
		if slices.ContainsFunc(has, func(old ring.Prefix) bool { return old.Text == p.Text && old.Tag() == p.Tag() && old.Settled() }) {
			unchanged = append(unchanged, p)
		} else {
			changing = append(changing, p)
		}
	}
	for _, old := range has {
		at := slices.IndexFunc(wanted, func(p ring.Prefix) bool {
			return strings.HasPrefix(old.Text, p.Text) || strings.HasPrefix(p.Text, old.Text)
		})
		if at < 0 {
			changing = append(changing, ring.Prefix{Text: old.Text, Group: old.Group, Leaving: true})
		} else if wanted[at].Text != old.Text {
			return nil, refusef("prefix %q overlaps the fleet's %[2]q: run `foreshard colocate remove %[2]q` first", wanted[at].Text, old.Text)
		}
	}
	// A new carrier changes where the keys of its own slot must go, which may call for another.
	for chosen := -1; chosen < len(c.targets); {
		chosen = len(c.targets)
		for i := range changing {
			var err error
			changing[i].Via, err = c.route(changing[i].Text)
			if err != nil {
				return nil, err
			}
		}
	}
	return append(unchanged, changing...), nil
}

func (c carriers) route(prefix string) (map[ring.Slot]ring.Ranges, error) {
	now, then, carried := c.state.Space().PrefixSlots(prefix), c.goal.PrefixSlots(prefix), map[ring.Slot][]ring.Slot{}
	for slot := range ring.Slot(c.goal.Len()) {
		ends := [2]string{c.state.Placement.Owner(now(slot)), c.ownerAfter(then(slot))}
		if _, chosen := c.byEnds[ends]; !chosen {
			free := c.freeSlots(ends[0], ends[0] == ends[1])
			if len(free) == 0 {
				return nil, refusef("node %s has too few slots to carry the keys that begin with %q: move some to it first", ends[0], prefix)
			}
			c.byEnds[ends] = free[rand.IntN(len(free))] // so that another try avoids one that cannot move
			c.targets[c.byEnds[ends]] = ends[1]
		}
		carried[c.byEnds[ends]] = append(carried[c.byEnds[ends]], slot)
	}
	via := map[ring.Slot]ring.Ranges{}
	for carrier, slots := range carried {
		via[carrier] = ring.RangesOf(slots)
	}
	return via, nil
}

// freeSlots returns the node's slots that carry nothing yet. Those that prefixes have in the end serve only if they stay.
func (c carriers) freeSlots(node string, stays bool) []ring.Slot {
	taken := slices.Collect(maps.Keys(c.targets))
	for _, p := range c.goal.Colocated() {
		if !stays {
			taken = append(taken, c.goal.Slot([]byte(p.Text)))
		}
	}
	return slices.Collect(c.state.Placement.ByNode()[node].Without(ring.RangesOf(taken)).All())
}
