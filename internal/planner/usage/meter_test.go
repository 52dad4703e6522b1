package usage

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

var start = time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)

func at(seconds int) time.Time { return start.Add(time.Duration(seconds) * time.Second) }

func TestRatesAreKnownForLongInBoundedMemory(t *testing.T) {
	var m Meter
	total := 0.0
	for s := 0; s <= 7200; s += 5 {
		m.Add("a", "run", Reading{Time: at(s), Totals: Amounts{Requests: total}})
		total += 5 * float64(100+200*(s/3600))
	}
	for _, test := range []struct{ from, until, want, within float64 }{{7188, 7199, 300, 1e-6}, {0, 3600, 100, 12}, {3600, 7200, 300, 12}} {
		if rates, ok := m.Rates("a", at(int(test.from)), at(int(test.until))); !ok || !(math.Abs(rates[Requests]-test.want) <= test.within) {
			t.Errorf("%+v: got %v", test, rates[Requests])
		}
	}
	if _, ok := m.Rates("a", at(7000), at(7201)); ok || len(m.Nodes["a"].Readings) != maxReadings {
		t.Errorf("the future is known (%v), or there are %d readings", ok, len(m.Nodes["a"].Readings))
	}
}

func TestNoRateSpansARestart(t *testing.T) {
	for name, after := range map[string]struct {
		series string
		total  float64
	}{"another series": {"second", 900}, "a total that falls": {"first", 10}} {
		var m Meter
		m.Add("a", "first", Reading{Time: at(0)})
		m.Add("a", "first", Reading{Time: at(5), Totals: Amounts{Requests: 500}})
		m.Add("a", after.series, Reading{Time: at(10), Totals: Amounts{Requests: after.total}})
		m.Add("a", after.series, Reading{Time: at(15), Totals: Amounts{Requests: after.total + 50}})
		_, spans := m.Rates("a", at(5), at(10))
		if rates, _ := m.Recent("a", time.Minute, time.Time{}); spans || rates[Requests] != 10 {
			t.Errorf("%s: a rate spans it (%v), or the recent one is %v", name, spans, rates[Requests])
		}
	}
}

func TestNoiseIsThatOfChanceAndNotOfAShift(t *testing.T) {
	const deviation = 0.1
	var m Meter
	nodes, random := []string{"a", "b", "c", "d", "e", "f", "g", "h"}, rand.New(rand.NewPCG(1, 1))
	for n, node := range nodes {
		total := 0.0
		for step := range 20 {
			m.Add(node, "", Reading{Time: at(5*step + n%5), Totals: Amounts{CPU: total}})
			total += 1 + deviation*random.NormFloat64()
			if n == 0 && step > 13 {
				total++
			}
		}
	}
	// Four steps halve it.
	if got := m.Noise(nodes, CPU, 20*time.Second); !(got > 0.3*deviation && got < 0.7*deviation) {
		t.Errorf("the noise is %v", got)
	}
}
