// Package recovery rebuilds a ring's control log from its nodes, after the log was lost or restored
// from an old backup. It moves and deletes no key.
package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
	runID  string
	marker store.Marker
	// record is nil if the node has none.
	record *ownership.Record
	// keys counts them by slot.
	keys []int64
}

func compareRecords(a, b *ownership.Record) int {
	return cmp.Or(cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Offset, b.Offset))
}

// findMembers returns the fleet's nodes. An old log may name nodes that have left, or old
// addresses, so the newest record that can be reached counts for more, and the operator's word for most.
func (r Recovery) findMembers(ctx context.Context) []control.Node {
	known, asked := r.Log.State().Nodes, map[string]bool{}
	var newest *ownership.Record
	for {
		members := r.withGivenNodes(known)
		at := slices.IndexFunc(members, func(n control.Node) bool { return !asked[n.Addr] })
		if at < 0 {
			return members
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
			members[at].Addr = given.Addr
		} else {
			members = append(members, given)
		}
	}
	return members
}

// readNodes fails unless every node answers, since any of them may have the newest record.
func (r Recovery) readNodes(ctx context.Context) ([]*node, error) {
	var nodes []*node
	for _, member := range r.findMembers(ctx) {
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
		nodes = append(nodes, n)
	}
	if len(nodes) == 0 {
		return nil, errors.New("the control log names no node: give at least one with --node NAME=HOST:PORT")
	}
	return nodes, nil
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
