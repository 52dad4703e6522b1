package replay

import (
	"errors"
	"time"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/pkg/events"
)

// Events is a trace.
type Events = trace.Events

// Between yields the events from one time up to, but not including, another. A zero time is no bound.
func Between(trace Events, from, to time.Time) Events {
	if from.IsZero() && to.IsZero() {
		return trace
	}
	return func(yield func(*events.Event, error) bool) {
		for e, err := range trace {
			outside := err == nil && (e.Time.Before(from) || !to.IsZero() && !e.Time.Before(to))
			if !outside && !yield(e, err) {
				return
			}
		}
	}
}

// Skipping leaves out errors of type E. If there were any, it reports them once the trace has ended.
func Skipping[E error](trace Events, report func(count int, first E)) Events {
	return func(yield func(*events.Event, error) bool) {
		var first E
		count := 0
		for e, err := range trace {
			if skipped, ok := errors.AsType[E](err); ok {
				count++
				if count == 1 {
					first = skipped
				}
			} else if !yield(e, err) {
				return
			}
		}
		if count > 0 {
			report(count, first)
		}
	}
}
