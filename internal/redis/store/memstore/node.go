// Package memstore has nodes that live in memory: for the demo on a machine without Redis,
// and for the simulation. They hold strings, and counters that change as quietly as a stream's groups.
package memstore

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// buckets give keys an order that survives changes, which is what a scan needs.
const buckets = 64

// A Node is one store.
type Node struct {
	addr string
	now  func() time.Time

	mu       sync.Mutex
	runs     int
	data     [buckets]map[string]value
	tokens   map[string]string
	marker   string
	conns    []*conn // oldest first
	serial   int64
	commands int64

	eviction      store.Eviction
	maxMemory     int64
	refusesCopies bool
}

type value struct {
	text      string
	quiet     bool
	expiresAt int64
	usedAt    time.Time
}

// NewNode returns an empty node whose keys expire by the given clock.
func NewNode(addr string, now func() time.Time) *Node {
	n := &Node{addr: addr, now: now}
	n.clear()
	return n
}

func (n *Node) clear() {
	n.data, n.tokens, n.marker = [buckets]map[string]value{}, map[string]string{}, ""
}

// Restart drops every connection and begins a new run, with the node's data or without.
func (n *Node) Restart(keepData bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(n.conns) > 0 {
		n.conns[0].end()
	}
	n.runs++
	n.eviction = store.Eviction{Policy: n.eviction.Policy}
	if !keepData {
		n.clear()
	}
}

// A Snapshot is all that a node has stored at one moment.
type Snapshot struct {
	data   [buckets]map[string]value
	tokens map[string]string
	marker string
}

// Has reports whether the snapshot holds a token.
func (s *Snapshot) Has(token store.Token) bool { return s.tokens[token.Name] == token.Value }

// Snapshot returns what a replica would have if it had caught up now.
func (n *Node) Snapshot() *Snapshot {
	n.mu.Lock()
	defer n.mu.Unlock()
	s := &Snapshot{tokens: maps.Clone(n.tokens), marker: n.marker}
	for i, bucket := range n.data {
		if len(bucket) > 0 {
			s.data[i] = maps.Clone(bucket)
		}
	}
	return s
}

// RestartFrom is Restart with the data of a snapshot, which it takes over.
func (n *Node) RestartFrom(s *Snapshot) {
	n.Restart(false)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.data, n.tokens, n.marker = s.data, s.tokens, s.marker
}

// Flush deletes every key, Foreshard's own too.
func (n *Node) Flush() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.clear()
	for _, c := range n.conns {
		if c.notify != nil {
			c.notify("", store.ErrFlushed)
		}
	}
}

// Contents returns every key with its value and expiry, as text.
func (n *Node) Contents() map[string]string {
	n.mu.Lock()
	defer n.mu.Unlock()
	contents := map[string]string{}
	for bucket := range buckets {
		for _, key := range n.keysIn(bucket) {
			v, _ := n.get(key)
			contents[key] = fmt.Sprintf("%q until %d", v.text, v.expiresAt)
		}
	}
	return contents
}

func bucketOf(key string) int { return int(xxhash.Sum64String(key) % buckets) }

func (n *Node) keysIn(bucket int) []string {
	if len(n.data[bucket]) == 0 {
		return nil
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(n.data[bucket])), func(key string) bool {
		_, live := n.get(key)
		return !live
	})
}

func (n *Node) get(key string) (value, bool) {
	v, found := n.data[bucketOf(key)][key]
	if found && v.expiresAt != 0 && v.expiresAt <= n.now().UnixMilli() {
		n.delete(key)
		return value{}, false
	}
	return v, found
}

func (n *Node) set(key string, v value) {
	n.setUnannounced(key, v)
	n.announce(key)
}

func (n *Node) setUnannounced(key string, v value) {
	bucket := &n.data[bucketOf(key)]
	if *bucket == nil {
		*bucket = map[string]value{}
	}
	if v.usedAt.IsZero() {
		v.usedAt = n.now()
	}
	(*bucket)[key] = v
}

func (n *Node) delete(key string) {
	delete(n.data[bucketOf(key)], key)
	n.announce(key)
}

func (n *Node) announce(key string) {
	for _, c := range n.conns {
		if c.notify != nil {
			c.notify(key, nil)
		}
	}
}

// Subscribe opens a connection that calls notify with each changed key, and with an error once
// changes are missed. It is called in the order of the changes, and must not use the node.
func (n *Node) Subscribe(notify func(key string, err error)) (cancel func() error) {
	c := n.connect(store.WatcherName, notify)
	return c.Close
}

// A Fleet is a [store.Dialer] of the nodes in it, by their addresses.
type Fleet map[string]*Node

func (f Fleet) node(addr string) (*Node, error) {
	if f[addr] == nil {
		return nil, fmt.Errorf("cannot reach %s: there is no such node in memory", addr)
	}
	return f[addr], nil
}

// Open implements [store.Dialer].
func (f Fleet) Open(_ context.Context, addr string) (store.Store, error) {
	n, err := f.node(addr)
	if err != nil {
		return nil, err
	}
	return n.connect("foreshard", nil), nil
}

// Watch implements [store.Dialer].
func (f Fleet) Watch(_ context.Context, addr string, wanted func(string) bool) (store.Watcher, error) {
	n, err := f.node(addr)
	if err != nil {
		return nil, err
	}
	changes := store.NewChanges(wanted)
	return watcher{changes, n.Subscribe(func(key string, err error) {
		if err != nil {
			changes.Fail(err)
		} else {
			changes.Add(key)
		}
	})}, nil
}

type watcher struct {
	*store.Changes
	cancel func() error
}

func (w watcher) Close() error { return w.cancel() }

// Pipe implements [store.Dialer].
func (f Fleet) Pipe(ctx context.Context, addr string, protocol store.Protocol, name string) (store.Pipe, store.Marker, error) {
	n, err := f.node(addr)
	if err != nil {
		return nil, store.Marker{}, err
	}
	c := n.connect(name, nil)
	marker, err := c.Marker(ctx)
	return pipe{c, protocol}, marker, err
}
