package trace

import "github.com/foreshard/foreshard/pkg/events"

// The read-ahead buffer is maxChunks chunks. A chunk is full at chunkEvents events or chunkKeyBytes of keys.
const maxChunks, chunkEvents, chunkKeyBytes = 16, 2048, 128 << 10

// An eventChunk holds consecutive events of a trace, with copies of their keys, and the error that follows them,
// if any.
type eventChunk struct {
	events []events.Event
	keys   []byte
	err    error
}

// ReadAhead yields the same events as trace, which it reads in another goroutine. That goroutine has ended by the time
// the loop returns.
func ReadAhead(trace Events) Events {
	return func(yield func(*events.Event, error) bool) {
		empty, full := make(chan *eventChunk, maxChunks), make(chan *eventChunk, maxChunks)
		for range maxChunks {
			empty <- &eventChunk{}
		}
		stop := make(chan struct{})
		go fillChunks(trace, empty, full, stop)
		defer func() {
			close(stop)
			for range full { // until the reading has ended
			}
		}()
		for p := range full {
			for i := range p.events {
				if !yield(&p.events[i], nil) {
					return
				}
			}
			if p.err != nil {
				yield(nil, p.err)
				return
			}
			p.events, p.keys = p.events[:0], p.keys[:0]
			empty <- p
		}
	}
}

func fillChunks(trace Events, empty <-chan *eventChunk, full chan<- *eventChunk, stop <-chan struct{}) {
	defer close(full)
	p := <-empty
	for e, err := range trace {
		p.err = err
		if err != nil {
			break
		}
		p.events, p.keys = append(p.events, *e), append(p.keys, e.Key...)
		p.events[len(p.events)-1].Key = p.keys[len(p.keys)-len(e.Key) : len(p.keys) : len(p.keys)]
		if len(p.events) == chunkEvents || len(p.keys) >= chunkKeyBytes {
			full <- p
			select {
			case p = <-empty:
			case <-stop:
				return
			}
		}
	}
	full <- p
}
