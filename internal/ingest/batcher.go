package ingest

import "github.com/foreshard/foreshard/pkg/events"

const (
	// A batch ends at the first request boundary after fullBytes. Only a request that would take it
	// past what Kafka allows a record by default is split.
	fullBytes  = 256 << 10
	splitBytes = 900_000
	// eventBytes is the most that an event takes in a batch, besides its key.
	eventBytes = 46
)

// Batcher packs events into Arrow batches, in order. Neighbouring events of one request share a batch.
type Batcher struct {
	// Emit is called with each batch, which it may keep, and the number of its events.
	Emit func(batch []byte, events int) error
	// Redactor may be nil.
	Redactor *events.Redactor

	pending []events.Event
	keys    []byte
}

// Add takes a valid event, and keeps no reference to it.
func (b *Batcher) Add(e *events.Event) error {
	if size := len(b.keys) + len(b.pending)*eventBytes; size >= fullBytes {
		if size >= splitBytes || e.Request == 0 || e.Request != b.pending[len(b.pending)-1].Request {
			if err := b.Flush(); err != nil {
				return err
			}
		}
	}
	if b.Redactor != nil {
		e = new(b.Redactor.Redact(*e, nil))
	}
	b.keys = append(b.keys, e.Key...)
	b.pending = append(b.pending, *e)
	b.pending[len(b.pending)-1].Key = b.keys[len(b.keys)-len(e.Key):]
	return nil
}

// Flush emits the events that are waiting for their batch to fill.
func (b *Batcher) Flush() error {
	count := len(b.pending)
	if count == 0 {
		return nil
	}
	batch, err := events.AppendBatch(nil, b.pending)
	if err != nil {
		return err
	}
	b.pending, b.keys = b.pending[:0], b.keys[:0]
	return b.Emit(batch, count)
}
