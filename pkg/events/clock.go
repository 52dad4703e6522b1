package events

import (
	"sync/atomic"
	"time"
)

const (
	// Once denseEvents come within one clockStep, one reading of the clock is shared for the next clockStep.
	denseEvents = 64
	clockStep   = time.Millisecond
)

// A cachedClock gives the time to events that have none. Reading it is a third of what recording an event
// costs, and equal times compress far better, so dense events share a reading.
type cachedClock struct {
	// shared is in Unix microseconds, and zero unless events are dense.
	shared atomic.Int64
	expiry *time.Timer
	// checkedAt is when the density was last checked, which happens once in denseEvents readings.
	readings, checkedAt atomic.Int64
}

func newCachedClock() *cachedClock {
	c := &cachedClock{}
	c.expiry = time.AfterFunc(0, func() { c.shared.Store(0) })
	return c
}

func (c *cachedClock) now() time.Time {
	if shared := c.shared.Load(); shared != 0 {
		return time.UnixMicro(shared)
	}
	now := time.Now()
	readings := c.readings.Add(1)
	if readings%denseEvents != 0 {
		return now
	}
	at := now.UnixMicro()
	previous := c.checkedAt.Swap(at)
	if at-previous < clockStep.Microseconds() {
		c.shared.Store(at)
		c.expiry.Reset(clockStep)
	}
	return now
}
