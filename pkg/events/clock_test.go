package events

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestTheClockIsSharedOnlyBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCachedClock()
		for _, phase := range []struct{ gap, mostBehind time.Duration }{{time.Microsecond, clockStep}, {time.Second, 0}, {100 * time.Microsecond, 0}} {
			var behind time.Duration
			for range 5000 {
				time.Sleep(phase.gap)
				synctest.Wait()
				behind = max(behind, time.Since(c.now()))
			}
			if behind > phase.mostBehind || behind < phase.mostBehind/2 {
				t.Errorf("with an event every %s, the clock is up to %s behind", phase.gap, behind)
			}
		}
	})
}
