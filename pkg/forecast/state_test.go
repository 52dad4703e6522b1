package forecast_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/forecast"
)

func marshal(t testing.TB, m *forecast.Model) []byte {
	t.Helper()
	state, err := m.MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	return state
}

func goldenSimulation(t *testing.T) *simulation {
	return newSimulation(t, time.Hour, dayAndNight(1000), dayAndNight(0), dayAndNight(0.5))
}

// The bytes depend on the compressor and on the CPU's rounding, so the test is of what they mean.
func TestGoldenStateIsStillRead(t *testing.T) {
	const name = "state-v1.bin"
	fresh := goldenSimulation(t)
	fresh.run(9*day + 5*time.Hour)
	if os.Getenv("UPDATE_GOLDEN") != "" {
		testenv.Golden(t, name, marshal(t, fresh.Model))
	}
	state, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	restored := goldenSimulation(t)
	if err := restored.UnmarshalBinary(state); err != nil {
		t.Fatal(err)
	}
	groups := [][]int{{0}, {2}, {0, 1, 2}}
	want := slices.Concat(fresh.Sums(groups, time.Hour, 48)...)
	for i, got := range slices.Concat(restored.Sums(groups, time.Hour, 48)...) {
		within(t, fmt.Sprint("the restored mean at ", got.Time), got.Mean/want[i].Mean, 0.99, 1.01)
		within(t, fmt.Sprint("the restored high at ", got.Time), got.High/want[i].High, 0.99, 1.01)
	}
	if !restored.Next().Equal(fresh.Next()) {
		t.Errorf("restored to %s, want %s", restored.Next(), fresh.Next())
	}
}

func TestUnreadableStateIsNamedAndChangesNothing(t *testing.T) {
	w := goldenSimulation(t)
	w.run(3 * day)
	good := marshal(t, w.Model)
	flipped := func(at int) []byte {
		state := slices.Clone(good)
		state[at] ^= 8
		return state
	}
	for want, state := range map[string][]byte{
		"not a stored model":     []byte("{}"),
		"version 9":              flipped(4),
		"1 series":               marshal(t, newSimulation(t, time.Hour, nil).Model),
		"an interval of 1m0s":    marshal(t, newSimulation(t, time.Minute, nil, nil, nil).Model),
		"read stored model":      good[:len(good)/2],
		"forecast: read stored":  flipped(len(good) / 2),
		"forecast: read stored ": flipped(len(good) - 1),
	} {
		if err := w.UnmarshalBinary(state); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if !slices.Equal(good, marshal(t, w.Model)) {
		t.Error("a refused state changed the model")
	}
}

func TestHistoryIsBounded(t *testing.T) {
	w := goldenSimulation(t)
	w.run(30 * day)
	month := len(marshal(t, w.Model))
	w.run(90 * day)
	within(t, "the state's size after four months over that after one", float64(len(marshal(t, w.Model)))/float64(month), 0.9, 1.1)
}
