package decide

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestACensusSteersPlansToSmallSlots(t *testing.T) {
	w := newSimFleet(t, every(time.Minute), nodes("a", "b"))
	loaded := w.load("a", 40, 8000)
	w.load("b", 40, 4000)
	census := &sample.Census{Slots: ring.RangesOf(loaded)}
	var large []ring.Slot
	for i, slot := range loaded {
		census.Keys, census.Bytes = append(census.Keys, 10), append(census.Bytes, 1000)
		if i%2 == 0 {
			large, census.Bytes[i] = append(large, slot), 1e6
		}
	}
	w.Sample(sample.Sample{Node: "a", Time: w.now, Census: census})
	w.window().window().restart()
	plan := w.expect(Imbalance)
	counted := 40 - census.Slots.Without(moved(plan)).Len()
	if overlap(moved(plan), ring.RangesOf(large)) || !(math.Abs(plan.Churn-float64(counted)/40) < 1e-6) {
		t.Errorf("it moves slots %s, as %.2f of the keys", moved(plan), plan.Churn)
	}
	hot := w.Outlook(w.decision()).HotSlots
	if len(hot) != 10 || !slices.Contains(loaded, hot[9].Slot) || hot[0].Load < hot[9].Load || hot[0].Keys != 10 || hot[0].Node != "a" {
		t.Errorf("%+v", hot)
	}
}

func TestANodeThatIsNotMeasuredIsNotTakenForIdle(t *testing.T) {
	w := newSimFleet(t, every(time.Minute), nodes("a", "b"))
	w.load("a", 40, 8000)
	unseen := w.load("b", 40, 8000)
	w.run(5)
	w.shape = func(window *summary.Window) {
		window.Slots = slices.DeleteFunc(window.Slots, func(s summary.SlotLoad) bool { return slices.Contains(unseen, s.Slot) })
		w.Sample(sample.Sample{Node: "b", Time: window.Start.Add(time.Minute / 2), MeasurementGap: "it is silent"})
	}
	for range 10 {
		w.window().expect(NoLoad, "node b is not measured: it is silent")
	}
	w.shape = nil
	if plans := w.run(3); len(plans) > 0 {
		t.Errorf("afterwards: %s", plans[0].Reason)
	}
	w.expect(Balanced)
}
