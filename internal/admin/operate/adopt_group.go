package operate

import (
	"context"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const maxKeyBytes = 256 << 20

// An Obstacle is why an adoption leaves a key where it is.
type Obstacle string

// The obstacles.
const (
	Conflict   Obstacle = "conflict"
	OnlyCopy   Obstacle = "only_copy"
	SlotMoving Obstacle = "slot_moving"
	TooLarge   Obstacle = "too_large"
	Unmovable  Obstacle = "unmovable"
	NotWritten Obstacle = "not_written"
	Changed    Obstacle = "changed"
	NoRoom     Obstacle = "no_room"
)

// Explain says what the obstacle is and what to do about it.
func (o Obstacle) Explain() string {
	return map[Obstacle]string{
		Conflict:   "their owner has another value: compare each pair, and delete the stale one",
		OnlyCopy:   "their owner has no such key, so they may be the only copy: if they are live data, `foreshard adopt` moves them; if they are old copies, as after `foreshard recover`, --discard --force deletes them for good",
		SlotMoving: "their slot is moving: run this again when the move is done",
		TooLarge:   "they pass 256 MiB or the owner's proto-max-bulk-len: move them with MIGRATE",
		Unmovable:  "their owner lacks their module, or they are time series that may have compaction rules, which --force moves without the rules",
		NotWritten: "their owner could not restore them: run the same release and modules on every node",
		Changed:    "they changed meanwhile: stop whatever writes them",
		NoRoom:     "their owner has no room",
	}[o]
}

func (r *Report) leave(key string, why Obstacle) {
	if r.LeftBecause == nil {
		r.LeftBecause = map[Obstacle]int64{}
	}
	r.LeftBecause[why]++
	r.addExample(key)
}

// A group is the misplaced keys of one page that have one owner, and that nothing known stands in the way of.
type group struct {
	from, to *adoptedNode
	keys     []misplacedKey
}

type misplacedKey struct {
	name  string
	bytes int64
	// onOwner is set if the owner has a key of this name.
	onOwner bool
}

func (ad *Adoption) visitPage(ctx context.Context, from *adoptedNode, visit func(context.Context, group) error) error {
	keys, state, err := from.next(ctx)
	if err != nil {
		return err
	}
	byOwner := map[string][]string{}
	busy := state.Busy()
	for _, key := range keys {
		slot := state.Space().Slot([]byte(key))
		owner := state.Placement.Owner(slot)
		switch {
		case busy.Contains(slot):
			from.leave(key, SlotMoving)
		case !slices.ContainsFunc(ad.nodes, func(n *adoptedNode) bool { return n.Node == owner }):
			return fmt.Errorf("node %s has joined the fleet meanwhile: run this again", owner)
		default:
			byOwner[owner] = append(byOwner[owner], key)
		}
	}
	for _, to := range ad.nodes {
		if len(byOwner[to.Node]) == 0 {
			continue
		}
		g, err := ad.newGroup(ctx, from, to, byOwner[to.Node])
		if err == nil {
			err = visit(ctx, g)
		}
		if err != nil {
			return fmt.Errorf("keys on node %s that belong on %s: %w", from.Node, to.Node, err)
		}
	}
	return nil
}

func (ad *Adoption) newGroup(ctx context.Context, from, to *adoptedNode, keys []string) (group, error) {
	g, discard := group{from: from, to: to}, ad.adopter.Discard
	sizes, err := from.batcher.Sizes(ctx, keys)
	if err != nil {
		return g, err
	}
	ownerSizes, err := to.batcher.Sizes(ctx, keys)
	if err != nil {
		return g, err
	}
	var unmovable []store.UnmovableKey
	if !discard {
		if from.filters[to.Node] == nil {
			from.filters[to.Node] = preflight.Filter(from.profile, to.profile, ad.adopter.Force)
		}
		unmovable, err = from.conn.Unmovable(ctx, keys, from.filters[to.Node])
	}
	for i, key := range keys {
		switch {
		case sizes[i] == 0:
			from.Misplaced-- // it has expired
		case sizes[i] > int64(ad.keyLimit(to)):
			from.leave(key, TooLarge)
		case slices.ContainsFunc(unmovable, func(u store.UnmovableKey) bool { return u.Key == key }):
			from.leave(key, Unmovable)
		default:
			g.keys = append(g.keys, misplacedKey{key, sizes[i], ownerSizes[i] > 0})
		}
	}
	return g, err
}

func (ad *Adoption) keyLimit(owner *adoptedNode) int {
	if ad.adopter.Discard {
		return maxKeyBytes
	}
	return owner.profile.KeyLimit(maxKeyBytes)
}

// stillOwns reports whether the group's owner is still the key's, at the same address, and no move has its slot.
func (g group) stillOwns(state *control.State) func(key string) bool {
	busy := state.Busy()
	owner, _ := state.Node(g.to.Node)
	return func(key string) bool {
		slot := state.Space().Slot([]byte(key))
		return owner.Addr == g.to.addr && state.Placement.Owner(slot) == g.to.Node && !busy.Contains(slot)
	}
}
