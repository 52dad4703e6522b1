package memstore

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// A conn is a [store.Store]. Its fields are guarded by its node's lock.
type conn struct {
	node   *Node
	id     int64
	name   string
	notify func(key string, err error)
	err    error

	keepsUsage bool
}

func (n *Node) connect(name string, notify func(string, error)) *conn {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.serial++
	c := &conn{node: n, id: n.serial, name: name, notify: notify}
	n.conns = append(n.conns, c)
	return c
}

func (c *conn) end() {
	c.err = fmt.Errorf("the connection to %s is lost", c.node.addr)
	c.node.conns = slices.DeleteFunc(c.node.conns, func(other *conn) bool { return other == c })
	if c.notify != nil {
		c.notify("", c.err)
	}
}

// do runs one command atomically, if the connection is still open.
func (c *conn) do(command func(n *Node)) error {
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	if c.err != nil {
		return c.err
	}
	command(c.node)
	return nil
}

// guarded is do for a command that needs a token.
func (c *conn) guarded(token store.Token, command func(n *Node)) error {
	refusal := store.ErrRevoked
	err := c.do(func(n *Node) {
		if held, ok := n.tokens[token.Name]; ok && held == token.Value {
			refusal = nil
			command(n)
		}
	})
	if err != nil {
		return err
	}
	return refusal
}

func (c *conn) Close() error {
	_ = c.do(func(*Node) { c.end() }) // fails only if it is closed already
	return nil
}

func (n *Node) runID() string { return fmt.Sprintf("%s#%d", n.addr, n.runs) }

func (c *conn) Stats(context.Context) (stats store.Stats, err error) {
	err = c.do(func(n *Node) {
		stats = store.Stats{RunID: n.runID(), Version: "memory", Clock: n.now(), Clients: int64(len(n.conns)), Commands: n.commands}
		for i := range n.data {
			stats.Keys += int64(len(n.data[i]))
		}
		stats.MaxMemory, stats.Policy, stats.EvictedKeys = n.maxMemory, n.eviction.Policy, n.eviction.Evicted
		if n.maxMemory > 0 {
			stats.UsedMemory = n.usedMemory()
		}
	})
	return stats, err
}

func (c *conn) Probe(context.Context) ([]byte, error) { return value{}.dump(), c.Err() }

func (c *conn) ProbeRestore(_ context.Context, dump []byte) error {
	if len(dump) == 0 || dump[0] != plainDump {
		return store.Unsupported("%s cannot read the other node's dump format", c.node.addr)
	}
	return c.Err()
}

func (c *conn) Err() error { return c.do(func(*Node) {}) }

func (c *conn) Scan(_ context.Context, cursor uint64, count int) (keys []string, next uint64, err error) {
	err = c.do(func(n *Node) {
		for next = cursor; next < buckets && len(keys) < count; next++ {
			keys = append(keys, n.keysIn(int(next))...)
		}
	})
	return keys, next % buckets, err
}

func (c *conn) Missing(_ context.Context, keys []string) (missing []string, err error) {
	err = c.do(func(n *Node) {
		for _, key := range keys {
			if _, found := n.get(key); !found {
				missing = append(missing, key)
			}
		}
	})
	return missing, err
}

// A dump is one of these bytes, and the value's text.
const plainDump, quietDump = 'p', 'q'

func (v value) dump() []byte {
	if v.quiet {
		return append([]byte{quietDump}, v.text...)
	}
	return append([]byte{plainDump}, v.text...)
}

func (c *conn) entry(key string) store.Entry {
	v, found := c.node.get(key)
	if !found {
		return store.Entry{Key: key}
	}
	return store.Entry{Key: key, Dump: v.dump(), ExpiresAt: v.expiresAt, ChangesUnannounced: v.quiet, Memory: v.memory(key), Usage: c.usage(v)}
}

func (n *Node) put(entry store.Entry) {
	if entry.Dump == nil {
		n.delete(entry.Key)
		return
	}
	usedAt := n.now().Add(-time.Duration(entry.Usage.Value) * time.Second)
	n.set(entry.Key, value{text: string(entry.Dump[1:]), quiet: entry.Dump[0] == quietDump, expiresAt: entry.ExpiresAt, usedAt: usedAt})
}

func (c *conn) Read(_ context.Context, token store.Token, keys []string, budget, maxKey int) (entries []store.Entry, err error) {
	err = c.guarded(token, func(*Node) {
		for _, key := range keys {
			entry := c.entry(key)
			if entry.Memory > maxKey {
				entry = store.Entry{Key: key, Memory: entry.Memory}
			}
			entries = append(entries, entry)
			budget -= len(entry.Dump)
			if entry.Dump != nil && budget <= 0 {
				break
			}
		}
	})
	return entries, err
}

func (c *conn) Write(_ context.Context, token store.Token, entries []store.Entry) error {
	var refusal error
	err := c.guarded(token, func(n *Node) {
		if n.refusesCopies && slices.ContainsFunc(entries, func(e store.Entry) bool { return e.Dump != nil }) {
			refusal = store.ErrFull
			return
		}
		for _, entry := range entries {
			n.put(entry)
		}
	})
	return cmp.Or(err, refusal)
}

func (c *conn) Checksum(_ context.Context, key string) (sum uint64, err error) {
	err = c.do(func(*Node) { sum = xxhash.Sum64(c.entry(key).Dump) })
	return sum, err
}

func (c *conn) Signal(_ context.Context, token store.Token, id string) error {
	return c.guarded(token, func(n *Node) { n.announce(store.SignalPrefix + id) })
}

func (c *conn) Grant(_ context.Context, token store.Token) error {
	return c.do(func(n *Node) { n.tokens[token.Name] = token.Value })
}

func (c *conn) Revoke(_ context.Context, token store.Token) error {
	return c.do(func(n *Node) {
		if n.tokens[token.Name] == token.Value {
			delete(n.tokens, token.Name)
		}
	})
}

func (c *conn) SwapToken(_ context.Context, seen store.Token, next string) (swapped bool, err error) {
	err = c.do(func(n *Node) {
		swapped = n.tokens[seen.Name] == seen.Value
		if swapped {
			n.tokens[seen.Name] = next
		}
	})
	return swapped, err
}

func (c *conn) Tokens(context.Context) (tokens []store.Token, err error) {
	err = c.do(func(n *Node) { tokens = n.allTokens() })
	return tokens, err
}

func (n *Node) allTokens() (tokens []store.Token) {
	for _, name := range slices.Sorted(maps.Keys(n.tokens)) {
		tokens = append(tokens, store.Token{Name: name, Value: n.tokens[name]})
	}
	return tokens
}

func (c *conn) Marker(context.Context) (marker store.Marker, err error) {
	err = c.do(func(n *Node) {
		marker = store.Marker{Value: n.marker, RunID: n.runID(), Tokens: n.allTokens(), Evictable: n.eviction.Policy.Evictable(), Evicted: n.eviction.Evicted}
	})
	return marker, err
}

func (c *conn) SwapMarker(_ context.Context, seen, next string) (swapped bool, err error) {
	err = c.do(func(n *Node) {
		swapped = n.marker == seen
		if swapped {
			n.marker = next
		}
	})
	return swapped, err
}

func (c *conn) Clients(context.Context) (clients []store.Client, err error) {
	err = c.do(func(n *Node) {
		for _, other := range n.conns {
			clients = append(clients, store.Client{ID: other.id, Name: other.name})
		}
	})
	return clients, err
}

func (c *conn) Kill(_ context.Context, id int64) error {
	return c.do(func(n *Node) {
		if at := slices.IndexFunc(n.conns, func(other *conn) bool { return other.id == id }); at >= 0 {
			n.conns[at].end()
		}
	})
}
