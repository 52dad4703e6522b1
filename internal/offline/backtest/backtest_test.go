package backtest

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate/replay"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

var start = time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)

func config(nodes int, interval time.Duration) Config {
	cfg := Config{Nodes: nodes, Slots: ring.DefaultSlots, ScoreFrom: 0.5, Planner: decide.Defaults()}
	cfg.Planner.Interval = interval
	return cfg
}

func each(list []events.Event) replay.Events {
	return func(yield func(*events.Event, error) bool) {
		for i := range list {
			if !yield(&list[i], nil) {
				return
			}
		}
	}
}

// shifts has keys that are each busy for one part of the day, and requests for keys in small families.
func shifts(days int) (list []events.Event) {
	const keys, family = 120, 4
	random, request := rand.New(rand.NewPCG(1, 1)), uint64(0)
	for at := start; at.Before(start.AddDate(0, 0, days)); at = at.Add(3 * time.Hour) {
		for k := range keys {
			count := float64(50 + k + random.IntN(20))
			if k%8 == at.Hour()/3 {
				count *= 20
			}
			list = append(list, events.Event{Time: at, Key: fmt.Append(nil, "key", k), Count: count})
		}
		for range 50 {
			request++
			first := family * random.IntN(keys/family)
			for _, k := range random.Perm(family)[:2] {
				list = append(list, events.Event{Time: at, Key: fmt.Append(nil, "key", first+k), Request: request})
			}
		}
	}
	return list
}

func TestAPoolIsScoredByItsHashingAndWeights(t *testing.T) {
	var list []events.Event
	for n := range 8000 {
		list = append(list, events.Event{Time: start.Add(time.Duration(n) * time.Second), Key: fmt.Append(nil, "key", n)})
	}
	cfg := config(2, 24*time.Hour)
	cfg.Members = []control.Node{{Name: "a", Addr: "a:1", Weight: 1}, {Name: "b", Addr: "b:1", Weight: 3}}
	servers := []ring.PoolServer{{Name: "a", Weight: 1, Node: "a"}, {Name: "b", Weight: 3, Node: "b"}}
	imbalance := func(distribution string) float64 {
		cfg.Hashing.Twemproxy = &ring.Twemproxy{Hash: "crc32", Distribution: distribution, Servers: servers}
		return mustRun(t, cfg, each(list)).Policies[0].Imbalance
	}
	// twemproxy's crc32 has 15 bits, so ketama gives one server every key.
	if even, skewed := imbalance(ring.Modula), imbalance(ring.Ketama); math.Abs(even-1) > 0.06 || math.Abs(skewed-4.0/3) > 1e-9 && math.Abs(skewed-4) > 1e-9 {
		t.Errorf("the imbalance is %v under modula and %v under ketama", even, skewed)
	}
}

func mustRun(t *testing.T, cfg Config, trace replay.Events) *Result {
	t.Helper()
	result, err := Run(t.Context(), cfg, trace)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func output(t *testing.T, r *Result) string {
	t.Helper()
	var out bytes.Buffer
	if err := errors.Join(r.WriteTable(&out), r.WritePlacements(&out)); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestOnAGeneratedTrace(t *testing.T) {
	testenv.SkipIfShort(t)
	cfg, trace := config(4, 3*time.Hour), shifts(6)
	whole := mustRun(t, cfg, each(trace))

	t.Run("forecasting beats reacting", func(t *testing.T) {
		static, reactive, predictive := whole.Policies[0], whole.Policies[1], whole.Policies[2]
		if !(predictive.Imbalance < 0.97*reactive.Imbalance && predictive.Imbalance < 0.9*static.Imbalance) || static.MovedPerDay != 0 {
			t.Error(output(t, whole)[:600])
		}
	})
	t.Run("no peeking", func(t *testing.T) {
		for _, hours := range []time.Duration{9, 40, 80} {
			cut := start.Add(hours * time.Hour)
			short := mustRun(t, cfg, replay.Between(each(trace), time.Time{}, cut))
			want := slices.DeleteFunc(slices.Clone(whole.Changes), func(c Change) bool { return !c.Time.Before(short.End) })
			if diff := cmp.Diff(want, short.Changes); diff != "" || len(want) == 0 {
				t.Errorf("cut at %s, of %d changes:\n%s", cut, len(want), diff)
			}
		}
	})
	t.Run("the same again, in any order", func(t *testing.T) {
		shuffled := slices.Clone(trace)
		rand.New(rand.NewPCG(2, 2)).Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
		if diff := cmp.Diff(output(t, whole), output(t, mustRun(t, cfg, each(shuffled)))); diff != "" {
			t.Error(diff)
		}
	})
}

func TestMovesLandNoSoonerThanTheLead(t *testing.T) {
	testenv.SkipIfShort(t)
	for lead, want := range map[time.Duration]time.Duration{time.Nanosecond: 3, 0: 6, time.Hour: 6, 7 * time.Hour: 12} {
		cfg := config(4, 3*time.Hour)
		cfg.Planner.Lead = lead
		if got := mustRun(t, cfg, each(shifts(1))).Changes[0].Time; !got.Equal(start.Add(want * time.Hour)) {
			t.Errorf("with a lead of %s the first move lands at %s", lead, got)
		}
	}
}

func TestFiguresOfATraceSmallEnoughToScoreByHand(t *testing.T) {
	cfg := config(2, time.Hour)
	state, _ := cfg.fleet()
	slotOn := func(node string, i int) uint32 {
		return uint32(slices.Collect(state.Placement.ByNode()[node].All())[i])
	}
	a, a2, b := slotOn("node1", 0), slotOn("node1", 1), slotOn("node2", 0)
	event := func(hour time.Duration, slot uint32, count float64, request uint64) events.Event {
		return events.Event{Time: start.Add(hour * time.Hour), Slot: slot, HasSlot: true, Count: count, Request: request}
	}
	r := mustRun(t, cfg, each([]events.Event{
		event(0, b, 100, 1), // not scored, so request 1 has only a and a2
		event(2, a, 5, 1), event(2, a2, 1, 1), event(2, b, 2, 2),
		event(3, a, 1, 2), event(3, b, 1, 3), event(3, b, 2, 3),
	}))
	static := r.Policies[0]
	if r.Events != 112 || r.Keys != 3 || r.Windows != 4 || math.Abs(r.Floor-(5.0+3)/6) > 1e-9 ||
		math.Abs(static.Imbalance-(6.0+3)/6) > 1e-9 || *static.Fanout != 1.5 {
		t.Errorf("got %+v with a fanout of %v", r, *static.Fanout)
	}
}

func TestTrainedThresholdCarriesOver(t *testing.T) {
	cfg := config(4, 3*time.Hour)
	first, err := mustRun(t, cfg, each(shifts(1))).Agent.MarshalJSON()
	if err != nil {
		t.Fatal(err)
	}
	cfg.Agent = first
	second, _ := mustRun(t, cfg, each(shifts(1))).Agent.MarshalJSON()
	if !bytes.Contains(first, []byte(`"periods":2,`)) || !bytes.Contains(second, []byte(`"periods":4,`)) {
		t.Errorf("after one run: %s\nafter two: %s", first, second)
	}
}
