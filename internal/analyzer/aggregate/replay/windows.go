// Package replay cuts a recorded trace into the windows that the live pipeline would have made of it.
package replay

import (
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxEmptyWindows is the most consecutive empty windows that are delivered. As in the live pipeline, the
// rest of a longer silence is left as a gap.
const maxEmptyWindows = 512

// ErrOutOfOrder is the error for an event that is older than the one before it.
var ErrOutOfOrder = errors.New("the trace is not in time order")

// A Cutter cuts a trace in time order into windows.
type Cutter struct {
	space    ring.Space
	interval time.Duration
	analyzer *aggregate.Analyzer
	// last is the time of the last event, and next the end of its window.
	last, next time.Time
	delivered  time.Time
	deliver    func(*summary.Window) error
}

// NewCutter returns a cutter that gives each window to deliver, in order, including empty ones.
func NewCutter(space ring.Space, interval time.Duration, deliver func(*summary.Window) error) (*Cutter, error) {
	a, err := aggregate.New(space, interval)
	return &Cutter{space: space, interval: interval, analyzer: a, deliver: deliver}, err
}

// Add returns the event's slot. It may deliver earlier windows first.
func (c *Cutter) Add(e *events.Event) (ring.Slot, error) {
	switch {
	case e.Time.Before(c.last):
		return 0, ErrOutOfOrder
	case !e.Time.Before(c.next):
		start := summary.WindowStart(e.Time, c.interval)
		c.next = start.Add(c.interval)
		if err := c.deliverAll(c.analyzer.Close(start)); err != nil {
			return 0, err
		}
	}
	c.last = e.Time
	slot, ok := c.analyzer.Observe(e)
	if !ok {
		return 0, fmt.Errorf("an event names slot %d, and there are %d: set --slot-count to the fleet's number", e.Slot, c.space.Len())
	}
	return slot, nil
}

// Flush delivers the windows that are still open.
func (c *Cutter) Flush() error { return c.deliverAll(c.analyzer.Flush()) }

func (c *Cutter) deliverAll(windows []*summary.Window) error {
	for _, window := range windows {
		for i := 0; i < maxEmptyWindows && !c.delivered.IsZero() && c.delivered.Before(window.Start); i++ {
			if err := c.deliver(&summary.Window{Start: c.delivered, Interval: c.interval}); err != nil {
				return err
			}
			c.delivered = c.delivered.Add(c.interval)
		}
		if err := c.deliver(window); err != nil {
			return err
		}
		c.delivered = window.End()
	}
	return nil
}

// Cut gives a whole trace's windows to deliver. It reads the trace twice: first to validate it, and to see
// whether it must be sorted.
func Cut(recorded Events, space ring.Space, interval time.Duration, deliver func(*summary.Window) error) error {
	c, err := NewCutter(space, interval, deliver)
	if err != nil {
		return err
	}
	for e, err := range trace.InOrder(recorded) {
		if err == nil {
			_, err = c.Add(e)
		}
		if err != nil {
			return err
		}
	}
	return c.Flush()
}
