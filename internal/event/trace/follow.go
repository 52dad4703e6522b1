package trace

import (
	"context"
	"io"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// idleInterval is the shortest time between two calls of onIdle while a pipe has no data.
const idleInterval = 100 * time.Millisecond

// Follow yields the events of a pipe as they are written. Rows without times get the time at which they arrive.
// While it waits for more it calls onIdle, on the loop's goroutine.
func (o Options) Follow(ctx context.Context, input io.Reader, onIdle func() error) Events {
	return func(yield func(*events.Event, error) bool) {
		if err := o.validate(); err != nil {
			yield(nil, err)
			return
		}
		r := o.newReadPass(ctx, newNotes(nameOf("-"), o.Notes), newPipe(ctx, input, onIdle))
		r.now = time.Now
		r.events(yield)
	}
}

// pipeReader reads in the background, so that a wait for more can be interrupted.
type pipeReader struct {
	ctx    context.Context
	input  io.Reader
	onIdle func() error
	next   time.Time // when to call paused

	buffer, rest []byte
	err          error
}

func newPipe(ctx context.Context, input io.Reader, onIdle func() error) *pipeReader {
	return &pipeReader{ctx: ctx, input: input, onIdle: onIdle, buffer: make([]byte, headBytes)}
}

func (p *pipeReader) Read(into []byte) (int, error) {
	if len(p.rest) == 0 && p.err == nil {
		p.rest, p.err = p.await()
	}
	n := copy(into, p.rest)
	p.rest = p.rest[n:]
	if len(p.rest) > 0 {
		return n, nil
	}
	return n, p.err
}

func (p *pipeReader) await() ([]byte, error) {
	var n int
	done := make(chan error, 1)
	go func() {
		var err error
		n, err = p.input.Read(p.buffer)
		done <- err
	}()
	for {
		select {
		case err := <-done:
			return p.buffer[:n], err
		case <-p.ctx.Done():
			return nil, p.ctx.Err()
		case <-time.After(time.Until(p.next)):
			p.next = time.Now().Add(idleInterval)
			if err := p.onIdle(); err != nil {
				return nil, err
			}
		}
	}
}
