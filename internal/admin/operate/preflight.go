package operate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	inspectTimeout = 10 * time.Second
	inspectAtOnce  = 32
)

// A Preflight has an operator's moves checked before they are planned, and not only by the migrator.
type Preflight struct {
	// Warnings are the findings that did not refuse a move.
	Warnings preflight.Findings
}

// profiles returns those of the wanted nodes that answer, by name. The others are left to the migrator.
func (o Operator) profiles(ctx context.Context, state *control.State, wanted func(name string) bool) map[string]store.Profile {
	if o.Preflight == nil || state.EventsOnly() || state.Kind() == control.Watched {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	profiles := map[string]store.Profile{}
	var mu sync.Mutex
	var asking errgroup.Group
	asking.SetLimit(inspectAtOnce)
	for _, node := range state.Nodes {
		if !wanted(node.Name) {
			continue
		}
		asking.Go(func() error {
			conn, err := o.Nodes.Open(ctx, node.Addr)
			if err != nil {
				return err
			}
			defer conn.Close()
			profile, err := preflight.Inspect(ctx, preflight.NodeOf(state, node, conn, o.Nodes))
			if err == nil {
				mu.Lock()
				defer mu.Unlock()
				profiles[node.Name] = profile
			}
			return err
		})
	}
	_ = asking.Wait() // a node that fails has no profile
	return profiles
}

// CheckMoves refuses transfers that a migrator would refuse, and adds its other findings to the warnings.
func (o Operator) CheckMoves(ctx context.Context, state *control.State, transfers []control.Transfer) error {
	return o.checkWith(ctx, state, transfers, o.profiles(ctx, state, func(name string) bool {
		return slices.ContainsFunc(transfers, func(t control.Transfer) bool { return t.From == name || t.To == name })
	}))
}

func (o Operator) checkWith(ctx context.Context, state *control.State, transfers []control.Transfer, profiles map[string]store.Profile) error {
	var found, pins preflight.Findings
	movable := false
	for _, t := range transfers {
		source, sourceKnown := profiles[t.From]
		target, targetKnown := profiles[t.To]
		if sourceKnown && targetKnown {
			found = found.Add(preflight.Check(source, target, o.Forced))
		}
		free := t.Slots
		for i, end := range []store.Profile{source, target} {
			held, slots := preflight.CheckPins(end, state.Space(), t.Slots, i == 1)
			pins, free = pins.Add(held), free.Without(slots)
		}
		movable = movable || len(free) > 0
	}
	refusals := found.With(preflight.Refuse)
	if !movable {
		refusals = refusals.Add(pins)
	}
	if len(refusals) > 0 {
		return refusef("%s", refusals)
	}
	if o.Preflight != nil {
		o.Preflight.Warnings = found.Add(pins).Add(o.bypassed(ctx, state, transfers))
	}
	return nil
}

// bypassed returns a finding for each node whose direct clients the transfers will wait for.
func (o Operator) bypassed(ctx context.Context, state *control.State, transfers []control.Transfer) (found preflight.Findings) {
	if o.Servers == nil || state.Kind() != control.Ring {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, statsTimeout)
	defer cancel()
	rule := preflight.BypassRuleFor(state, preflight.MinQuiet, 0)
	sources := slices.DeleteFunc(slices.Clone(state.Nodes), func(n control.Node) bool {
		return !rule.Twemproxy && !slices.ContainsFunc(transfers, func(t control.Transfer) bool { return t.From == n.Name })
	})
	for _, clients := range preflight.FindAllBypassers(ctx, o.Servers, sources, rule) {
		found = found.Add(clients.Findings())
	}
	return found
}

// ableTargets returns the nodes to drain a node to: those that the planner could choose, or else those that
// a migrator would not refuse. If every node would be refused, the error says why.
func ableTargets(state *control.State, leaving string, profiles map[string]store.Profile) (able func(string) bool, err error) {
	source, known := profiles[leaving]
	if !known {
		return func(string) bool { return true }, nil
	}
	var best, allowed []string
	var refusals preflight.Findings
	for _, node := range state.Nodes {
		target, answers := profiles[node.Name]
		if !answers || node.Draining || node.Name == leaving {
			continue
		}
		found := preflight.Check(source, target, false)
		if refused := found.With(preflight.Refuse); len(refused) > 0 {
			refusals = refusals.Add(refused)
			continue
		}
		allowed = append(allowed, node.Name)
		pinned := slices.ContainsFunc(store.Pins(target.Tokens), func(pin store.Pin) bool { return pin.All })
		if !pinned && !slices.ContainsFunc(found, preflight.Finding.StopsPlanner) {
			best = append(best, node.Name)
		}
	}
	if len(best) == 0 {
		best = allowed
	}
	if len(best) == 0 && len(refusals) > 0 && len(state.Placement.ByNode()[leaving]) > 0 {
		const shown = 3
		return nil, refusef("no other node can take the slots of %s: %s", leaving, refusals[:min(len(refusals), shown)])
	}
	return func(name string) bool { return slices.Contains(best, name) }, nil
}

// AcceptReplicas takes a standalone node's replicas as they are now: see [preflight.AcceptReplicas].
func (o Operator) AcceptReplicas(ctx context.Context, name string) error {
	state, err := o.Control.Sync(ctx)
	if err != nil {
		return err
	}
	node, err := nodeNamed(state, name)
	if err != nil {
		return err
	}
	if state.Kind() == control.Cluster {
		return refusef("a cluster lists its own replicas: to remove a dead one, run CLUSTER FORGET with its id on every server")
	}
	if err := state.Kind().CheckNodesEditable(); err != nil {
		return control.Refusal{Cause: err}
	}
	conn, err := o.Nodes.Open(ctx, node.Addr)
	if err != nil {
		return control.Refusal{Cause: err}
	}
	defer conn.Close()
	return preflight.AcceptReplicas(ctx, conn, node.Addr)
}

// AcceptStrays lets slots move from the named nodes of a ring whatever stray keys they have: see [preflight.AcceptStrays].
func AcceptStrays(ctx context.Context, dialer store.Dialer, state *control.State, names []string) error {
	if state.Kind() != control.Ring || state.EventsOnly() {
		return refusef("stray keys stop moves only between standalone nodes that Foreshard shards")
	}
	var nodes []control.Node
	for _, name := range names {
		node, err := nodeNamed(state, name)
		if err != nil {
			return err
		}
		nodes = append(nodes, node)
	}
	return onEach(ctx, dialer, nodes, preflight.AcceptStrays)
}

// AcceptClients lets moves go on while these clients use a ring's nodes directly: see [preflight.AcceptClients].
func AcceptClients(ctx context.Context, dialer store.Dialer, state *control.State, clients []string) error {
	if state.Kind() != control.Ring {
		return refusef("direct clients stop moves only between standalone nodes that Foreshard shards")
	}
	for _, client := range clients {
		if _, port, err := net.SplitHostPort(client); err == nil && strings.Trim(port, "0123456789") == "" || len(strings.Fields(client)) != 1 {
			return refusef("%q is neither an IP address without a port nor a connection's name", client)
		}
	}
	return onEach(ctx, dialer, state.Nodes, func(ctx context.Context, conn store.Store) error { return preflight.AcceptClients(ctx, conn, clients) })
}

func onEach(ctx context.Context, dialer store.Dialer, nodes []control.Node, do func(context.Context, store.Store) error) error {
	var failures []error
	for _, node := range nodes {
		conn, err := dialer.Open(ctx, node.Addr)
		if err == nil {
			err = do(ctx, conn)
			conn.Close()
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("node %s: %w", node.Name, err))
		}
	}
	return errors.Join(failures...)
}
