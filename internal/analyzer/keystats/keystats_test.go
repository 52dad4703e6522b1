package keystats

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

const hour, day = 60 * minute, 24 * 60 * minute

func observe(t *Table, name string, at int64, count float64) {
	t.Observe(xxhash.Sum64String(name), []byte(name), at, count)
}

func store(t *Table, limit int) *Snapshot {
	var w packed.Writer
	t.Write(&w, limit)
	r := packed.NewReader(w)
	snapshot := ReadSnapshot(r)
	if err := r.End(); err != nil || len(w) > limit {
		panic(fmt.Sprint(len(w), " bytes: ", err))
	}
	return snapshot
}

func lookup(name string, now int64, snapshots ...*Snapshot) Stats {
	return Lookup(snapshots, xxhash.Sum64String(name), now)
}

func TestAgainstExactCountsOverPartitionsAndRestarts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		random, tables := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)), []*Table{{}, {}}
		now, step := rapid.Int64Range(-day, day).Draw(t, "start"), rapid.SampledFrom([]int64{minute / 10, 5 * minute, hour}).Draw(t, "step")
		var times []int64
		for range rapid.IntRange(1, 150).Draw(t, "events") {
			now += random.Int64N(step)
			part, at := random.IntN(2), now-random.Int64N(2*minute)
			observe(tables[part], "k", at, 2)
			observe(tables[part], "other", at, 1)
			times = append(times, at)
			if random.IntN(60) == 0 {
				tables[part] = store(tables[part], 1<<20).Table()
			}
		}
		now += random.Int64N(2 * hour)
		since := func(from int64) float64 {
			return 2 * float64(len(slices.DeleteFunc(slices.Clone(times), func(at int64) bool { return at <= from })))
		}
		got := lookup("k", now, store(tables[0], 1<<20), store(tables[1], 1<<20))
		if !got.Complete || got.Total != since(math.MinInt64) || got.Recent[len(got.Recent)-1] != slices.Max(times) ||
			len(got.Recent) != min(len(times), RecentTimes) || !slices.IsSorted(got.Recent) {
			t.Fatalf("%+v of %d events", got, len(times))
		}
		// Only the oldest bucket is an estimate.
		if got.LastHour < since(now-hour+minute) || got.LastHour > since(now-hour-minute) ||
			got.LastDay < since(now-day+30*minute) || got.LastDay > since(now-day-30*minute) {
			t.Fatalf("%+v, but the hour has %v and the day %v", got, since(now-hour), since(now-day))
		}
	})
}

func TestAFullTableTakesInHeavyKeysAndSaysWhatItLacks(t *testing.T) {
	table, next, exact := &Table{}, testenv.Zipf(1, 1, 100_000), map[string]float64{}
	for i := range MaxKeys {
		observe(table, fmt.Sprint("early", i), 0, 1)
	}
	if s := store(table, 1<<20); !lookup("early7", 0, s).Complete || !lookup("never", 0, s).Complete {
		t.Error("nothing has been left out yet")
	}
	for range 100_000 {
		name := fmt.Sprint(next())
		observe(table, name, 0, 1)
		exact[name]++
	}
	for _, limit := range []int{1 << 20, 16 << 10} {
		s := store(table, limit)
		for i := range 100 {
			name := fmt.Sprint(i)
			if got := lookup(name, 0, s); got.Complete || got.Total > exact[name] || got.Total < exact[name]-15 {
				t.Errorf("in %d bytes: %+v, of %v accesses", limit, got, exact[name])
			}
		}
		if top := Top([]*Snapshot{s}, 2, 0); top[0].Name != "0" || top[1].Name != "1" || lookup("never", 0, s).Complete {
			t.Errorf("in %d bytes the top is %+v", limit, top)
		}
	}
}

func TestLongKeysAreCountedApart(t *testing.T) {
	table, long := &Table{}, strings.Repeat("\xff", MaxName)
	observe(table, long+"a", 0, 1)
	observe(table, long+"b", 0, 2)
	table.MarkIncomplete()
	if got := lookup(long+"b", 0, store(table, 1<<20)); got.Total != 2 || !got.Cut || got.Name != long || got.Complete {
		t.Errorf("%+v", got)
	}
}

func TestAKeysMemoryDoesNotGrowWithTime(t *testing.T) {
	table, name, at := &Table{}, []byte("k"), int64(0)
	table.Observe(1, name, at, 1)
	k := &table.keys[0]
	room := cap(k.hour.spans) + cap(k.day.spans)
	for range 2 * 24 * 60 {
		at += minute
		table.Observe(1, name, at, 1)
	}
	if after := cap(k.hour.spans) + cap(k.day.spans); after != room {
		t.Errorf("room for %d counts has become %d", room, after)
	}
}
