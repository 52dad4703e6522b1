package trace

import "github.com/foreshard/foreshard/pkg/events"

// What is read ahead is at most so many parcels, each of so many events or a little over so many bytes of keys.
const parcels, parcelEvents, parcelKeyBytes = 16, 2048, 128 << 10

// A parcel is a stretch of a trace, with copies of its keys, and the error that follows it, if any.
type parcel struct {
	events []events.Event
	keys   []byte
	err    error
}

// Ahead yields the same as trace, which it reads on another core meanwhile. The reading has stopped by the time
// that the loop is left.
func Ahead(trace Events) Events {
	return func(yield func(*events.Event, error) bool) {
		empty, full := make(chan *parcel, parcels), make(chan *parcel, parcels)
		for range parcels {
			empty <- &parcel{}
		}
		stop := make(chan struct{})
		go pack(trace, empty, full, stop)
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

func pack(trace Events, empty <-chan *parcel, full chan<- *parcel, stop <-chan struct{}) {
	defer close(full)
	p := <-empty
	for e, err := range trace {
		p.err = err
		if err != nil {
			break
		}
		p.events, p.keys = append(p.events, *e), append(p.keys, e.Key...)
		p.events[len(p.events)-1].Key = p.keys[len(p.keys)-len(e.Key) : len(p.keys) : len(p.keys)]
		if len(p.events) == parcelEvents || len(p.keys) >= parcelKeyBytes {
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
