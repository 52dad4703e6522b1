package hotkey_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/pkg/hotkey"
)

func zipfKeys(n int) [][]byte {
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, 1_000_000)
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = fmt.Append(nil, "user:", zipf.Uint64())
	}
	return keys
}

func TestMergedDetectorsFindTheTopOfAZipfStream(t *testing.T) {
	const top = 100
	detectors, exact := []*hotkey.Detector{hotkey.New(0), hotkey.New(0), hotkey.New(0)}, map[string]float64{}
	for i, key := range zipfKeys(300_000) {
		detectors[i%len(detectors)].Observe(hotkey.Access{Key: key, Count: 1})
		exact[string(key)]++
	}
	var lists [][]hotkey.Key
	for _, d := range detectors {
		lists = append(lists, d.Top(2*top))
	}

	counts := slices.Sorted(maps.Values(exact))
	found := 0
	for _, key := range hotkey.Merge(top, lists...) {
		if exact[key.Name] >= counts[len(counts)-top] {
			found++
		}
		if share := key.Total() / exact[key.Name]; !(share > 0.9 && share <= 1) {
			t.Errorf("%s: counted %v of %v", key.Name, key.Total(), exact[key.Name])
		}
	}
	if found < 98 {
		t.Errorf("found %d of the top %d", found, top)
	}
}

func TestAKeyThatTurnsHotLateIsFound(t *testing.T) {
	d := hotkey.New(64)
	for i := range 100_000 {
		d.Observe(hotkey.Access{Key: fmt.Append(nil, i), Count: 1})
		if i > 90_000 && i%10 == 0 {
			d.Observe(hotkey.Access{Key: []byte("late"), Count: 1})
		}
	}
	if got := d.Top(1)[0]; got.Name != "late" || got.Reads < 900 {
		t.Errorf("the top key is %+v, want late with most of its 999 reads", got)
	}
}

func TestCountsAreNeverTooHigh(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d, exact := hotkey.New(8), map[string]hotkey.Key{}
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, 299), 50, 400).Draw(t, "accesses") {
			access := hotkey.Access{Key: []byte{byte(n % 50)}, Count: float64(1 + n%7), Write: n%3 == 0}
			d.Observe(access)
			sum := exact[string(access.Key)]
			if access.Write {
				sum.Writes += access.Count
			} else {
				sum.Reads += access.Count
			}
			exact[string(access.Key)] = sum
		}
		top := d.Top(100)
		if len(top) != min(8, len(exact)) {
			t.Fatalf("following %d of %d keys", len(top), len(exact))
		}
		for _, key := range top {
			if sum := exact[key.Name]; key.Reads > sum.Reads || key.Writes > sum.Writes || len(exact) <= 8 && key.Total() != sum.Total() {
				t.Fatalf("counted %+v of %+v", key, sum)
			}
		}
	})
}

func TestOddKeysAndCounts(t *testing.T) {
	long := strings.Repeat("x", hotkey.MaxName)
	d := hotkey.New(0)
	for key, count := range map[string]float64{long + "a": 4, long + "b": 3, "\xff\x00": 2, "": 1, "nan": math.NaN(), "none": 0} {
		d.Observe(hotkey.Access{Key: []byte(key), Slot: 7, Count: count})
	}
	want := []hotkey.Key{
		{Name: long, Cut: true, Slot: 7, Reads: 4}, {Name: long, Cut: true, Slot: 7, Reads: 3},
		{Name: "\xff\x00", Slot: 7, Reads: 2}, {Slot: 7, Reads: 1},
	}
	if diff := cmp.Diff(want, d.Top(10)); diff != "" {
		t.Error(diff)
	}
	if d.Reset(); len(d.Top(10)) != 0 {
		t.Errorf("after Reset: %v", d.Top(10))
	}
}

func TestObserveDoesNotAllocate(t *testing.T) {
	d, keys := hotkey.New(8), zipfKeys(1000)
	allocations := testing.AllocsPerRun(5, func() {
		for _, key := range keys {
			d.Observe(hotkey.Access{Key: key, Count: 1})
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func BenchmarkObserve(b *testing.B) {
	d, keys := hotkey.New(0), zipfKeys(1<<16)
	for i := 0; b.Loop(); i++ {
		d.Observe(hotkey.Access{Key: keys[i%len(keys)], Count: 1})
	}
}
