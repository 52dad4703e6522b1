package decide

import (
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestFixesSkewWithNoHistoryAndThenStaysQuiet(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	for name, load := range map[string]func(w *simFleet){
		"all on one node":  func(w *simFleet) { w.load("a", 300, 20_000) },
		"a few hot slots":  func(w *simFleet) { w.load("a", 12, 7000); w.load("b", 300, 1500); w.load("c", 300, 1500) },
		"a trickle":        func(w *simFleet) { w.load("a", 100, 160); w.load("b", 100, 20); w.load("c", 100, 20) },
		"many sparse keys": func(w *simFleet) { w.load("a", 1500, 1200); w.load("b", 500, 400); w.load("c", 500, 400) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newSimFleet(t, every(2*time.Second), nodes("a", "b", "c"))
			load(w)
			w.run(20)
			if w.imbalance() > 1.15 {
				t.Errorf("after 40 seconds the imbalance is %.3f", w.imbalance())
			}
			// More evidence may still reveal a true imbalance. Nothing else may move a slot.
			for range 40 {
				if imbalance := w.imbalance(); len(w.run(1)) > 0 && imbalance < w.cfg.Threshold.Start {
					t.Errorf("a plan at %s, when the imbalance was %.3f", formatTime(w.now), imbalance)
				}
			}
		})
	}
}

func TestChanceAloneMovesNothing(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	for _, rate := range []float64{10, 300, 30_000} {
		t.Run(fmt.Sprint(rate), func(t *testing.T) {
			w := newSimFleet(t, every(2*time.Second), nodes("a", "b", "c"))
			slots := slices.Concat(w.load("a", 200, rate), w.load("b", 200, rate), w.load("c", 200, rate))
			// Requests for keys that have nothing to do with each other.
			w.shape = func(window *summary.Window) {
				window.Affinity = affinity.New[uint32](0)
				for range min(int(rate), 100) {
					pick := func() uint32 { return uint32(slots[w.random.IntN(len(slots))]) }
					window.Affinity.Add([]uint32{pick(), pick(), pick()}, 1)
				}
			}
			if plans := w.run(40); len(plans) > 0 {
				t.Errorf("%d plans, the first because %s", len(plans), plans[0].Reason)
			}
		})
	}
}

func TestFollowsAShiftInTheSkew(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	w := skewed(t, every(2*time.Second))
	w.run(60)
	w.load("c", 30, 9000)
	w.run(15)
	if w.imbalance() > 1.15 {
		t.Errorf("30 seconds after the shift the imbalance is %.3f", w.imbalance())
	}
}

func TestKeysUsedTogetherEndUpTogether(t *testing.T) {
	t.Parallel()
	w := newSimFleet(t, every(time.Minute), nodes("a", "b"))
	left, right := w.load("a", 20, 4000), w.load("b", 20, 4000)
	w.shape = func(window *summary.Window) {
		window.Affinity = affinity.New[uint32](0)
		for i := range left {
			window.Affinity.Add([]uint32{uint32(left[i]), uint32(right[i])}, 200)
		}
	}
	plans := w.run(8)
	if len(plans) != 1 || plans[0].Cause != Fanout || plans[0].Before.Fanout != 2 || plans[0].After.Fanout != 1 || w.imbalance() > 1.01 {
		t.Fatalf("%d plans leave an imbalance of %.3f: %+v", len(plans), w.imbalance(), plans)
	}
}

func TestDominantSlotIsReportedAndNeverPassedAround(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	w := skewed(t, every(2*time.Second))
	hot := w.load("a", 1, 30_000)[0]
	if plans := w.run(40); len(plans) == 0 || len(plans) > 2 || moved(plans...).Contains(hot) && len(plans) > 1 {
		t.Errorf("%d plans move %s, and the hot slot is %d", len(plans), moved(plans...), hot)
	}
	if busiest := slices.Max(w.loads()); busiest > 30_000*1.01 {
		t.Errorf("its node carries %.0f, so its neighbours have not left", busiest)
	}
	w.expect(NoGain, fmt.Sprintf("slot %d alone is 71%% of the load", hot))
}

func TestPlanSaysWhyAndWhatItExpects(t *testing.T) {
	t.Parallel()
	w := skewed(t, every(time.Second))
	plan := w.window().expect(Imbalance, "node a is forecast to peak at", "threshold of 1.04")
	w.admit(plan)
	w.finishMoves()
	if math.Abs(plan.Before.Imbalance-2) > 0.05 || math.Abs(plan.After.Imbalance-w.imbalance()) > 0.05 ||
		math.Abs(plan.Before.Peaks[0].Load-8000) > 300 || math.Abs(plan.Churn-float64(plan.Slots())/120) > 1e-9 {
		t.Errorf("the imbalance is now %.3f, and the plan was %+v", w.imbalance(), plan)
	}
	w.window().expect(Balanced, "within the threshold")
}

func TestMovesInFlightCountAsMadeEvenAfterARestart(t *testing.T) {
	t.Parallel()
	w := newSimFleet(t, every(2*time.Second), nodes("a", "b", "c"))
	w.load("a", 60, 600_000)
	w.admit(w.window().expect(Imbalance))
	budget := w.Outlook(w.decision()).Budget
	w.window().expect(Balanced)
	w.restart()
	w.window().expect(Balanced)
	if math.Abs(w.budget()-budget) > 0.001 || budget > 0.7 {
		t.Errorf("the budget was %.3f after the plan, and %.3f after the restart", budget, w.budget())
	}
	w.Core, _ = New(w.cfg, w.space) // with no checkpoint at all
	w.window().expect(Balanced)
}

func TestBacksOffFromAbortedSlotsForLongerEachTime(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	w := newSimFleet(t, every(time.Minute), nodes("a", "b"))
	w.load("a", 2, 10_000)
	w.cfg.Pinned = ring.RangesOf(slices.Sorted(maps.Keys(w.rates))[:1])
	for _, wait := range []int{15, 30} {
		w.admit(w.window().expect(Imbalance))
		w.abort()
		for range wait {
			w.window().expect(Blocked, "a move from a to b was aborted (the target is full)")
		}
	}
	w.window().expect(Imbalance)
	if w.budget() != w.cfg.ChurnBurst {
		t.Errorf("aborted moves have left a budget of %v", w.budget())
	}
}

func TestCooldownAndPinsKeepSlotsInPlace(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	cfg := every(2 * time.Second)
	cfg.Cooldown, cfg.Pinned = time.Hour, ring.Ranges{{First: 0, Last: 60}}
	w := skewed(t, cfg)
	first := moved(w.run(5)...)
	for slot := range first.All() {
		w.rates[slot] *= 5
	}
	second := moved(w.run(15)...)
	if len(first) == 0 || len(second) == 0 || overlap(first, second) || overlap(first.Union(second), cfg.Pinned) {
		t.Errorf("moved %s, and then %s", first, second)
	}
}

func TestChurnBudgetBoundsWhatMovesAndComesBack(t *testing.T) {
	t.Parallel()
	cfg := every(time.Hour)
	cfg.Churn, cfg.ChurnBurst = 0.1, 0.05
	w := skewed(t, cfg)
	if slots := moved(w.run(1)...).Len(); slots != 6 {
		t.Errorf("the first plan moves %d of 120 slots, want 5%% of them", slots)
	}
	w.window().expect(InFlight, "churn budget is spent")
	w.finishMoves()
	w.expect(NoBudget, "churn budget is spent")
	if slots := moved(w.run(23)...).Len(); slots < 8 || slots > 12 {
		t.Errorf("the next day moves %d of 120 slots, want nearly 10%% of them", slots)
	}
}

func TestPendingPlanKeepsItsIDWhileItIsGood(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	w := skewed(t, every(2*time.Second))
	pending := w.window().expect(Imbalance)
	for range 20 {
		if d := w.window().Decide(w.log.State(), pending); d.Plan == nil || d.Plan.ID != pending.ID || !reflect.DeepEqual(d.Plan.Moves, pending.Moves) {
			t.Fatalf("it gave way to: %s", d.Reason)
		}
	}
	for slot := range moved(pending).All() {
		w.rates[slot] = 1
	}
	w.load("b", 20, 20_000)
	for range 10 {
		w.window()
	}
	if d := w.Decide(w.log.State(), pending); d.Plan == nil || d.Plan.ID == pending.ID {
		t.Errorf("after the load has shifted: %+v", d)
	}
}

func TestNothingIsProposedWhileSlotsAreKeptAtHome(t *testing.T) {
	t.Parallel()
	w := skewed(t, every(2*time.Second))
	pending := w.window().expect(Imbalance)
	state := *w.log.State()
	state.Home = true
	if d := w.Decide(&state, pending); d.Cause != AtHome || d.Plan != nil {
		t.Errorf("decided %s (%s), with plan %+v", d.Cause, d.Reason, d.Plan)
	}
}

func TestNothingIsPlannedWhilePausedDismissedOrBlind(t *testing.T) {
	t.Parallel()
	w := skewed(t, every(2*time.Second))
	w.expect(NoLoad)
	w.log.Must(t, control.Record{Kind: control.KindPause})
	w.window().expect(Paused)
	w.log.Must(t, control.Record{Kind: control.KindResume})

	w.shape = func(window *summary.Window) { window.Partial = true }
	w.window().expect(NoLoad)
	w.shape = func(window *summary.Window) { window.Slots = nil }
	w.window().expect(NoLoad)
	w.shape = nil

	w.Dismiss(w.window().expect(Imbalance))
	for range 9 {
		w.window().expect(Dismissed)
	}
	w.window().expect(Imbalance)
}

func TestDrainingNodeIsEmptiedButForPinnedSlots(t *testing.T) {
	t.Parallel()
	w := skewed(t, every(2*time.Second))
	w.cfg.ChurnBurst, w.cfg.Pinned = 0, ring.RangesOf(w.load("a", 3, 1))
	w.change("a", func(n *control.Node) { n.Draining = true })
	w.admit(w.window().expect(Draining, "node a is draining and holds 3 slots that are pinned"))
	w.finishMoves()
	if left := w.log.State().Placement.ByNode()["a"]; left.Len() != 3 || w.imbalance() > 1.05 {
		t.Errorf("node a keeps %d slots, and the imbalance is %.3f", left.Len(), w.imbalance())
	}
}

func TestAnAbortedMoveIsTriedAgainOnlyWhenItsCauseMayHaveGone(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	sampleOf := func(w *simFleet, maxMemory int64) sample.Sample {
		return sample.Sample{Node: "b", Time: w.now, MaxMemory: maxMemory, Usage: &sample.Usage{}, Census: &sample.Census{}}
	}
	for name, change := range map[string]func(*simFleet){
		"more memory": func(w *simFleet) { w.Sample(sampleOf(w, 2<<30)) },
		"resume":      func(w *simFleet) { w.log.Must(w, control.Record{Kind: control.KindResume, Action: "resume"}) },
	} {
		t.Run(name, func(t *testing.T) {
			cfg := every(2 * time.Minute)
			cfg.Backoff = time.Hour
			w := newSimFleet(t, cfg, nodes("a", "b"))
			w.load("a", 400, 100_000)
			w.Sample(sampleOf(w, 1<<30))
			w.admit(w.window().window().window().window().expect(Imbalance))
			w.abort()
			for range 5 {
				w.window().expect(Blocked, "the target is full", "foreshard resume")
				w.restart()
			}
			change(w)
			w.window().window().window().expect(Imbalance)
		})
	}
}
