package operate

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// cleaningTimeout is how long a removal waits for the copies of the dead node's moves to be deleted.
const cleaningTimeout = 20 * time.Second

// A Removal says what removing a node costs.
type Removal struct {
	Node string `json:"node"`
	// Lost slots lose all their keys, and begin empty on their new owners.
	Lost ring.Ranges `json:"lost"`
	// Keys is an estimate, from how many the other nodes have in a slot.
	Keys      int64              `json:"estimated_keys"`
	NewOwners []control.Transfer `json:"heirs"`
	// Salvageable moves still have a whole copy of some of the slots, which a forced rollback saves.
	Salvageable []string `json:"salvageable,omitempty"`
	// Unchecked new owners in a twemproxy pool have more keys than could be searched for stale ones of the lost slots.
	Unchecked []string `json:"unchecked,omitempty"`
	// Removed is false if the loss has yet to be confirmed.
	Removed bool `json:"removed"`
}

// RemoveNode takes a node out of the fleet. If it owns slots, it must be dead, and confirmed
// must be exactly those slots; otherwise nothing is done but to say what would be lost.
func (o Operator) RemoveNode(ctx context.Context, name string, confirmed ring.Ranges) (Removal, error) {
	state, err := o.stateForNodeChange(ctx)
	if err != nil {
		return Removal{}, err
	}
	fleet := o.statsOfAll(ctx, state)
	removal, err := o.removalOf(ctx, state, name, fleet)
	if err != nil || removal.Lost.String() != confirmed.String() {
		return removal, err
	}
	state, err = o.endMovesFrom(ctx, state, name)
	if err != nil {
		return removal, err
	}
	removal, err = o.removalOf(ctx, state, name, fleet)
	if err != nil || removal.Lost.String() != confirmed.String() {
		return removal, err
	}
	if state.Pool() != nil {
		removal.Unchecked, err = o.setStaleKeysAside(ctx, state, removal.NewOwners)
	} else {
		err = o.checkNoStaleKeys(ctx, state, removal.NewOwners)
	}
	if err != nil {
		return removal, err
	}
	_, err = o.append(ctx, control.Record{Kind: control.KindRemoveNode, Node: &control.Node{Name: name}, NewOwners: removal.NewOwners})
	removal.Removed = err == nil
	if _, alive := fleet[name]; alive && removal.Removed {
		node, _ := state.Node(name)
		o.release(ctx, node)
	}
	return removal, err
}

func (o Operator) checkNoStaleKeys(ctx context.Context, state *control.State, newOwners []control.Transfer) error {
	for _, newOwner := range newOwners {
		node, _ := state.Node(newOwner.To)
		if err := o.checkKeys(ctx, state, node, spotCheckKeys); err != nil {
			return fmt.Errorf("%w. Stale ones must not become visible: see `foreshard adopt --discard`", err)
		}
	}
	return nil
}

func (o Operator) removalOf(ctx context.Context, state *control.State, name string, fleet map[string]store.Stats) (Removal, error) {
	if _, err := nodeNamed(state, name); err != nil {
		return Removal{}, err
	}
	owned := state.Placement.ByNode()
	removal := Removal{Node: name, Lost: owned[name]}
	_, alive := fleet[name]
	if alive && len(removal.Lost) > 0 {
		return removal, refusef("node %[1]s answers and owns %[2]d slots: `foreshard node drain %[1]s` moves them without loss", name, removal.Lost.Len())
	}
	for _, move := range state.Active() {
		if alive && move.Touches(name) {
			return removal, refusef("node %s is in move %s, which is still %s: wait for it, or cancel or finish it", name, move.ID, move.Phase)
		}
		if move.Owner() == name && move.Phase == control.Switched && o.copyIsSealed(ctx, state, move) {
			removal.Salvageable = append(removal.Salvageable, move.ID)
		}
	}
	var keys, slots int64
	for survivor, stats := range fleet {
		keys, slots = keys+stats.Keys, slots+int64(owned[survivor].Len())
	}
	removal.Keys = keys * int64(removal.Lost.Len()) / max(slots, 1)

	var err error
	removal.NewOwners, err = o.reassignSlots(state, name, func(newOwner string) bool {
		_, answers := fleet[newOwner]
		return answers
	})
	return removal, err
}

func (o Operator) copyIsSealed(ctx context.Context, state *control.State, move *control.Move) bool {
	holder, _ := state.Node(move.Copy())
	marker, _ := ownership.MarkerAt(ctx, o.Nodes, holder.Addr)
	return slices.Contains(marker.Tokens, store.Seal(state.FleetID, move.ID, move.Seal, move.Switches))
}

// endMovesFrom has the copies of the node's slots deleted, so that no new owner begins with stale keys.
func (o Operator) endMovesFrom(ctx context.Context, state *control.State, name string) (*control.State, error) {
	for deadline := time.Now().Add(cleaningTimeout); ctx.Err() == nil; state = o.Control.Wait(ctx, state, time.Second) {
		moves := state.MovesWhere(func(m *control.Move) bool { return m.Active() && m.Owner() == name })
		if len(moves) == 0 {
			return state, nil
		}
		if time.Now().After(deadline) {
			return nil, refusef("move %s is still %s: see that a migrator is running, and try again", moves[0].ID, moves[0].Phase)
		}
		for _, move := range moves {
			record := move.Abort("node " + name + " is being removed")
			if move.Phase == control.Switched {
				record = move.Step(control.KindClean)
			} else if move.Phase == control.Cleaning {
				continue
			}
			if _, err := o.append(ctx, record); err != nil && !control.Refused(err) {
				return nil, err
			}
		}
	}
	return nil, ctx.Err()
}
