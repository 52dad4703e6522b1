package e2e

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

const faultCacheMemory, fillerBytes = "6mb", 8000

// newCacheFleet returns a fleet whose three nodes run full, with these policies. They must cover the same keys.
func newCacheFleet(t *testing.T, broker *testenv.Server, startNode redistest.Starter, policies ...string) *faultFleet {
	next := 0
	r := newFaultFleet(t, broker, func(t testing.TB, _ ...string) *testenv.Server {
		next++
		return startNode(t, "--maxmemory", faultCacheMemory, "--maxmemory-policy", policies[next-1])
	})
	r.history.evictable = store.Policy(policies[0]).Evictable()
	testenv.Eventually(t, func() error {
		for range 200 {
			r.writeFiller()
		}
		if slices.ContainsFunc(r.nodes, func(n node) bool { return strings.Contains(n.client.Must("INFO", "stats"), "evicted_keys:0\r") }) {
			return errors.New("a node is not full yet")
		}
		return nil
	})
	return r
}

func (r *faultFleet) writeFiller() {
	key := fmt.Sprint("filler:", r.history.unique.Add(1))
	_ = r.clients[len(r.clients)-1].Set(context.Background(), key, strings.Repeat("x", fillerBytes), time.Hour).Err() // faults make some fail
}

// keepEvicting has each node evict about a tenth of its keys a second, until ctx ends.
func (r *faultFleet) keepEvicting(ctx context.Context) {
	for pace := time.Tick(5 * time.Millisecond); ctx.Err() == nil; <-pace {
		r.writeFiller()
	}
}

// evictionFaults are those that only a cache has.
var evictionFaults = []fault{
	{name: "the target evicts all that it can", inject: func(r *faultFleet, m *control.Move) { r.evictAll(m.To) }},
	{name: "the target stops evicting", inject: func(r *faultFleet, m *control.Move) {
		target := r.node(m.To).client
		policy := target.ConfigGet(r.Context(), "maxmemory-policy").Val()["maxmemory-policy"]
		target.Must("CONFIG", "SET", "maxmemory-policy", "noeviction")
		r.awaitPhase(m.ID, control.Switched)
		target.Must("CONFIG", "SET", "maxmemory-policy", policy)
	}},
	{name: "the source evicts all that it can", inject: func(r *faultFleet, m *control.Move) { r.evictAll(m.From) }},
}

func (r *faultFleet) evictAll(name string) {
	client := r.node(name).client
	client.Must("CONFIG", "SET", "maxmemory", 1)
	testenv.Eventually(r, func() error {
		if left := client.Must("KEYS", "filler:*"); left != "[]" {
			return fmt.Errorf("%.100s are left", left)
		}
		return nil
	})
	client.Must("CONFIG", "SET", "maxmemory", faultCacheMemory)
}

// cacheFaults returns a few, or in a soak all but two. No move ends on a node that cannot hold a token, and a
// replica that lags brings back keys that its primary has evicted, with or without a move.
func cacheFaults() []fault {
	if *soakMoves == 0 {
		return evictionFaults[:2]
	}
	return slices.DeleteFunc(slices.Concat(evictionFaults, faults), func(f fault) bool {
		return f.name == targetFills.name || f.name == failover.name
	})
}

func TestTheCheckerAllowsMissesOnlyForEvictableKeys(t *testing.T) {
	set := func(value int64) porcupine.Operation {
		return porcupine.Operation{Input: input{sets, value}, Output: int64(0)}
	}
	read := func(value int64) porcupine.Operation {
		return porcupine.Operation{Input: input{effect: reads}, Output: value}
	}
	deleted := porcupine.Operation{Input: input{effect: deletes}, Output: int64(0)}
	for name, c := range map[string]struct {
		calls              []porcupine.Operation
		lasting, evictable bool
	}{
		"the last value":              {[]porcupine.Operation{set(1), set(2), read(2)}, true, true},
		"a miss":                      {[]porcupine.Operation{set(1), read(0)}, false, true},
		"an older value":              {[]porcupine.Operation{set(1), set(2), read(1)}, false, false},
		"a value after its deletion":  {[]porcupine.Operation{set(1), deleted, read(1)}, false, false},
		"a value after it was missed": {[]porcupine.Operation{set(1), read(0), read(1)}, false, false},
	} {
		for i := range c.calls {
			c.calls[i].Call, c.calls[i].Return = int64(2*i), int64(2*i+1)
		}
		lasting, evictable := porcupine.CheckOperations(modelFrom(0, false), c.calls), porcupine.CheckOperations(modelFrom(0, true), c.calls)
		if lasting != c.lasting || evictable != c.evictable {
			t.Errorf("%s passes for a lasting key: %t, and for an evictable one: %t", name, lasting, evictable)
		}
	}
}
