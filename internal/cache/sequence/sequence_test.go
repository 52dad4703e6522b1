package sequence

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
)

func next(m *Model, kind ClientKind, keys string) map[string]float32 {
	var history ClientHistory
	for key := range strings.FieldsSeq(keys) {
		history.Add(key, false)
	}
	chances := map[string]float32{}
	for _, prediction := range m.Next(nil, &history, kind, 0) {
		chances[prediction.Key] += prediction.Probability
	}
	return chances
}

func observe(m *Model, client uint64, keys string) {
	for key := range strings.FieldsSeq(keys) {
		m.Observe(client, key, false)
	}
}

func TestLongerContextsSettleWhatShorterOnesCannot(t *testing.T) {
	m, random := New(1024), rand.New(rand.NewPCG(1, 0))
	for range 500 {
		observe(m, 0, []string{"a x y p", "b x y q", "b x y q", "b x y q"}[random.IntN(4)])
	}
	for keys, want := range map[string]map[string]float64{"y": {"p": 0.25, "q": 0.75}, "a x y": {"p": 1}, "b x y y": {"q": 1}, "new": {}} {
		got, sum := next(m, ReadHeavy, keys), float32(0)
		for key, chance := range got {
			sum += chance
			if math.Abs(float64(chance)-want[key]) > 0.1 {
				t.Errorf("after %s: %v", keys, got)
			}
		}
		if len(got) < len(want) || sum > 1.0001 {
			t.Errorf("after %s: %v", keys, got)
		}
	}
}

func TestStrides(t *testing.T) {
	m := New(1024)
	for i := range 200 {
		observe(m, 1, fmt.Sprint("a", 3*i))
		observe(m, 2, fmt.Sprint("b", 9000-i))
	}
	for keys, want := range map[string]string{
		"u:7:cart u:10:cart": "u:13:cart", "f0094 f0097": "f0100", "f0101 f0100": "f0099", "n11 n10": "n9",
		"n1 n0": "", "a1 b4": "", "x1 x6": "",
	} {
		if got := next(m, ReadHeavy, keys); want == "" && len(got) > 0 || want != "" && got[want] < 0.9 {
			t.Errorf("after %s: %v, want %q", keys, got, want)
		}
	}
}

func TestClientsAndTheirKindsAreKeptApart(t *testing.T) {
	m := New(1024)
	for range 100 {
		for i, key := range []string{"view", "edit", "both"} {
			m.Observe(uint64(i), "home", key == "edit")
		}
		for i, key := range []string{"view", "edit", "both"} {
			m.Observe(uint64(i), key, key != "view")
		}
	}
	for kind, want := range map[ClientKind]string{ReadHeavy: "view", WriteHeavy: "edit", Mixed: "both"} {
		if got := next(m, kind, "home"); got[want] < 0.9 {
			t.Errorf("kind %d: %v", kind, got)
		}
	}
}

func TestChanceIsNotTakenForOrder(t *testing.T) {
	m, random := New(1<<14), rand.New(rand.NewPCG(1, 0))
	for range 5000 {
		history := m.Observe(0, fmt.Sprint(random.IntN(2000), "x", random.IntN(2)), false)
		if predictions := m.Next(nil, history, ReadHeavy, 0.3); len(predictions) > 0 && m.Steps() > 3000 {
			t.Fatalf("%+v", predictions)
		}
	}
}

func TestTheWindowSlidesAndMemoryIsBounded(t *testing.T) {
	m := New(64)
	for range 50 {
		observe(m, 0, "old path")
	}
	m.BreakSequences()
	observe(m, 0, "unrelated")
	if got := next(m, ReadHeavy, "path"); got["old"] < 0.9 || got["unrelated"] > 0 {
		t.Errorf("at first: %v", got)
	}
	for client := range uint64(3 * maxClients) {
		observe(m, client, "new way")
	}
	if got := next(m, ReadHeavy, "old"); len(got) > 0 || len(m.clients)+len(m.olderClients) > 2*maxClients {
		t.Errorf("much later: %v, with %d clients", got, len(m.clients)+len(m.olderClients))
	}
}
