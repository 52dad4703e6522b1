package hotkey

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

var start = time.Unix(1_700_000_000, 0)

func observe(d *Detector, key int, count float64) uint8 {
	var buffer [24]byte
	return d.Observe(Access{Key: strconv.AppendInt(append(buffer[:0], "key:"...), int64(key), 10), Count: count})
}

func TestUniformTrafficHasNoHotKeys(t *testing.T) {
	for _, keys := range []int{10, 100, 400, 1000, 5000, 30_000, 1_000_000} {
		for _, count := range []float64{1, 1000} {
			d, random, now := New(Config{}), rand.New(rand.NewPCG(1, 2)), start
			for i := 1; i <= 60_000; i++ {
				if index := observe(d, random.IntN(keys), count); index != 0 && i > 200 {
					t.Fatalf("%d keys counted %v at a time: access %d has the index %d", keys, count, i, index)
				}
				if i%5000 == 0 {
					if top := d.Top(1); len(top) > 0 {
						t.Fatalf("%d keys counted %v at a time: after %d accesses %+v is hot", keys, count, i, top)
					}
					now = now.Add(time.Second)
					if i > 30_000 {
						d.Advance(now)
					}
				}
			}
		}
	}
}

func TestAKeyTurnsHotAtOnceAndCools(t *testing.T) {
	const hot = -1
	for _, perSecond := range []int{200, 30_000} {
		for _, othersGoOn := range []bool{true, false} {
			d, next, now := New(Config{}), testenv.Zipf(1, 0.9, 100_000), start
			second := func(others bool, hotEvery int) {
				for i := range perSecond {
					if hotEvery > 0 && i%hotEvery == 0 {
						observe(d, hot, 1)
					} else if others {
						observe(d, next(), 1)
					}
				}
				now = now.Add(time.Second)
				d.Advance(now)
			}
			for range 3 {
				second(true, 0)
			}
			second(true, 5)
			if d.Index([]byte("key:-1")) == 0 {
				t.Errorf("at %d a second, a fifth of them is not hot after a second", perSecond)
			}
			for seconds := 0; d.Index([]byte("key:-1")) != 0; seconds++ {
				second(othersGoOn, 0)
				if seconds == 20 {
					t.Fatalf("at %d a second, the key is hot 20 seconds after its last access", perSecond)
				}
			}
		}
	}
}

func TestTheHottestPossibleKeyCoolsWithin30Seconds(t *testing.T) {
	d := New(Config{})
	d.Advance(start)
	for range 1 << 20 {
		d.Observe(Access{Count: maxCount})
	}
	if len(d.Top(1)) != 1 {
		t.Fatal("the key has not become hot")
	}
	d.Advance(start.Add(29 * time.Second))
	if len(d.Top(1)) != 0 {
		t.Errorf("still hot: %+v", d.Top(1))
	}
}

func TestTheIndexRisesWithUse(t *testing.T) {
	d := New(Config{})
	for i := range 12_000 {
		observe(d, 100+i, 1)
		for key, every := range []int{4, 16, 64} {
			if i%every == 0 {
				observe(d, key, 1)
			}
		}
	}
	top := d.Top(10)
	if len(top) != 3 {
		t.Fatalf("the hot keys are %+v", top)
	}
	for i := range 2 {
		if step := int(top[i].Index) - int(top[i+1].Index); step < 30 || step > 34 {
			t.Errorf("four times the use raises the index from %d to %d", top[i+1].Index, top[i].Index)
		}
	}
	if got := observe(d, 0, 1); math.Abs(float64(got)-float64(top[0].Index)) > 8 {
		t.Errorf("Observe gives the index %d, and Top %d", got, top[0].Index)
	}
}

func TestSummedEventsMakeAKeyHot(t *testing.T) {
	for _, others := range []int{0, 50, 2000} {
		d := New(Config{})
		for key := range others {
			observe(d, key, 40)
		}
		observe(d, -1, 50_000)
		if top := d.Top(5); len(top) != 1 || top[0].Name != "key:-1" || top[0].Reads != 50_000 {
			t.Errorf("among %d other keys, the hot ones are %+v", others, top)
		}
	}
}

func TestNamesKindsAndBadCounts(t *testing.T) {
	d, long := New(Config{NameBytes: 4}), strings.Repeat("\xff", 9)
	for _, a := range []Access{
		{Key: []byte(long + "a"), Count: 9, Slot: 1}, {Key: []byte(long + "b"), Count: 8, Slot: 2},
		{Key: []byte("four"), Count: 1}, {Key: []byte("four"), Count: 2, Kind: Write}, {Key: []byte("four"), Count: 4, Kind: Cached},
		{Count: 0.5}, {Count: -1}, {Count: math.NaN()}, {Count: math.Inf(1)},
	} {
		d.Observe(a)
	}
	want := []Key{
		{Name: long[:4], Cut: true, Slot: 1, Reads: 9}, {Name: long[:4], Cut: true, Slot: 2, Reads: 8},
		{Name: "four", Reads: 1, Writes: 2, Cached: 4}, {Reads: 0.5},
	}
	if got := d.Candidates(9); fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("got %+v", got)
	}
	d.ClearCounts()
	if len(d.Candidates(9)) != 0 {
		t.Errorf("after clearing: %+v", d.Candidates(9))
	}
}

func TestMemoryIsFixed(t *testing.T) {
	const detectors = 16
	var before, after runtime.MemStats
	var d *Detector
	runtime.ReadMemStats(&before)
	for range detectors {
		d = New(Config{})
	}
	runtime.ReadMemStats(&after)
	if after.TotalAlloc-before.TotalAlloc > detectors*64<<10 {
		t.Errorf("a detector takes %d bytes", (after.TotalAlloc-before.TotalAlloc)/detectors)
	}
	next, now, key := testenv.Zipf(1, 1, 100_000), start, make([]byte, 0, 20)
	if allocations := testing.AllocsPerRun(2, func() {
		for range 20_000 {
			d.Observe(Access{Key: strconv.AppendInt(key, int64(next()), 10), Count: 1})
		}
		now = now.Add(time.Second)
		d.Advance(now)
	}); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

// Whatever happens, each candidate can be found, and no count is more than the exact one.
func TestAgainstExactCounts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d, exact, now := New(Config{Memory: 1}), map[string]float64{}, start
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		for range rapid.IntRange(1, 8).Draw(t, "phases") {
			keys, count := rapid.IntRange(1, 500).Draw(t, "keys"), rapid.SampledFrom([]float64{0.25, 1, 4096}).Draw(t, "count")
			for range random.IntN(800) {
				key := random.IntN(1 + random.IntN(keys))
				observe(d, key, count)
				exact[fmt.Sprint("key:", key)] += count
			}
			now = now.Add(time.Duration(random.IntN(3000)) * time.Millisecond)
			d.Advance(now)
			candidates := d.Candidates(math.MaxInt)
			for _, key := range candidates {
				if key.Reads > exact[key.Name] || len(exact) <= minEntries/2 && key.Reads != exact[key.Name] || d.Index([]byte(key.Name)) != key.Index {
					t.Fatalf("%+v has really had %v accesses, and has the index %d", key, exact[key.Name], d.Index([]byte(key.Name)))
				}
			}
			if len(Merge(math.MaxInt, candidates)) != len(candidates) {
				t.Fatal("a key is in the table twice")
			}
			if random.IntN(4) == 0 && len(exact) > minEntries/2 {
				d.ClearCounts()
			}
		}
	})
}
