package backtest

import (
	"testing"
	"time"
)

func TestATimelineIsBoundedAndLosesNothing(t *testing.T) {
	timeline := Timeline{Interval: time.Second, Width: 1}
	played := map[int64]float64{}
	for window := int64(0); window < 1e6; window += 1 + window%7*window/500 {
		timeline.add(window, [3][]float64{{float64(window), 0}, {float64(window), 1}, {float64(window), 2}})
		played[window] = float64(window)
	}
	if len(timeline.Columns) > MaxColumns || len(timeline.Columns) <= MaxColumns/2 {
		t.Fatalf("there are %d columns", len(timeline.Columns))
	}
	for window, accesses := range played {
		c := &timeline.Columns[window/timeline.Width]
		c.Windows--
		c.Use[2][0] -= accesses
		c.Use[2][1] -= 2
	}
	for i, c := range timeline.Columns {
		if left := c.Use[2]; c.Windows != 0 || left != nil && (left[0] != 0 || left[1] != 0) {
			t.Fatalf("column %d has %d windows and the accesses %v beyond its own", i, c.Windows, left)
		}
	}
}
