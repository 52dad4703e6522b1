package operate

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/sentinel"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// spotCheckKeys is how many keys are looked at where an operator is waiting.
	spotCheckKeys = 5000
	statsTimeout  = 3 * time.Second
)

// statsOfAll returns the figures of the nodes that answer, by name.
func (o Operator) statsOfAll(ctx context.Context, state *control.State) map[string]store.Stats {
	ctx, cancel := context.WithTimeout(ctx, statsTimeout)
	defer cancel()
	answered := map[string]store.Stats{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, node := range state.Nodes {
		asking.Go(func() {
			if stats, err := statsOf(ctx, o.Nodes, node.Addr); err == nil {
				mu.Lock()
				defer mu.Unlock()
				answered[node.Name] = stats
			}
		})
	}
	asking.Wait()
	return answered
}

// checkNewServer refuses a server that is unfit, or is in the fleet under another name.
func (o Operator) checkNewServer(ctx context.Context, node control.Node, fleet map[string]store.Stats) (store.Stats, error) {
	stats, err := checkServer(ctx, o.Nodes, node)
	for name, member := range fleet {
		if err == nil && name != node.Name && member.RunID == stats.RunID {
			return stats, refusef("the server at %s is node %s already", node.Addr, name)
		}
	}
	if err != nil {
		return stats, err
	}
	return stats, o.checkOwnership(ctx, node)
}

// AddNode joins an empty node to the fleet, and plans the moves of the slots that the ring gives
// it. It returns the plan's id, which is empty if all of them are in other moves.
func (o Operator) AddNode(ctx context.Context, node control.Node) (string, error) {
	state, err := o.stateForNodeChange(ctx)
	if err != nil {
		return "", err
	}
	node, err = o.locate(ctx, node)
	if err != nil {
		return "", err
	}
	record := control.Record{Kind: control.KindAddNode, Node: &node}
	joined, err := control.Apply(state, state.Next, record)
	if err != nil {
		return "", control.Refusal{Cause: err}
	}
	if _, err := o.checkNewServer(ctx, node, o.statsOfAll(ctx, state)); err != nil {
		return "", err
	}
	if err := o.checkKeys(ctx, joined, node, spotCheckKeys); err != nil {
		return "", fmt.Errorf("%w: a node must join empty", err)
	}
	members := slices.DeleteFunc(slices.Clone(joined.Nodes), func(n control.Node) bool { return n.Draining })
	base, err := control.RingOf(state.Space(), members)
	if err != nil {
		return "", err
	}
	share := base.Placement().ByNode()[node.Name]
	if home := state.Space().Home(); home != nil && len(home.ByNode()[node.Name]) > 0 {
		share = home.ByNode()[node.Name] // a server of the pool comes back
	}
	share = share.Without(state.Busy())
	record.Plan = o.plan("node "+node.Name+" has joined", state.TransfersOf(share, func(ring.Slot) string { return node.Name }))
	if record.Plan != nil {
		if err := o.CheckMoves(ctx, joined, record.Plan.Moves); err != nil {
			return "", err
		}
	}
	return o.appendWithPlan(ctx, record)
}

// locate gives an address to a node that is given as a service.
func (o Operator) locate(ctx context.Context, node control.Node) (control.Node, error) {
	nodes := []control.Node{node}
	if err := sentinel.Locate(ctx, o.Sentinels, nodes); err != nil {
		return node, control.Refusal{Cause: err}
	}
	return nodes[0], nil
}

func (o Operator) appendWithPlan(ctx context.Context, record control.Record) (string, error) {
	if _, err := o.append(ctx, record); err != nil || record.Plan == nil {
		return "", err
	}
	return record.Plan.ID, nil
}

// SetNode changes what is known of a node, apart from its address. It moves nothing.
func (o Operator) SetNode(ctx context.Context, name string, attributes []string) error {
	state, err := o.Control.Sync(ctx)
	if err != nil {
		return err
	}
	node, err := nodeNamed(state, name)
	if err != nil {
		return err
	}
	if err := setAttributes(&node, attributes); err != nil {
		return control.Refusal{Cause: err}
	}
	_, err = o.append(ctx, control.Record{Kind: control.KindSetNode, Node: &node})
	return err
}

// DrainNode marks a node to take no more slots, and plans the moves of all that it has.
// It returns the plan's id, which is empty if it has none.
func (o Operator) DrainNode(ctx context.Context, name string) (string, error) {
	state, err := o.latest(ctx)
	if err != nil {
		return "", err
	}
	node, err := nodeNamed(state, name)
	if err != nil {
		return "", err
	}
	name = node.Name
	for _, move := range state.Active() {
		if move.Owner() == name || move.Transferring() && move.Touches(name) {
			return "", refusef("node %s is in move %s, which is still %s: wait for it, or cancel or finish it", name, move.ID, move.Phase)
		}
	}
	profiles := o.profiles(ctx, state, func(string) bool { return true })
	able, err := ableTargets(state, name, profiles)
	if err != nil {
		return "", err
	}
	newOwners, err := o.reassignSlots(state, name, able)
	if err != nil {
		return "", err
	}
	if o.PlaceDrain != nil {
		if placed, ok := o.PlaceDrain(ctx, state, name, able); ok {
			newOwners = placed
		}
	}
	if err := o.checkWith(ctx, state, newOwners, profiles); err != nil {
		return "", err
	}
	node.Draining = true
	return o.appendWithPlan(ctx, control.Record{Kind: control.KindSetNode, Node: &node, Plan: o.plan("node "+name+" is draining", newOwners)})
}

// ReplaceNode points a node's name at a replica that has been promoted in its place.
// Unless forced, the server must show that it has replicated from this fleet.
func (o Operator) ReplaceNode(ctx context.Context, name, addr string, forced bool) error {
	return o.ReplaceNodeWith(ctx, control.Node{Name: name, Addr: addr}, forced)
}

// ReplaceNodeWith is [Operator.ReplaceNode] for an address or a service. A node that is given an address no longer follows its Sentinels.
func (o Operator) ReplaceNodeWith(ctx context.Context, with control.Node, forced bool) error {
	state, err := o.stateForNodeChange(ctx)
	if err != nil {
		return err
	}
	with, err = o.locate(ctx, with)
	if err != nil {
		return err
	}
	name, addr := with.Name, with.Addr
	node, err := nodeNamed(state, name)
	if err != nil {
		return err
	}
	oldAddr, fleet := node.Addr, o.statsOfAll(ctx, state)
	node.Addr, node.Sentinel = addr, with.Sentinel
	misaddressed := o.misaddressed(ctx, state, func(n control.Node) bool { return n.Name == name || n.Addr == addr })
	for _, wrong := range misaddressed {
		delete(fleet, wrong.Name)
	}
	newOwner, err := o.checkNewServer(ctx, node, fleet)
	if err != nil {
		return err
	}
	// A router that has yet to hear of the change would go on writing to it.
	if old, answers := fleet[name]; answers && !old.Replica && old.RunID != newOwner.RunID {
		return refusef("node %s still takes writes at %s: stop that server, or make it a replica, first", name, oldAddr)
	}
	if onlySentinels := addr == oldAddr && !node.Sentinel.IsZero(); !forced && !onlySentinels {
		if err := o.checkReplicatedFromFleet(ctx, state, node); err != nil {
			return fmt.Errorf("%w; --force uses it all the same", err)
		}
	}
	// No two nodes may have one address, so the node that had this one has none until it is replaced in turn.
	for _, wrong := range misaddressed {
		if wrong.Name != name {
			wrong.Addr = fmt.Sprintf("(unknown):%d", state.NodeIndex(wrong.Name)+1)
			if _, err := o.append(ctx, control.Record{Kind: control.KindReplaceNode, Node: &wrong}); err != nil {
				return err
			}
		}
	}
	_, err = o.append(ctx, control.Record{Kind: control.KindReplaceNode, Node: &node})
	return err
}

func (o Operator) checkReplicatedFromFleet(ctx context.Context, state *control.State, node control.Node) error {
	if marker, err := ownership.MarkerAt(ctx, o.Nodes, node.Addr); err != nil {
		return control.Refusal{Cause: err}
	} else if ownership.FleetOf(marker) != state.FleetID {
		return refusef("the server at %s has not replicated from this fleet, so %s's keys would be lost", node.Addr, node.Name)
	}
	return o.checkHiddenKeys(ctx, state, node, spotCheckKeys)
}

// Unreachable returns the nodes that do not answer.
func (o Operator) Unreachable(ctx context.Context, state *control.State) []control.Node {
	fleet := o.statsOfAll(ctx, state)
	return slices.DeleteFunc(slices.Clone(state.Nodes), func(n control.Node) bool {
		_, answers := fleet[n.Name]
		return answers
	})
}
