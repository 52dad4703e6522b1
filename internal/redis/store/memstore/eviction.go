package memstore

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// SetPolicy gives the node a maxmemory and a policy, which outlast a restart. It evicts only when [Node.Evict] says so.
func (n *Node) SetPolicy(policy store.Policy, maxMemory int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.eviction.Policy, n.maxMemory = policy, maxMemory
	n.eviction.ConfigSets++
}

// RefuseCopies has the node answer a migrator as one does that is full and finds nothing to evict.
func (n *Node) RefuseCopies(refuse bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.refusesCopies = refuse
}

// Evict removes a key, which may be one of Foreshard's own, if the policy allows. It reports whether it did.
func (n *Node) Evict(key string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	v, found := n.get(key)
	if !n.eviction.Policy.Evictable().Covers(v.expiresAt != 0) {
		return false
	}
	switch {
	case key == store.MarkerKey && n.marker != "":
		n.marker = ""
	case key == store.TokensKey && len(n.tokens) > 0:
		clear(n.tokens)
	case found:
		n.delete(key)
	default:
		return false
	}
	n.eviction.Evicted++
	return true
}

// Has reports whether the node has a key.
func (n *Node) Has(key string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	_, found := n.get(key)
	return found
}

func (n *Node) usedMemory() (bytes int64) {
	for _, bucket := range n.data {
		for key, v := range bucket {
			bytes += int64(v.memory(key))
		}
	}
	return bytes
}

func (v value) memory(key string) int { return len(key) + len(v.text) + 1 }

func (c *conn) Eviction(context.Context) (eviction store.Eviction, err error) {
	err = c.do(func(n *Node) { eviction = n.eviction })
	return eviction, err
}

// KeepUsage has reads leave a key's usage alone, as they always do here.
func (c *conn) KeepUsage(context.Context) (readsTouch bool, err error) {
	return false, c.do(func(*Node) { c.keepsUsage = true })
}

// usage is the time since the key was written, whatever the policy.
func (c *conn) usage(v value) store.Usage {
	if !c.keepsUsage {
		return store.Usage{}
	}
	return store.Usage{Measure: store.IdleTime, Value: int64(c.node.now().Sub(v.usedAt) / time.Second)}
}

func (c *conn) Usages(_ context.Context, keys []string) (usages []store.KeyUsage, err error) {
	err = c.do(func(n *Node) {
		for _, key := range keys {
			usage := store.KeyUsage{Key: key}
			if v, found := n.get(key); found {
				usage.Memory, usage.Expires, usage.Usage = v.memory(key), v.expiresAt != 0, c.usage(v)
			}
			usages = append(usages, usage)
		}
	})
	return usages, err
}
