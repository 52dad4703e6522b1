package aggregate

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/hotkey"
)

// A tickerFixture ticks once a second.
type tickerFixture struct {
	*HotKeyTicker
	now        time.Time
	partitions []int32
}

func newTickerFixture() *tickerFixture {
	return &tickerFixture{NewHotKeyTicker("", noon), noon, []int32{0}}
}

func (r *tickerFixture) add(key string, op events.Op, count float64, ago time.Duration) {
	at, load := r.now.Add(-ago).UnixMicro(), 0.0
	access := accessOf(&events.Event{Key: []byte(key), Op: op, Count: count}, 0)
	r.keys.Observe(access)
	if op != events.Cached {
		load = access.Count
	}
	r.HotKeyTicker.add(eventRun{oldest: at, newest: at, load: load})
}

func (r *tickerFixture) tick() (summary.Tick, hotkey.Key) {
	r.now = r.now.Add(time.Second)
	tick, _ := r.Tick(r.now, r.partitions)
	for _, key := range tick.Keys {
		if key.Name == "hot" {
			return tick, key
		}
	}
	return tick, hotkey.Key{}
}

func near(got, want float64) bool { return math.Abs(got-want) <= want/100 }

func TestAHotKeyShowsInItsFirstTickAndSoonGoes(t *testing.T) {
	r := newTickerFixture()
	for second := range 20 {
		for i := range 500 {
			r.add(fmt.Sprint(second*500+i), events.Read, 1, 0)
			if second >= 5 && second < 10 {
				r.add("hot", []events.Op{events.Read, events.Read, events.Create, events.Cached, events.Cached}[i%5], 1, 0)
			}
		}
		tick, key := r.tick()
		switch {
		case second >= 5 && second < 10:
			if key.Index == 0 || key != tick.Keys[0] || math.Abs(key.Reads-200) > 10 || math.Abs(key.Writes-100) > 10 || math.Abs(key.Cached-200) > 10 {
				t.Errorf("second %d: %+v", second, key)
			}
			if second == 9 && !near(tick.Rate, 800) {
				t.Errorf("cached reads are no load, but the rate is %v", tick.Rate)
			}
		case second < 5 || second > 13:
			for _, key := range tick.Keys {
				if key.Index != 0 {
					t.Errorf("second %d: %+v is hot", second, key)
				}
			}
		}
	}
	for range keptTicks {
		r.tick()
	}
	if _, ok := r.Tick(r.now.Add(time.Second), r.partitions); ok || len(r.byKey) > 0 {
		t.Errorf("an idle analyzer still ticks, or remembers %d keys", len(r.byKey))
	}
}

func TestBurstsGiveASteadyRate(t *testing.T) {
	for _, apart := range []int{1, 2, 5, 10} {
		r := newTickerFixture()
		for second := range 60 {
			if second%apart == 0 {
				r.add("hot", events.Read, float64(700*apart), 0)
				r.add("warm", events.Read, float64(50*apart), 0)
			}
			if tick, key := r.tick(); second >= apart && (key.Index == 0 || !near(key.Reads, 700) || !near(tick.Rate, 750)) {
				t.Fatalf("bursts %d seconds apart, second %d: %+v of %v", apart, second, key, tick.Rate)
			}
		}
	}
}

func TestRatesOfABacklogAndOfClocksThatDiffer(t *testing.T) {
	r := newTickerFixture()
	r.add("hot", events.Read, 200, 60*time.Second)
	r.add("hot", events.Read, 200, 20*time.Second)
	if tick, _ := r.tick(); !near(tick.Rate, 10) {
		t.Errorf("a backlog of 400 accesses in 40 seconds has the rate %v", tick.Rate)
	}
	for second := range 8 {
		r.add("hot", events.Read, 50, 0)
		r.add("hot", events.Read, 50, 10*time.Second)
		if tick, _ := r.tick(); second > rateTicks && !near(tick.Rate, 100) {
			t.Errorf("100 a second, half from a slow clock, has the rate %v", tick.Rate)
		}
	}
	r.partitions = []int32{1}
	r.add("hot", events.Read, 30, 0)
	if tick, _ := r.tick(); !near(tick.Rate, 30) {
		t.Errorf("the rate of a partition that has gone lingers: %v", tick.Rate)
	}
}
