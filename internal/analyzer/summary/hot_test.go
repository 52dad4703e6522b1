package summary

import (
	"testing"
	"time"

	"github.com/foreshard/foreshard/pkg/hotkey"
)

func TestHotKeysSumTheCurrentTickOfEachAnalyzer(t *testing.T) {
	var hot HotKeys
	at := func(seconds time.Duration) time.Time { return noon.Add(seconds * time.Second) }
	add := func(seconds time.Duration, analyzer string, rate float64, key hotkey.Key, partitions ...int32) {
		slowClock := at(seconds).Add(-time.Hour)
		hot.Add(Tick{Analyzer: analyzer, Partitions: partitions, Time: slowClock, Expires: slowClock.Add(3 * time.Second), Rate: rate, Keys: []hotkey.Key{key}}, at(seconds))
	}
	expect := func(why string, seconds time.Duration, want hotkey.Key, wantRate float64) {
		t.Helper()
		if keys, rate := hot.Top(at(seconds), 1); append(keys, hotkey.Key{})[0] != want || rate != wantRate {
			t.Errorf("%s: %+v of %v", why, keys, rate)
		}
	}
	add(0, "a", 100, hotkey.Key{Reads: 1}, 0)
	add(1, "a", 100, hotkey.Key{Reads: 2}, 0)
	add(2, "b", 100, hotkey.Key{Reads: 3, Cached: 4, Index: 9}, 1, 2)
	expect("a key that is hot for one has the uses of both", 2, hotkey.Key{Reads: 5, Cached: 4, Index: 9}, 200)
	expect("a tick expires", 4, hotkey.Key{Reads: 3, Cached: 4, Index: 9}, 100)
	add(4, "a", 200, hotkey.Key{Reads: 5, Index: 3}, 0, 1, 2)
	expect("partitions that change hands count once", 4, hotkey.Key{Reads: 5, Index: 3}, 200)
	add(4, "c", 1e6, hotkey.Key{Name: "other"}, 3)
	expect("what is hot in a trickle is not hot in the fleet", 4, hotkey.Key{Reads: 5}, 1e6+200)
	expect("all expire", 7, hotkey.Key{}, 0)
}
