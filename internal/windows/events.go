package windows

import (
	"bytes"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// Events is a trace. Each event need only be valid until the next.
type Events = iter.Seq2[*events.Event, error]

// Sorted reads a whole trace into memory, and yields it in time order.
func Sorted(trace Events) Events {
	return func(yield func(*events.Event, error) bool) {
		var all []events.Event
		for e, err := range trace {
			if err != nil {
				yield(nil, err)
				return
			}
			all = append(all, *e)
			all[len(all)-1].Key = bytes.Clone(e.Key)
		}
		slices.SortStableFunc(all, func(a, b events.Event) int { return a.Time.Compare(b.Time) })
		for i := range all {
			if !yield(&all[i], nil) {
				return
			}
		}
	}
}

// Between yields the events from one time up to, but not including, another. A zero time is no bound.
func Between(trace Events, from, to time.Time) Events {
	return func(yield func(*events.Event, error) bool) {
		for e, err := range trace {
			outside := err == nil && (e.Time.Before(from) || !to.IsZero() && !e.Time.Before(to))
			if !outside && !yield(e, err) {
				return
			}
		}
	}
}

// Skipping goes on past errors of type E. If there were any, it reports them once the trace has ended.
func Skipping[E error](trace Events, report func(count int, first E)) Events {
	return func(yield func(*events.Event, error) bool) {
		var first E
		count := 0
		for e, err := range trace {
			if skipped, ok := errors.AsType[E](err); ok {
				if count++; count == 1 {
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
