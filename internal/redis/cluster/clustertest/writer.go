package clustertest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Tag is [cluster.Tag].
func Tag(slot ring.Slot) string { return cluster.Tag(slot) }

// A Writer sets, deletes and reads keys, and knows what each may hold: what was last
// acknowledged, or what a later write that failed would have made it.
type Writer struct {
	t      testing.TB
	client redis.Cmdable
	keys   []string
	// Every other key has an expiry, if expiry is set. A read may miss those that the policy covers.
	expiry  time.Duration
	expires map[string]bool
	policy  store.Evictable

	mu sync.Mutex
	// may has the values that a key may hold, of which "" is none.
	may    map[string][]string
	serial int

	acknowledged int
	random       *rand.Rand
}

// NewWriter sets so many keys in each of the slots.
func NewWriter(t testing.TB, client redis.Cmdable, slots ring.Ranges, keysPerSlot int) *Writer {
	t.Helper()
	return (&Writer{t: t, client: client}).fill(slots, keysPerSlot)
}

// NewCacheWriter is NewWriter for servers that evict. Every other key has an expiry, and only those that the policy covers may be missed.
func NewCacheWriter(t testing.TB, client redis.Cmdable, slots ring.Ranges, keysPerSlot int, policy store.Evictable) *Writer {
	t.Helper()
	return (&Writer{t: t, client: client, expiry: time.Hour, policy: policy}).fill(slots, keysPerSlot)
}

func (w *Writer) fill(slots ring.Ranges, keysPerSlot int) *Writer {
	w.t.Helper()
	w.may, w.expires, w.random = map[string][]string{}, map[string]bool{}, rand.New(rand.NewPCG(1, 2))
	batch := w.client.Pipeline()
	for slot := range slots.All() {
		for i := range keysPerSlot {
			key := fmt.Sprint(Tag(slot), "\xff ", i)
			w.keys, w.may[key] = append(w.keys, key), []string{"first"}
			w.expires[key] = w.expiry > 0 && i%2 == 1
			batch.Set(context.Background(), key, "first", w.expiryOf(key))
		}
	}
	if _, err := batch.Exec(context.Background()); err != nil {
		w.t.Fatal(err)
	}
	return w
}

func (w *Writer) expiryOf(key string) time.Duration {
	if w.expires[key] {
		return w.expiry
	}
	return 0
}

// Keys returns the keys that it writes.
func (w *Writer) Keys() []string { return w.keys }

// Write reads so many random keys, and changes each.
func (w *Writer) Write(count int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	ctx := context.Background()
	for range count {
		key := w.keys[w.random.IntN(len(w.keys))]
		if got, err := w.client.Get(ctx, key).Result(); err == nil || errors.Is(err, redis.Nil) {
			w.judge(key, got)
		}
		var value string
		var err error
		w.serial++
		if w.serial%4 == 0 {
			err = w.client.Del(ctx, key).Err()
		} else {
			value = fmt.Sprint(w.serial)
			err = w.client.Set(ctx, key, value, w.expiryOf(key)).Err()
		}
		if err == nil {
			w.may[key], w.acknowledged = nil, w.acknowledged+1
		}
		w.may[key] = append(w.may[key], value)
	}
}

func (w *Writer) judge(key, got string) {
	switch {
	case slices.Contains(w.may[key], got):
	case got != "":
		w.t.Errorf("a read is stale: %q holds %q, and should hold one of %q", key, got, w.may[key])
	case !w.policy.Covers(w.expires[key]):
		w.t.Errorf("a write is lost: %q is missing, and should hold one of %q", key, w.may[key])
	}
}

// Run writes until stop is called, which the end of the test does too.
func (w *Writer) Run() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for ctx.Err() == nil {
			w.Write(1)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	w.t.Cleanup(stop)
	return stop
}

// Check reads every key, and returns how many writes have been acknowledged.
func (w *Writer) Check() int {
	w.t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	testenv.Eventually(w.t, func() error {
		batch := w.client.Pipeline()
		for _, key := range w.keys {
			batch.Get(context.Background(), key)
		}
		replies, _ := batch.Exec(context.Background())
		for _, reply := range replies {
			if err := reply.Err(); err != nil && !errors.Is(err, redis.Nil) {
				return err
			}
		}
		for i, reply := range replies {
			w.judge(w.keys[i], reply.(*redis.StringCmd).Val())
		}
		return nil
	})
	return w.acknowledged
}
