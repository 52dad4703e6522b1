package trace

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/foreshard/foreshard/pkg/events"
)

func TestAheadYieldsTheSameAndStopsWithItsLoop(t *testing.T) {
	const length = (parcels+3)*parcelEvents + 1
	for _, wanted := range []int{1, parcelEvents, length + 1} {
		reading, got := true, 0
		source := func(yield func(*events.Event, error) bool) {
			defer func() { reading = false }()
			var e events.Event
			for i := range length {
				e.Key = fmt.Append(e.Key[:0], i)
				if !yield(&e, nil) {
					return
				}
			}
			yield(nil, io.ErrUnexpectedEOF)
		}
		for e, err := range Ahead(source) {
			if got == length && !errors.Is(err, io.ErrUnexpectedEOF) || got < length && (err != nil || string(e.Key) != fmt.Sprint(got)) {
				t.Fatalf("after %d events: %v, %v", got, e, err)
			}
			got++
			if got == wanted {
				break
			}
		}
		if reading || got != wanted {
			t.Errorf("%d of %d were yielded, and still reading: %t", got, wanted, reading)
		}
	}
}
