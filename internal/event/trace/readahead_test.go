package trace

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/foreshard/foreshard/pkg/events"
)

func TestAheadYieldsTheSameAndStopsWithItsLoop(t *testing.T) {
	const length = (maxChunks+3)*chunkEvents + 1
	for _, wanted := range []int{1, chunkEvents, length + 1} {
		readPass, got := true, 0
		source := func(yield func(*events.Event, error) bool) {
			defer func() { readPass = false }()
			var e events.Event
			for i := range length {
				e.Key = fmt.Append(e.Key[:0], i)
				if !yield(&e, nil) {
					return
				}
			}
			yield(nil, io.ErrUnexpectedEOF)
		}
		for e, err := range ReadAhead(source) {
			if got == length && !errors.Is(err, io.ErrUnexpectedEOF) || got < length && (err != nil || string(e.Key) != fmt.Sprint(got)) {
				t.Fatalf("after %d events: %v, %v", got, e, err)
			}
			got++
			if got == wanted {
				break
			}
		}
		if readPass || got != wanted {
			t.Errorf("%d of %d were yielded, and still reading: %t", got, wanted, readPass)
		}
	}
}
