// Package recovery rebuilds a ring's control log from its nodes, after the log was lost or restored
// from an old backup. It moves and deletes no key.
package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const scanPageKeys = 2048

// A node is what was found on one.
type node struct {
	control.Node
	// recordedAddr is set if the operator has given another address than the recorded one.
	recordedAddr string
	runID        string
	marker       store.Marker
	// record is nil if the node has none.
	record *ownership.Record
	// keys counts them by slot.
	keys []int64
	// routers are the hosts of the proxies and routers that are connected.
	routers []string
}

func compareRecords(a, b *ownership.Record) int {
	return cmp.Or(cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Offset, b.Offset))
}

// recordedMembers returns the nodes that the newest record names, or else the log, which may name nodes that have left.
func (r Recovery) recordedMembers(ctx context.Context) []control.Node {
	known, asked := r.Log.State().Nodes, map[string]bool{}
	var newest *ownership.Record
	for {
		members := slices.Concat(r.Nodes, known)
		at := slices.IndexFunc(members, func(n control.Node) bool { return !asked[n.Addr] })
		if at < 0 {
			return known
		}
		asked[members[at].Addr] = true
		n, err := r.readNode(ctx, members[at])
		if err == nil && n.record != nil && (newest == nil || compareRecords(n.record, newest) > 0) {
			newest, known = n.record, n.record.Nodes
		}
	}
}

func (r Recovery) withGivenNodes(known []control.Node) []control.Node {
	members := slices.Clone(known)
	for _, given := range r.Nodes {
		if at := slices.IndexFunc(members, func(n control.Node) bool { return n.Name == given.Name }); at >= 0 {
			members[at].Addr, members[at].Sentinel = given.Addr, cmp.Or(given.Sentinel, members[at].Sentinel)
		} else {
			members = append(members, given)
		}
	}
	return members
}

// readNodes fails unless every node answers, since any of them may have the newest record.
func (r Recovery) readNodes(ctx context.Context) ([]*node, error) {
	var nodes []*node
	recorded := r.recordedMembers(ctx)
	if r.Hashing.Twemproxy != nil && len(recorded) > 0 {
		r.Nodes = slices.DeleteFunc(slices.Clone(r.Nodes), func(server control.Node) bool { return r.isOutdated(ctx, server, recorded) })
	}
	for i, member := range r.withGivenNodes(recorded) {
		n, err := r.readNode(ctx, member)
		if err != nil {
			return nil, fmt.Errorf("node %[1]s: %[2]w. If it has another address now, or is gone and an empty server is to take its place, give that as --node %[1]s=HOST:PORT", member.Name, err)
		}
		if at := slices.IndexFunc(nodes, func(other *node) bool { return other.runID == n.runID }); at >= 0 {
			return nil, fmt.Errorf("nodes %s and %s are the same server", nodes[at].Name, n.Name)
		}
		if n.record != nil && n.record.Node != n.Name {
			return nil, fmt.Errorf("the server at %s is node %s, and not %s: correct --node", n.Addr, n.record.Node, n.Name)
		}
		if i < len(recorded) && recorded[i].Addr != n.Addr {
			n.recordedAddr = recorded[i].Addr
			if err := r.checkNotReplaced(ctx, n, recorded[i]); err != nil {
				return nil, err
			}
		}
		nodes = append(nodes, n)
	}
	switch {
	case len(nodes) == 0:
		return nil, errors.New("the control log names no node: give at least one with --node NAME=HOST:PORT")
	case len(nodes) == 1 && len(recorded) == 0:
		return nil, fmt.Errorf("node %s has no ownership record, so it cannot name the other nodes: give every node with --node", nodes[0].Name)
	}
	return nodes, nil
}

// isOutdated reports whether a server of a pool's file has left the fleet, or has been replaced by one that answers.
// The file lists them as they were when the fleet was created.
func (r Recovery) isOutdated(ctx context.Context, server control.Node, recorded []control.Node) bool {
	if at := slices.IndexFunc(recorded, func(n control.Node) bool { return n.Name == server.Name }); at >= 0 {
		now, err := r.readNode(ctx, recorded[at])
		if err != nil || now.record == nil || now.record.Node != server.Name {
			return false
		}
		listed, err := r.readNode(ctx, server)
		return err != nil || listed.record == nil || compareRecords(listed.record, now.record) <= 0
	}
	listed, err := r.readNode(ctx, server)
	return err != nil || ownership.FleetOf(listed.marker) == ""
}

// checkNotReplaced refuses a given address if the node's recorded one has a primary that is at least as recent, as after a failover.
func (r Recovery) checkNotReplaced(ctx context.Context, given *node, recorded control.Node) error {
	other, _ := r.readNode(ctx, recorded) // if it does not answer, the operator's word stands
	if other == nil || other.runID == given.runID || other.record == nil || other.record.Node != given.Name {
		return nil
	}
	if given.record != nil && compareRecords(given.record, other.record) > 0 {
		return nil
	}
	return fmt.Errorf("node %s was last at %s, which still answers, so the server at %s may be a former primary with old data: "+
		"correct --node, or stop the server that is not to be used", given.Name, recorded.Addr, given.Addr)
}

func (r Recovery) readNode(ctx context.Context, member control.Node) (*node, error) {
	conn, err := r.Dialer.Open(ctx, member.Addr)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	stats, err := conn.Stats(ctx)
	if err != nil {
		return nil, err
	}
	if err := stats.CheckStandalone(); err != nil {
		return nil, fmt.Errorf("the server at %s %w", member.Addr, err)
	}
	n := &node{Node: member, runID: stats.RunID}
	n.marker, err = conn.Marker(ctx)
	if err != nil {
		return nil, err
	}
	n.record, err = ownership.Read(n.marker)
	return n, err
}

// countKeys fails if a migrator is at work on the node, which shows that the fleet has a live log.
func (r Recovery) countKeys(ctx context.Context, n *node, space ring.Space) error {
	conn, err := r.Dialer.Open(ctx, n.Addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	clients, err := conn.Clients(ctx)
	if err != nil {
		return err
	}
	if at := slices.IndexFunc(clients, func(c store.Client) bool { return c.Name == store.WatcherName }); at >= 0 {
		return fmt.Errorf("a migrator at %s is moving its slots, so the fleet has a control log that works: use that one, or stop its stages first", clients[at].Addr)
	}
	for _, c := range clients {
		if c.RouterFleet() != "" {
			host, _, _ := net.SplitHostPort(c.Addr)
			n.routers = append(n.routers, host)
		}
	}
	n.keys = make([]int64, space.Len())
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		var keys []string
		keys, cursor, err = conn.Scan(ctx, cursor, scanPageKeys)
		if err != nil {
			return err
		}
		for _, key := range keys {
			n.keys[space.Slot([]byte(key))]++
		}
	}
	return nil
}
