package ingest

import (
	"github.com/foreshard/foreshard/internal/event/arrowbatch"
	"github.com/foreshard/foreshard/pkg/events"
)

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
	// detailed is set if a pending event has details, and labelBytes sums their commands and addresses.
	detailed   bool
	labelBytes int
}

// Add takes a valid event, and keeps no reference to it.
func (b *Batcher) Add(e *events.Event) error {
	if b.Redactor != nil {
		e = new(b.Redactor.Redact(*e, nil))
	}
	if size := b.size(e.HasDetails()); size >= fullBytes {
		if size >= splitBytes || e.Request == 0 || e.Request != b.pending[len(b.pending)-1].Request {
			if err := b.Flush(); err != nil {
				return err
			}
		}
	}
	b.detailed, b.labelBytes = b.detailed || e.HasDetails(), b.labelBytes+len(e.Command)+len(e.ClientAddress)
	b.keys = append(b.keys, e.Key...)
	b.pending = append(b.pending, *e)
	b.pending[len(b.pending)-1].Key = b.keys[len(b.keys)-len(e.Key):]
	return nil
}

// size is the most that the pending events take. One event with details makes all the others larger.
func (b *Batcher) size(addingDetails bool) int {
	each := eventBytes
	if b.detailed || addingDetails {
		each += arrowbatch.DetailBytes
	}
	return len(b.pending)*each + len(b.keys) + b.labelBytes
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
	b.pending, b.keys, b.detailed, b.labelBytes = b.pending[:0], b.keys[:0], false, 0
	return b.Emit(batch, count)
}
