package cachesim

import (
	"fmt"
	"math/bits"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/pkg/events"
)

func traceOf(count int, event func(i int) events.Event) *Trace {
	t, _ := Load(func(yield func(*events.Event, error) bool) {
		for i := range count {
			e := event(i)
			e.Time = time.Unix(int64(i), 0)
			yield(&e, nil)
		}
	})
	return t
}

// mostHits tries every choice of what to keep. cached has a bit for each key.
func mostHits(accesses []access, cached uint, size int) (most int) {
	if len(accesses) == 0 {
		return 0
	}
	key := uint(1) << accesses[0].key
	switch {
	case accesses[0].write:
		return mostHits(accesses[1:], cached&^key, size)
	case cached&key != 0:
		return 1 + mostHits(accesses[1:], cached, size)
	case bits.OnesCount(cached) < size:
		return mostHits(accesses[1:], cached|key, size)
	}
	for rest := cached | key; rest != 0; rest &= rest - 1 {
		most = max(most, mostHits(accesses[1:], (cached|key)&^(rest&-rest), size))
	}
	return most
}

func TestBeladyIsTheBestPossible(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		keys, size := rapid.SliceOfN(rapid.IntRange(0, 24), 1, 13).Draw(rt, "keys"), rapid.IntRange(1, 3).Draw(rt, "size")
		trace := traceOf(len(keys), func(i int) events.Event {
			e := events.Event{Key: fmt.Append(nil, keys[i]%5)}
			if keys[i] >= 20 && i > 0 {
				e.Op = events.Write
			}
			return e
		})
		if got, want := trace.reads-trace.Belady(size).Fetches, mostHits(trace.accesses, 0, size); got != want {
			rt.Fatalf("it hits %d times, and %d are possible", got, want)
		}
	})
}
