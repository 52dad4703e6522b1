package tap

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
)

func seeded() *rand.Rand { return rand.New(rand.NewPCG(3, 4)) }

func onlyNode(t *testing.T) nodeSlots {
	return newNodeSlots(controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}).State(), "a")
}

func burstOf(lasted time.Duration, commands int, key func() string) *burst {
	b := &burst{duration: lasted, commands: commands}
	for range commands {
		b.accesses = append(b.accesses, access{key: key(), bytesIn: 30})
	}
	return b
}

func TestOnlyKeysThatRecurAreNamed(t *testing.T) {
	const ticks, rate = 30, 100_000
	e := estimator{random: seeded()}
	var sum tally
	p, random := onlyNode(t), rand.New(rand.NewPCG(1, 2))
	for range ticks {
		b := burstOf(30*time.Millisecond, 3000, func() string {
			if random.Float64() < 0.01 {
				return "hot"
			}
			return fmt.Sprint(random.IntN(10_000_000))
		})
		sum.add(e.estimate(p, counters{elapsed: Tick, commands: rate}, b, time.Now()))
	}
	near(t, "accesses", sum.total, ticks*rate, 1e-9)
	near(t, "the hot key", sum.keys["read hot"], ticks*rate/100, 0.1)
	if len(sum.keys) > 1 || len(e.keySamples) > 8*3000 {
		t.Errorf("%d keys are named, and %d remembered", len(sum.keys), len(e.keySamples))
	}
}

func TestASpikeThatTheBurstMissedIsNotAttributedToSampledKeys(t *testing.T) {
	e := estimator{random: seeded()}
	var sum tally
	b := burstOf(Tick/4, 10, func() string { return "sampled" })
	sum.add(e.estimate(onlyNode(t), counters{elapsed: Tick, commands: 1_000_000}, b, time.Now()))
	near(t, "accesses", sum.total, 1_000_000, 1e-9)
	if sum.keys["read sampled"] != 40 {
		t.Errorf("%v", sum.keys)
	}
}

func TestCountersThatCannotBeComparedGiveNoChange(t *testing.T) {
	now := &counters{at: time.Now(), commands: 10}
	for why, last := range map[string]*counters{
		"none":  nil,
		"reset": {at: now.at.Add(-Tick), commands: 11},
		"old":   {at: now.at.Add(-time.Minute)},
	} {
		if change, ok := now.since(last); ok {
			t.Errorf("%s: %+v", why, change)
		}
	}
}
