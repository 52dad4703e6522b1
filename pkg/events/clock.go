package events

import (
	"sync/atomic"
	"time"
)

const (
	// With denseEvents in one clockStep, a reading of the clock is shared for the next.
	denseEvents = 64
	clockStep   = time.Millisecond
)

// A clock gives the time to events that have none. Reading it is a third of what recording an event
// costs, and equal times compress far better, so dense events share a reading.
type clock struct {
	// shared is in Unix microseconds, and zero unless events are dense.
	shared atomic.Int64
	expiry *time.Timer
	// marked is the time of the last of every denseEvents readings.
	readings, marked atomic.Int64
}

func newClock() *clock {
	c := &clock{}
	c.expiry = time.AfterFunc(0, func() { c.shared.Store(0) })
	return c
}

func (c *clock) now() time.Time {
	if shared := c.shared.Load(); shared != 0 {
		return time.UnixMicro(shared)
	}
	now := time.Now()
	if at := now.UnixMicro(); c.readings.Add(1)%denseEvents == 0 && at-c.marked.Swap(at) < clockStep.Microseconds() {
		c.shared.Store(at)
		c.expiry.Reset(clockStep)
	}
	return now
}
