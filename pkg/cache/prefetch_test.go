package cache

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func rows(from int) func(int) string { return func(i int) string { return fmt.Sprint("row:", from+i) } }

// word spells a number without digits, so that no stride leads to it.
func word(n int) string {
	return strings.Map(func(digit rune) rune { return digit - '0' + 'a' }, fmt.Sprint(n))
}

func TestPrefetchedEntriesWaitApartAndExpire(t *testing.T) {
	r := newFixture(t, Config[string]{Size: 100, Prefetch: true})
	if hits := r.read(500, rows(0)); hits < 0.95 {
		t.Errorf("a scan hits %.2f", hits)
	}
	if s := r.Stats(); s.Entries != 100 || s.Waiting != maxAhead || s.Prefetches != s.PrefetchHits+maxAhead || int(s.Misses+s.Prefetches) != len(r.loads) {
		t.Errorf("after %d loads: %+v", len(r.loads), s)
	}

	r.loads = nil
	exists, _ := r.For(9).Exists(t.Context(), "row:500")
	if _, err := r.For(8).Expires(t.Context(), "row:501"); !exists || err != nil || len(r.loads) > 0 || r.Stats().Waiting != maxAhead-2 {
		t.Errorf("metadata reads loaded %q, and left %+v", r.loads, r.Stats())
	}
	r.now = r.now.Add(maxWait)
	_, used := r.For(7).Lookup("row:500")
	if _, unused := r.For(6).Lookup("row:502"); !used || unused || r.Stats().Waiting != 0 {
		t.Errorf("the entry that was read is cached: %t; one that was not: %t", used, unused)
	}
}

func TestTheMoreConfidentTheMoreItFetches(t *testing.T) {
	var ahead []int
	for _, run := range []int{2, 6, 100} {
		r, random, number := newFixture(t, Config[string]{Size: 200, Policy: LRU, Prefetch: true}), rand.New(rand.NewPCG(1, 0)), 0
		r.read(3000, func(int) string {
			number++
			if random.IntN(run) == 0 {
				number = random.IntN(1e8)
			}
			return fmt.Sprint("row:", number)
		})
		r.loads = nil
		r.read(3, rows(5e8))
		ahead = append(ahead, len(r.loads)-3)
	}
	if ahead[0] != 0 || ahead[1] == 0 || ahead[1] >= ahead[2] {
		t.Errorf("after runs of 2, 6 and 100 keys it fetches %v ahead", ahead)
	}
}

func TestItBacksOffWhilePrefetchesGoUnused(t *testing.T) {
	r := newFixture(t, Config[string]{Size: 100, Policy: LRU, Prefetch: true})
	// The model is right every time, but each key changes before it is read.
	r.read(3000, func(i int) string {
		r.Invalidate(rows(0)(i))
		return rows(0)(i)
	})
	if s := r.Stats(); s.Prefetches > 700 {
		t.Errorf("%+v", s)
	}
	r.read(3000, rows(3000))
	if hits := r.read(500, rows(6000)); hits < 0.95 {
		t.Errorf("once they would be used again, it hits %.2f", hits)
	}
}

func TestItBacksOffWhileTheStoreFails(t *testing.T) {
	for name, fail := range map[string]func() error{"error": func() error { return errDown }, "panic": func() error { panic("guessed key") }} {
		r, asked := newFixture(t, Config[string]{Size: 100, Prefetch: true}), ""
		r.fault = func(key string) error {
			if key != asked {
				return fail()
			}
			return nil
		}
		r.read(1000, func(i int) string {
			asked, r.now = rows(0)(i), r.now.Add(10*time.Millisecond)
			return asked
		})
		if s := r.Stats(); s.Failures == 0 || s.Failures > 8*maxAhead {
			t.Errorf("%s: in 10 seconds: %+v", name, s)
		}
		r.fault, r.now = func(string) error { return nil }, r.now.Add(maxPause)
		if hits := r.read(2000, rows(1000)); hits < 0.7 {
			t.Errorf("%s: with the store back it hits %.2f", name, hits)
		}
	}
}

func TestAReadOutlivesAPrefetchThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, s := openSlow(t, true)
		i := 0
		for ; c.Stats().Prefetches == 0; i++ {
			c.Lookup(rows(0)(i))
		}
		result := ask(t.Context(), c, rows(0)(i))
		time.Sleep(prefetchTimeout)
		synctest.Wait()
		s.answer(7)
		expect(t, result, "7 <nil>")
	})
}

func TestCostWeighsPrefetchAndEviction(t *testing.T) {
	var loads []string
	tier := func(prefix string, cost float64) Tier[string] {
		return Tier[string]{Cost: cost, Load: func(_ context.Context, key string) (Item[string], error) {
			if !strings.HasPrefix(key, prefix) {
				return Item[string]{}, ErrNotFound
			}
			loads = append(loads, key)
			return Item[string]{Value: key}, nil
		}}
	}
	tiers, random := []Tier[string]{tier("cheap:", 1), tier("expensive:", 25)}, rand.New(rand.NewPCG(1, 0))
	either := func() string { return []string{"cheap:", "expensive:"}[random.IntN(2)] }

	r := newFixture(t, Config[string]{Size: 100, Tiers: tiers})
	r.read(6000, func(int) string { return either() + word(random.IntN(100)) })
	loads = nil
	r.read(2000, func(int) string { return either() + word(random.IntN(100)) })
	all := len(loads)
	if expensive := len(slices.DeleteFunc(loads, func(key string) bool { return key[0] == 'c' })); 5*expensive > all {
		t.Errorf("of two sets that are read alike, the expensive one has %d of %d loads", expensive, all)
	}

	// Each page is followed by a cheap key or an expensive one, at even odds.
	r = newFixture(t, Config[string]{Size: 16, Policy: LRU, Prefetch: true, Tiers: tiers})
	for i := range 2000 {
		r.Clear()
		loads = nil
		r.read(1, func(int) string { return "cheap:page" })
		if i == 1999 && !slices.Contains(loads, "expensive:x") || i > 100 && slices.Contains(loads, "cheap:x") {
			t.Fatalf("reading the page loads %q", loads)
		}
		r.read(1, func(int) string { return either() + "x" })
	}
}
