package tap

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/pkg/events"
)

func seeded() *rand.Rand { return rand.New(rand.NewPCG(3, 4)) }

func onlyNode(t *testing.T) nodeSlots {
	return newNodeSlots(controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}).State(), "a")
}

func burstOf(lasted time.Duration, commands int, key func() string) *burst {
	b := newBurst()
	b.duration = lasted
	for range commands {
		b.count("get", sampledCalls{all: 1})
		b.accesses = append(b.accesses, access{key: key(), command: "get", part: 1, bytesIn: 30})
	}
	return b
}

func newEstimator() *estimator { return &estimator{random: seeded(), slotCosts: &slotCosts{}} }

// tick returns the events of a tick with so many GETs, which took micros together.
func (e *estimator) tick(p nodeSlots, calls, micros float64, b *burst) []events.Event {
	at := time.Unix(int64(1e9+e.history("get").ticks), 0)
	change := &counters{at: at, elapsed: Tick, commands: map[string]commandCount{"get": {calls: calls, micros: micros}}}
	return eventsOf(e.estimate(p, change, b), at, e.random)
}

func TestOnlyKeysThatRecurAreNamed(t *testing.T) {
	const ticks, rate = 30, 100_000
	e := newEstimator()
	var sum tally
	p, random := onlyNode(t), rand.New(rand.NewPCG(1, 2))
	for range ticks {
		b := burstOf(30*time.Millisecond, 3000, func() string {
			if random.Float64() < 0.01 {
				return "hot"
			}
			return fmt.Sprint(random.IntN(10_000_000))
		})
		sum.add(e.tick(p, rate, rate, b))
	}
	near(t, "accesses", sum.total, ticks*rate, 1e-9)
	near(t, "the hot key", sum.keys["read hot"], ticks*rate/100, 0.1)
	if len(sum.keys) > 1 || len(e.keySamples) > 8*3000 {
		t.Errorf("%d keys are named, and %d remembered", len(sum.keys), len(e.keySamples))
	}
}

func TestASpikeThatTheBurstMissedIsNotAttributedToSampledKeys(t *testing.T) {
	e := newEstimator()
	var sum tally
	b := burstOf(Tick/4, 10, func() string { return "sampled" })
	sum.add(e.tick(onlyNode(t), 1_000_000, 1_000_000, b))
	near(t, "accesses", sum.total, 1_000_000, 1e-9)
	if sum.keys["read sampled"] != 40 {
		t.Errorf("%v", sum.keys)
	}
}

func TestCountersThatCannotBeComparedGiveNoChange(t *testing.T) {
	gets := func(calls float64) map[string]commandCount { return map[string]commandCount{"get": {calls: calls}} }
	now := &counters{at: time.Now(), processed: 20, commands: gets(10)}
	for why, last := range map[string]*counters{
		"none":            nil,
		"reset":           {processed: 21},
		"reset, and busy": {processed: 11, commands: gets(11)},
		"promoted":        {replica: true},
	} {
		if change, ok := now.since(last, onlyNode(t).state); ok {
			t.Errorf("%s: %+v", why, change)
		}
	}
}

func TestCommandTimeIsCutToTheProcessorTime(t *testing.T) {
	c := counters{cpuMicros: 1000, ownMicros: 1000, commands: map[string]commandCount{"eval": {calls: 1, micros: 3000}, "get": {calls: 10, micros: 2000}}}
	if requests, micros, _, own := c.clientWork(map[string]float64{"get": 1}); requests != 1 || micros != 750 || own != 250 {
		t.Errorf("%v requests took %v µs, and the rest %v", requests, micros, own)
	}
}

func TestASpikeCountsOnlyIfItRecurs(t *testing.T) {
	var f spikeFilter[string]
	at := time.Unix(1e9, 0)
	got := []float64{f.damp("a", 500, 10, at), f.damp("a", 5000, 10, at), f.damp("a", 5000, 10, at.Add(Tick)), f.damp("a", 5000, 10, at.Add(time.Hour))}
	if want := []float64{500, 10, 5000, 10}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestARareCostlyCallIsNotChargedToTheCheapOnes(t *testing.T) {
	const ticks, cheap, costly = 400, 1000, 1000.0
	e, p, random := newEstimator(), onlyNode(t), seeded()
	var sum tally
	for range ticks {
		b := burstOf(Tick/4, cheap/4, func() string { return fmt.Sprint(random.Int()) })
		if random.IntN(4) == 0 {
			b.accesses[0].key, b.accesses[0].size, b.accesses[0].shape.doubling = "large", costly, 1
		}
		sum.add(e.tick(p, cheap, cheap+costly, b))
	}
	near(t, "the costly call's time", sum.costs[p.slotOf("large")].micros, ticks*costly, 0.2)
}

func TestASlotKeepsItsCostWhenItMoves(t *testing.T) {
	log := controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"})
	a, b, costs := newNodeSlots(log.State(), "a"), newNodeSlots(log.State(), "b"), &slotCosts{}
	keyOn := func(p nodeSlots) string {
		for i := 0; ; i++ {
			if key := fmt.Sprint(i); p.owns(p.state.Space().Slot([]byte(key))) {
				return key
			}
		}
	}
	onA, onB := &estimator{random: seeded(), slotCosts: costs}, &estimator{random: seeded(), slotCosts: costs}
	for range 5 {
		onA.tick(a, 400, 400*200, burstOf(Tick/4, 100, func() string { return keyOn(a) }))
		onB.tick(b, 400, 400*20, burstOf(Tick/4, 100, func() string { return keyOn(b) }))
	}
	both, keys := onlyNode(t), []string{keyOn(a), keyOn(b)}
	var sum tally
	for range 20 {
		sum.add(onB.tick(both, 800, 400*220, burstOf(Tick/4, 200, func() string {
			slices.Reverse(keys)
			return keys[0]
		})))
	}
	near(t, "the costly slot over the cheap one", sum.costs[a.slotOf(keyOn(a))].micros/sum.costs[b.slotOf(keyOn(b))].micros, 10, 0.02)
}
