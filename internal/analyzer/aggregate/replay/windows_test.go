package replay

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// at is a trace with an event in each of the given hours.
func at(hours ...int64) Events {
	return func(yield func(*events.Event, error) bool) {
		for _, hour := range hours {
			if !yield(&events.Event{Time: time.Unix(hour*3600+1, 0), Key: []byte("k")}, nil) {
				return
			}
		}
	}
}

func loads(t *testing.T, trace Events) (loads []float64) {
	t.Helper()
	if err := Cut(trace, ring.Space{}, time.Hour, func(w *summary.Window) error {
		loads = append(loads, w.Load())
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return loads
}

func TestQuietWindowsAreDeliveredWhateverTheOrder(t *testing.T) {
	for _, trace := range []Events{at(1, 1, 2, 5), at(1, 2, 1, 5), at(5, 1, 2, 1), Between(at(0, 1, 1, 2, 5, 6), time.Unix(3601, 0), time.Unix(6*3600+1, 0))} {
		if diff := cmp.Diff([]float64{2, 1, 0, 0, 1}, loads(t, trace)); diff != "" {
			t.Error(diff)
		}
	}
}

func TestOneWildTimestampLeavesAGap(t *testing.T) {
	if got := len(loads(t, at(1, 1_000_000))); got != 2+maxEmptyWindows {
		t.Errorf("got %d windows", got)
	}
}

func TestSlotOutsideTheSpaceIsAnError(t *testing.T) {
	trace := func(yield func(*events.Event, error) bool) {
		yield(&events.Event{Time: time.Unix(1, 0), Slot: 20_000, HasSlot: true}, nil)
	}
	if err := Cut(trace, ring.Space{}, time.Hour, nil); err == nil || !strings.Contains(err.Error(), "slot 20000") {
		t.Errorf("got %v", err)
	}
}
