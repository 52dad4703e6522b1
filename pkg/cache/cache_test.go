package cache

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var errDown = errors.New("the store is down")

// A fixture is a synchronous cache over a store in which each key's value is its name.
type fixture struct {
	*Cache[string]
	t     testing.TB
	now   time.Time
	loads []string
	fault func(key string) error
}

func newFixture(t testing.TB, cfg Config[string]) *fixture {
	r := &fixture{t: t, now: time.Unix(0, 0), fault: func(string) error { return nil }}
	if cfg.Tiers == nil {
		cfg.Tiers = []Tier[string]{{Load: func(_ context.Context, key string) (Item[string], error) {
			r.loads = append(r.loads, key)
			return Item[string]{Value: key}, r.fault(key)
		}}}
	}
	cfg.Synchronous, cfg.Now = true, func() time.Time { return r.now }
	r.Cache = open(t, cfg)
	return r
}

func open[V any](t testing.TB, cfg Config[V]) *Cache[V] {
	c, err := New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

// read returns the share of so many reads that were hits.
func (r *fixture) read(count int, key func(i int) string) float64 {
	r.t.Helper()
	before := r.Stats().Hits
	for i := range count {
		want := key(i)
		if got, err := r.Get(context.Background(), want); got != want || err != nil {
			r.t.Fatalf("%s is %q: %v", want, got, err)
		}
	}
	return float64(r.Stats().Hits-before) / float64(count)
}

func TestContradictionsFailAtConstruction(t *testing.T) {
	load := func(context.Context, string) (Item[int], error) { return Item[int]{}, nil }
	for want, cfg := range map[string]Config[int]{
		"size must be":   {},
		"no eviction":    {Size: 1, Policy: 9},
		"negative":       {Size: 1, MaxAge: -1},
		"without a tier": {Size: 1, Prefetch: true},
		"tier 0 needs":   {Size: 1, Tiers: []Tier[int]{{}}},
		"tier 1 needs":   {Size: 1, Tiers: []Tier[int]{{Load: load}, {Load: load, Cost: math.NaN()}}},
	} {
		if _, err := New(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNothingStaleIsServedAndTheSizeHolds(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		versions, now := map[string]int{}, time.Unix(0, 0)
		size, random := rapid.IntRange(1, 20).Draw(rt, "size"), rand.New(rand.NewPCG(rapid.Uint64().Draw(rt, "seed"), 0))
		c, _ := New(Config[int]{
			Size: size, Policy: Policy(rapid.IntRange(0, 3).Draw(rt, "policy")), Prefetch: rapid.Bool().Draw(rt, "prefetch"),
			Synchronous: true, Now: func() time.Time { return now }, MaxAge: 20 * time.Second,
			Tiers: []Tier[int]{{Load: func(_ context.Context, key string) (Item[int], error) { return Item[int]{Value: versions[key]}, nil }}},
		})
		defer c.Close()
		for i, number := 0, 0; i < 400; i++ {
			number++
			if random.IntN(10) == 0 {
				number = random.IntN(30)
			}
			key, client := fmt.Sprint(number), c.For(uint64(i/50))
			now = now.Add(200 * time.Millisecond)
			switch random.IntN(30) {
			case 0:
				versions[key]++
				client.Wrote(key)
			case 1:
				key = fmt.Sprint(number + 1)
				versions[key]++
				c.Invalidate(key)
			case 2:
				key = fmt.Sprint(number + 1)
				versions[key]++
				c.Set(key, Item[int]{Value: versions[key]})
			case 3:
				if random.IntN(10) == 0 {
					clear(versions)
					c.Clear()
				}
			default:
				if got, _ := client.Get(t.Context(), key); got != versions[key] {
					rt.Fatalf("%s is at version %d, not %d", key, got, versions[key])
				}
			}
			if stats := c.Stats(); stats.Entries > size || 2*stats.Waiting > size {
				rt.Fatalf("%+v", stats)
			}
		}
	})
}

func TestExpiry(t *testing.T) {
	r := newFixture(t, Config[string]{Size: 9, MaxAge: time.Minute})
	soon := r.now.Add(time.Second)
	r.Set("soon", Item[string]{Expires: soon})
	r.Set("never", Item[string]{})
	if at, err := r.Expires(t.Context(), "soon"); !at.Equal(soon) || err != nil {
		t.Errorf("it expires at %s: %v", at, err)
	}
	for _, step := range []struct {
		after       time.Duration
		soon, never bool
	}{{time.Second - 1, true, true}, {time.Second, false, true}, {time.Minute, false, false}} {
		r.now = time.Unix(0, 0).Add(step.after)
		_, soon := r.Lookup("soon")
		if _, never := r.Lookup("never"); soon != step.soon || never != step.never {
			t.Errorf("after %s they are cached: %t, %t", step.after, soon, never)
		}
	}
}

func TestTiersAreAskedInOrder(t *testing.T) {
	tier := func(name string, faults map[string]error) Tier[string] {
		return Tier[string]{Load: func(_ context.Context, key string) (Item[string], error) {
			return Item[string]{Value: name}, faults[key]
		}}
	}
	c := open(t, Config[string]{Size: 9, Tiers: []Tier[string]{
		tier("near", map[string]error{"far": ErrNotFound, "nowhere": ErrNotFound, "spare": errDown, "unknown": errDown}),
		tier("far", map[string]error{"nowhere": fmt.Errorf("no row: %w", ErrNotFound), "unknown": ErrNotFound}),
	}})
	for key, want := range map[string]struct {
		value string
		err   error
	}{"near": {"near", nil}, "far": {"far", nil}, "spare": {"far", nil}, "nowhere": {"", ErrNotFound}, "unknown": {"", errDown}} {
		if value, err := c.Get(t.Context(), key); value != want.value || !errors.Is(err, want.err) {
			t.Errorf("%s: %q, %v", key, value, err)
		}
		if exists, err := c.Exists(t.Context(), key); exists != (want.err == nil) || (err != nil) != (key == "unknown") {
			t.Errorf("%s exists: %t, %v", key, exists, err)
		}
	}
}

// A slowStore answers each load when the test says so.
type slowStore struct {
	loads   atomic.Int32
	answers chan func() (Item[int], error)
}

func openSlow(t *testing.T, prefetch bool) (*Cache[int], *slowStore) {
	s := &slowStore{answers: make(chan func() (Item[int], error))}
	return open(t, Config[int]{Size: 64, Prefetch: prefetch, Tiers: []Tier[int]{{Load: func(ctx context.Context, _ string) (Item[int], error) {
		s.loads.Add(1)
		select {
		case answer := <-s.answers:
			return answer()
		case <-ctx.Done():
			return Item[int]{}, ctx.Err()
		}
	}}}}), s
}

func (s *slowStore) answer(value int) {
	s.answers <- func() (Item[int], error) { return Item[int]{Value: value}, nil }
	synctest.Wait()
}

// ask starts a read, and returns when that has to wait.
func ask(ctx context.Context, c *Cache[int], key string) <-chan string {
	result := make(chan string, 1)
	go func() {
		defer func() {
			if recover() != nil {
				result <- "panic"
			}
		}()
		value, err := c.Get(ctx, key)
		result <- fmt.Sprint(value, err)
	}()
	synctest.Wait()
	return result
}

func expect(t *testing.T, result <-chan string, want string) {
	t.Helper()
	if got := <-result; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLoadsUnderWay(t *testing.T) {
	for name, test := range map[string]func(*testing.T, *Cache[int], *slowStore){
		"are shared": func(t *testing.T, c *Cache[int], s *slowStore) {
			first, second := ask(t.Context(), c, "k"), ask(t.Context(), c, "k")
			s.answer(1)
			expect(t, first, "1 <nil>")
			expect(t, second, "1 <nil>")
		},
		"are neither kept nor joined after a change": func(t *testing.T, c *Cache[int], s *slowStore) {
			for i, change := range []func(string){c.Invalidate, c.Wrote, func(string) { c.Clear() }} {
				key := fmt.Sprint(i)
				old := ask(t.Context(), c, key)
				change(key)
				fresh := ask(t.Context(), c, key)
				s.answer(1)
				expect(t, old, "1 <nil>")
				if _, cached := c.Lookup(key); cached {
					t.Error("the old value is cached")
				}
				s.answer(2)
				expect(t, fresh, "2 <nil>")
			}
		},
		"do not replace what is set": func(t *testing.T, c *Cache[int], s *slowStore) {
			ask(t.Context(), c, "k")
			c.Set("k", Item[int]{Value: 2})
			s.answer(1)
			expect(t, ask(t.Context(), c, "k"), "2 <nil>")
		},
		"do not pass one caller's cancellation or panic on": func(t *testing.T, c *Cache[int], s *slowStore) {
			ctx, cancel := context.WithCancel(t.Context())
			first, waiter, second := ask(ctx, c, "k"), ask(ctx, c, "k"), ask(t.Context(), c, "k")
			cancel()
			expect(t, first, "0 loading from tier 0: context canceled")
			if got := <-waiter; !strings.HasSuffix(got, "context canceled") {
				t.Errorf("a waiter that gave up got %q", got)
			}
			synctest.Wait()
			third := ask(t.Context(), c, "k")
			s.answers <- func() (Item[int], error) { panic("loader") }
			expect(t, second, "panic")
			s.answer(3)
			expect(t, third, "3 <nil>")
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, s := openSlow(t, false)
				test(t, c, s)
			})
		})
	}
}

func TestConcurrentClientsReadTheirOwnWrites(t *testing.T) {
	const clients, keys = 4, 300
	var versions [clients * keys]atomic.Int64
	c := open(t, Config[int64]{Size: 100, Prefetch: true, Tiers: []Tier[int64]{{Load: func(_ context.Context, key string) (Item[int64], error) {
		var number int
		if _, err := fmt.Sscan(key, &number); err != nil || number >= len(versions) {
			return Item[int64]{}, ErrNotFound
		}
		return Item[int64]{Value: versions[number].Load()}, nil
	}}}})
	var running sync.WaitGroup
	for client := range clients {
		running.Go(func() {
			for i := range 2000 {
				number := client*keys + i%keys
				if next := number + 1; i%7 == 0 && next%keys != 0 {
					versions[next].Add(1)
					c.Invalidate(fmt.Sprint(next))
				}
				if got, err := c.For(uint64(client)).Get(t.Context(), fmt.Sprint(number)); got != versions[number].Load() || err != nil {
					t.Errorf("%d is at version %d, not %d: %v", number, got, versions[number].Load(), err)
				}
			}
		})
	}
	running.Wait()
}

func TestAHitDoesNotAllocate(t *testing.T) {
	r := newFixture(t, Config[string]{Size: 9, Policy: LRU})
	r.Set("k", Item[string]{})
	if allocations := testing.AllocsPerRun(100, func() { _, _ = r.For(7).Get(context.Background(), "k") }); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
