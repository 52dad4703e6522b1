package threshold

import (
	"encoding/json"
	"errors"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

var wide = Config{Start: 1.3, Min: 1.1, Max: 1.5}

// train gives noisy rewards that peak at the best threshold of each situation, and returns how
// often, in the second half, the agent was at that threshold.
func train(t *testing.T, a *Agent, periods int, situation func(period int) (Situation, float64)) float64 {
	t.Helper()
	random, hits := rand.New(rand.NewPCG(1, 2)), 0
	for period := range periods {
		_, best := situation(period)
		got := a.Threshold()
		if got < a.cfg.Min || got > a.cfg.Max {
			t.Fatalf("the threshold %v is out of bounds", got)
		}
		if period >= periods/2 && math.Abs(got-best) < 1e-9 {
			hits++
		}
		next, _ := situation(period + 1)
		a.Learn(0.9-math.Abs(got-best)+0.03*random.NormFloat64(), next)
	}
	return float64(hits) / float64(periods/2)
}

func TestAgentFindsTheBestThreshold(t *testing.T) {
	for _, best := range []float64{1.1, 1.2, 1.3, 1.5} {
		if hits := train(t, New(wide), 400, func(int) (Situation, float64) { return Situation{}, best }); hits < 0.8 {
			t.Errorf("it was at the best threshold, %v, %.0f%% of the time", best, 100*hits)
		}
	}
}

func TestAgentLearnsAThresholdForEachSituation(t *testing.T) {
	hits := train(t, New(wide), 2000, func(period int) (Situation, float64) {
		if period/50%2 == 0 {
			return Situation{Spent: true}, 1.5
		}
		return Situation{Uneven: true}, 1.1
	})
	if hits < 0.75 {
		t.Errorf("it was at the best threshold %.0f%% of the time", 100*hits)
	}
}

func TestFixedThresholdNeverChanges(t *testing.T) {
	a := New(Config{Start: 1.234, Min: 1.1, Max: 1.5, Fixed: true})
	train(t, a, 50, func(int) (Situation, float64) { return Situation{}, 1.5 })
	if a.Threshold() != 1.234 {
		t.Errorf("the threshold is %v", a.Threshold())
	}
}

func TestRestoredAgentGoesOnAsTheSavedOne(t *testing.T) {
	saved, restored := New(wide), New(wide)
	for period := range 12 {
		saved.Learn(float64(period%4)/4, Situation{Uneven: period%3 == 0})
	}
	data, err := json.Marshal(saved)
	if err == nil {
		err = json.Unmarshal(data, restored)
	}
	if err != nil {
		t.Fatal(err)
	}
	for period := range 100 {
		saved.Learn(saved.Threshold(), Situation{})
		restored.Learn(restored.Threshold(), Situation{})
		if restored.Threshold() != saved.Threshold() {
			t.Fatalf("they part after %d periods", period)
		}
	}

	if err := json.Unmarshal(data, New(Config{Start: 1.3, Min: 1.2, Max: 1.5})); !errors.Is(err, ErrOtherBounds) {
		t.Errorf("other bounds gave %v", err)
	}
	if err := json.Unmarshal([]byte(`{"v":2}`), restored); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("an unknown version gave %v", err)
	}
}

func TestStoredForm(t *testing.T) {
	a := New(wide)
	a.Learn(0.5, Situation{Uneven: true})
	a.Learn(1, Situation{Spent: true})
	data, err := json.Marshal(a)
	if err != nil {
		t.Fatal(err)
	}
	testenv.Golden(t, "agent.v1.json", data)
}

func TestRewardFallsWithOverloadDelayAndChurn(t *testing.T) {
	outcome := func(first, second, capacity, churn float64) Outcome {
		var tally Tally
		tally.Add([]NodeLoad{{first, 0.5, capacity}, {second, 0.5, capacity}}, 2, churn)
		return tally.Outcome()
	}
	if even := outcome(50, 50, 100, 0); even.Reward() != 1 {
		t.Errorf("an even fleet has %+v", even)
	}
	if moved := outcome(50, 50, 100, 0.2); moved.Churn != 0.1 || !(moved.Reward() < 1) {
		t.Errorf("moving a fifth in two days gives %+v", moved)
	}
	// The busiest node has 75 where 50 would do.
	if uneven := outcome(75, 25, 100, 0); uneven.Served != 1 || math.Abs(uneven.Delay-1./3) > 1e-9 {
		t.Errorf("an uneven fleet has %+v", uneven)
	}
	if over := outcome(80, 20, 60, 0); over.Served != 0.8 || over.Overloaded != 0.5 {
		t.Errorf("an overloaded fleet has %+v", over)
	}
	if unknown := outcome(100, 0, 0, 0); unknown.Served != 1 || unknown.Delay != 0.5 {
		t.Errorf("without capacities, one node taking all gives %+v", unknown)
	}
}
