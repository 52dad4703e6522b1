package ringmove_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	cacheBytes = 4 << 20
	valueBytes = 2000
	// Keys with this tag fill a node. Their slot never moves.
	residentTag = "{resident}"
)

var releases = map[string]redistest.Starter{"redis": testenv.Redis, "redis8": testenv.Redis8, "valkey": testenv.Valkey}

// caches returns a fleet whose nodes have a maxmemory and these policies, and are empty.
func caches(t *testing.T, start redistest.Starter, policyA, policyB string) *fleet {
	node := func(policy string) *testenv.Server {
		return start(t, "--maxmemory", strconv.Itoa(cacheBytes), "--maxmemory-policy", policy)
	}
	return fleetOf(t, node(policyA), node(policyB))
}

func evictedKeys(node redistest.Client) int {
	_, rest, _ := strings.Cut(node.Must("INFO"), "\nevicted_keys:")
	return must.Get(strconv.Atoi(strings.Fields(rest)[0]))
}

// overfill writes expiring keys to a node until it has evicted some more.
func (f *fleet) overfill(node redistest.Client) {
	for before := evictedKeys(node); evictedKeys(node) == before; {
		batch := node.Pipeline()
		for range 20 {
			batch.Set(f.Context(), fmt.Sprint(residentTag, rand.Uint64()), redistest.Value(0, valueBytes), time.Hour)
		}
		must.Get(batch.Exec(f.Context()))
	}
}

// planAllButResidents asks for every slot to go to b but that of the residents, and returns the move's id.
func (f *fleet) planAllButResidents() string {
	slots := everySlot.Without(ring.RangesOf([]ring.Slot{ring.Space{}.Slot([]byte(residentTag))}))
	f.log.Must(f.T, control.Admit(control.Plan{ID: "cache", Moves: []control.Transfer{{From: "a", To: "b", Slots: slots}}}))
	return "cache.1"
}

// evictOwnKeys does to a full node what its policy may do at any time.
func (f *fleet) evictOwnKeys(node redistest.Client) {
	f.overfill(node)
	node.Must("DEL", store.MarkerKey, store.TokensKey)
}

// setUsage gives a key an IDLETIME or a FREQ, unless it has been evicted.
func setUsage(node redistest.Client, key string, measure store.Measure, usage int) {
	if dump := node.Must("DUMP", key); dump != "<nil>" {
		node.Must("RESTORE", key, 0, dump, "REPLACE", string(measure), usage)
	}
}

func usageOf(node redistest.Client, key string, measure store.Measure) int {
	usage, err := strconv.Atoi(node.Must("OBJECT", string(measure), key))
	if err != nil {
		return -1
	}
	return usage
}

// A cacheClient sets, deletes and reads keys through the proxy, and knows what each may hold.
type cacheClient struct {
	*fleet
	// lasting keys have no expiry, and may not miss unless mayMissLasting is set.
	mayMissLasting bool
	values         map[string]string
	hits           atomic.Int64
}

const cacheKeys, lastingEvery = 1500, 20

func (c *cacheClient) set(i, version int) {
	key, value, life := fmt.Sprint("k", i), fmt.Sprint(version, ":", redistest.Value(i, valueBytes)), time.Hour
	if i%lastingEvery == 0 {
		life = 0
	}
	c.values[key] = value
	if err := c.client.Set(context.Background(), key, value, life).Err(); err != nil {
		c.Errorf("setting %s: %v", key, err)
	}
}

func (c *cacheClient) check(i int) {
	key := fmt.Sprint("k", i)
	got, err := c.client.Get(context.Background(), key).Result()
	switch missed := errors.Is(err, redis.Nil); {
	case missed && (i%lastingEvery != 0 || c.mayMissLasting):
		delete(c.values, key)
	case err != nil && !missed, got != c.values[key]:
		c.Errorf("%s is %.8q (%v), and was last set to %.8q", key, got, err, c.values[key])
	case !missed:
		c.hits.Add(1)
	}
}

// run works until stop is called, which then reads every key.
func (c *cacheClient) run() (stop func()) {
	for i := range cacheKeys {
		c.set(i, 0)
	}
	ctx, cancel := context.WithCancel(c.Context())
	var running sync.WaitGroup
	running.Go(func() {
		random := rand.New(rand.NewPCG(1, 0))
		for version, pace := 1, time.Tick(2*time.Millisecond); ctx.Err() == nil; version++ {
			<-pace
			switch i, op := random.IntN(cacheKeys), random.IntN(5); {
			case op == 0:
				delete(c.values, fmt.Sprint("k", i))
				if err := c.client.Del(context.Background(), fmt.Sprint("k", i)).Err(); err != nil {
					c.Error(err)
				}
			case op < 3:
				c.set(i, version)
			default:
				c.check(i)
			}
		}
	})
	c.Cleanup(running.Wait)
	return func() {
		cancel()
		running.Wait()
		for i := range cacheKeys {
			c.check(i)
		}
	}
}
