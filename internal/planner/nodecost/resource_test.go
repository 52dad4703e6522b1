package nodecost_test

import (
	"bytes"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/nodecost"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var start = time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)

const (
	idleCPU, cpuPerRequest, cpuPerCreate = 0.01, 1e-5, 2e-5
	bytesPerKey                          = 200
	pollSeconds                          = 5
)

// rates are per second.
type rates struct{ requests, creates, deletes float64 }

func (r rates) cpu() float64 { return idleCPU + cpuPerRequest*r.requests + cpuPerCreate*r.creates }

func latencyAt(cpu float64) float64 { return 100e-6 + 200e-6*cpu/(1-cpu) }

// A simNode is a simulated node with known costs and noisy counters.
type simNode struct {
	fleet    *nodecost.Fleet
	interval time.Duration
	sample   sample.Sample
	traffic  nodecost.Traffic
	random   *rand.Rand
	// lag is how many windows late the traffic is reported.
	lag     int
	delayed []func()
	moving  bool
}

func newSimNode(interval time.Duration) *simNode {
	return &simNode{
		fleet: nodecost.New(interval), interval: interval, random: rand.New(rand.NewPCG(1, 2)),
		sample: sample.Sample{Node: "a", RunID: "first", Time: start, UsedMemory: 1 << 30},
	}
}

func (m *simNode) run(length time.Duration, load func(second float64) rates) nodecost.Node {
	s := &m.sample
	for range length / time.Second {
		r := load(s.Time.Sub(start).Seconds())
		s.Time = s.Time.Add(time.Second)
		s.CPUSeconds += r.cpu() * (1 + 0.1*m.random.NormFloat64())
		s.UsedMemory += int64(bytesPerKey * (r.creates - r.deletes))
		s.LatencySeconds = latencyAt(r.cpu()) * (1 + 0.1*m.random.NormFloat64())
		if m.moving {
			s.CPUSeconds, s.UsedMemory = s.CPUSeconds+0.5, s.UsedMemory+50<<20
		}
		if s.Time.Unix()%pollSeconds == 1 {
			m.fleet.Sample(*s)
		}
		t := &m.traffic
		t.Requests, t.Creates, t.Deletes, t.Moving = t.Requests+r.requests, t.Creates+r.creates, t.Deletes+r.deletes, m.moving
		if s.Time.Sub(start)%m.interval == 0 {
			from, traffic := s.Time.Add(-m.interval), *t
			m.delayed, *t = append(m.delayed, func() { m.fleet.Window("a", from, traffic) }), nodecost.Traffic{}
		}
		for ; len(m.delayed) > m.lag; m.delayed = m.delayed[1:] {
			m.delayed[0]()
		}
	}
	return m.fleet.Node("a")
}

// swinging has a period of the given seconds, and creates a key in one request of 100.
func swinging(period float64) func(float64) rates {
	return func(second float64) rates {
		requests := 25_000 + 20_000*math.Sin(2*math.Pi*second/period)
		return rates{requests, requests / 100, 0}
	}
}

func steady(r rates) func(float64) rates { return func(float64) rates { return r } }

func hourly(from time.Time, hours int, rate func(hour int) float64) (curve []nodecost.Load) {
	for h := range hours + 1 {
		curve = append(curve, nodecost.Load{Time: from.Add(time.Duration(h) * time.Hour), Rate: rate(h)})
	}
	return curve
}

// growth is the bytes per second forecast for a rate.
func growth(n nodecost.Node, rate float64) float64 {
	return float64(n.Forecast(hourly(n.Time, 1, func(int) float64 { return rate }))[1].Memory-n.Memory) / 3600
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*math.Abs(want)) {
		t.Errorf("%s is %.4g, want %.4g within %.0f%%", what, got, want, 100*tolerance)
	}
}

func TestCostsAreLearnedAtAnyIntervalAndInEitherOrder(t *testing.T) {
	for _, c := range []struct {
		interval, length time.Duration
		lag              int
	}{{2 * time.Second, time.Hour, 0}, {2 * time.Second, time.Hour, 100}, {time.Minute, 2 * time.Hour, 3}, {time.Hour, 24 * time.Hour, 0}} {
		m := newSimNode(c.interval)
		m.lag = c.lag
		n := m.run(c.length, swinging(c.length.Seconds()/2))
		beyond := rates{60_000, 600, 0}
		near(t, "CPU beyond the rates seen", n.CPU(beyond.requests), beyond.cpu(), 0.02)
		near(t, "the rate at that CPU", n.RateAt(beyond.cpu()), beyond.requests, 0.02)
		near(t, "latency", n.Latency(beyond.requests).Seconds(), latencyAt(beyond.cpu()), 0.1)
		near(t, "growth", growth(n, beyond.requests), bytesPerKey*beyond.creates, 0.05)
	}
}

func TestCreatesAndDeletesAreToldFromRequests(t *testing.T) {
	m := newSimNode(time.Minute)
	m.run(2*time.Hour, func(second float64) rates {
		return rates{25_000 + 10_000*math.Sin(second/500), 3000 + 3000*math.Sin(second/170), 3000 + 3000*math.Sin(second/290)}
	})
	cleanUp := rates{20_000, 0, 100}
	n := m.run(90*time.Minute, steady(cleanUp))
	near(t, "CPU without creates", n.CPU(cleanUp.requests), cleanUp.cpu(), 0.03)
	near(t, "growth while deleting", growth(n, cleanUp.requests), -bytesPerKey*cleanUp.deletes, 0.25)
}

func TestEachCapacityIsReachedOnTime(t *testing.T) {
	m := newSimNode(time.Minute)
	n := m.run(2*time.Hour, swinging(3600))
	curve := hourly(n.Time, 12, func(h int) float64 { return 10_000 * float64(1+h) })
	// Two and a half hours create 100, 200 and half of 300 keys a second.
	memory := n.Memory + bytesPerKey*450*3600
	full := n.FullAt(curve, control.Capacity{Requests: 85_000, CPU: 0.55, Memory: memory})
	near(t, "hours to the request limit", full.Requests.Sub(n.Time).Hours(), 8, 0)
	near(t, "hours to the CPU limit", full.CPU.Sub(n.Time).Hours(), 5, 0)
	near(t, "hours to the memory limit", full.Memory.Sub(n.Time).Hours(), 2.5, 0.03)
	if at, what := full.First(); what != "memory" || !at.Equal(full.Memory) {
		t.Errorf("first is %s at %s", what, at)
	}
	if _, what := n.FullAt(curve, control.Capacity{}).First(); what != "" {
		t.Errorf("without limits, %s is reached", what)
	}
	n.MaxMemory = n.Memory
	if at := n.FullAt(curve, control.Capacity{Memory: memory}).Memory; !at.Equal(n.Time) {
		t.Errorf("a node at its own limit is full at %s, want now", at)
	}
}

func TestIdleNodeHasNoLearnedLimit(t *testing.T) {
	m := newSimNode(time.Minute)
	for _, n := range []nodecost.Node{m.fleet.Node("unknown"), m.run(time.Hour, steady(rates{requests: 3}))} {
		if n.KnowsCPU || n.RateAt(0.8) != 0 || n.CPU(1000) != 0 || n.Latency(1000) != 0 {
			t.Errorf("%+v claims to know what a request costs", n)
		}
	}
}

func TestWarmingUpIsNotProjected(t *testing.T) {
	m := newSimNode(2 * time.Second)
	if n := m.run(3*time.Minute, steady(rates{20_000, 0, 0})); n.KnowsGrowth {
		t.Error("growth is known after three minutes")
	}
	// Events often do not say which writes create a key.
	m.run(3*time.Minute, func(float64) rates {
		m.sample.UsedMemory += 10 << 20
		return rates{20_000, 0, 0}
	})
	n := m.run(10*time.Minute, steady(rates{20_000, 0, 0}))
	if got := growth(n, 20_000); !n.KnowsGrowth || math.Abs(got) > 10<<10 {
		t.Errorf("growth is %.0f bytes a second, long after 10 MiB a second ended", got)
	}
}

func TestMovesRestartsAndStraySamplesTeachNothing(t *testing.T) {
	m := newSimNode(time.Minute)
	load := swinging(3600)
	m.run(time.Hour, load)
	m.moving = true
	m.run(10*time.Minute, load)
	m.moving = false
	m.sample.RunID, m.sample.UsedMemory = "second", 1<<20
	m.fleet.Sample(m.sample)
	m.run(10*time.Minute, load)
	stray := m.sample
	stray.Time, stray.CPUSeconds = stray.Time.AddDate(1, 0, 0), 1e9
	m.fleet.Sample(stray)
	n := m.run(40*time.Minute, load)
	near(t, "CPU", n.CPU(40_000), rates{40_000, 400, 0}.cpu(), 0.02)
	near(t, "growth", growth(n, 40_000), bytesPerKey*400, 0.05)
	if m.sample.Time.Sub(n.Time).Abs() > pollSeconds*time.Second {
		t.Errorf("the last sample is from %s, at %s", n.Time, m.sample.Time)
	}
}

func marshal(t *testing.T, f *nodecost.Fleet) []byte {
	t.Helper()
	state, err := f.MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	return state
}

func TestStateIsBoundedAndSurvivesARestart(t *testing.T) {
	kept, restarted := newSimNode(time.Minute), newSimNode(time.Minute)
	kept.run(time.Hour, swinging(900))
	restarted.run(30*time.Minute+20*time.Second, swinging(900))
	state := marshal(t, restarted.fleet)
	restarted.fleet = nodecost.New(time.Minute)
	if err := restarted.fleet.UnmarshalBinary(state); err != nil {
		t.Fatal(err)
	}
	restarted.run(30*time.Minute-20*time.Second, swinging(900))
	if a, b := marshal(t, kept.fleet), marshal(t, restarted.fleet); !bytes.Equal(a, b) {
		t.Errorf("kept:\n%s\nrestarted:\n%s", a, b)
	}

	for minute := range 10_000 {
		kept.fleet.Window("unpolled", start.Add(time.Duration(minute)*time.Minute), nodecost.Traffic{Requests: 1})
	}
	if size := len(marshal(t, kept.fleet)); size > 32<<10 {
		t.Errorf("windows without samples have piled up to %d bytes", size)
	}
	kept.fleet.Keep(func(node string) bool { return node == "a" })
	if !bytes.Equal(marshal(t, kept.fleet), marshal(t, restarted.fleet)) {
		t.Error("a node that left is remembered")
	}
}

func TestGoldenStateIsStillRead(t *testing.T) {
	m := newSimNode(time.Minute)
	want := m.run(time.Hour, swinging(900))
	if os.Getenv("UPDATE_GOLDEN") != "" {
		testenv.Golden(t, "state-v1.json", marshal(t, m.fleet))
	}
	state, err := os.ReadFile("testdata/state-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	f := nodecost.New(time.Minute)
	if err := f.UnmarshalBinary(state); err != nil {
		t.Fatal(err)
	}
	got := f.Node("a")
	near(t, "CPU", got.CPU(1e4), want.CPU(1e4), 1e-6)
	near(t, "latency", got.Latency(1e4).Seconds(), want.Latency(1e4).Seconds(), 1e-4)
	near(t, "growth", growth(got, 1e4), growth(want, 1e4), 1e-4)
	if err := f.UnmarshalBinary([]byte(`{"version":2,"nodes":[]}`)); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a newer version gave %v", err)
	}
}
