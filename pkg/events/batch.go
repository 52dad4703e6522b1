package events

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/event/arrowbatch"
)

const (
	// MaxBatchEvents is the most events in a batch: 262,144. A few thousand make a good one.
	MaxBatchEvents = arrowbatch.MaxEvents
	// MaxBatchBytes is the size of the largest batch: 16 MiB. Kafka usually limits a record to a megabyte.
	MaxBatchBytes = arrowbatch.MaxBytes
)

// AppendBatch appends the events to dst as one Arrow IPC stream.
func AppendBatch(dst []byte, events []Event) ([]byte, error) {
	var b arrowbatch.Batch
	for i := range events {
		if err := events[i].Validate(); err != nil {
			return dst, fmt.Errorf("event %d: %w", i, err)
		}
		events[i].addTo(&b)
		if b.Len() > MaxBatchEvents || b.Size() > MaxBatchBytes {
			return dst, fmt.Errorf("a batch holds at most %d events and %d bytes", MaxBatchEvents, MaxBatchBytes)
		}
	}
	return b.AppendTo(dst)
}

func (e *Event) addTo(b *arrowbatch.Batch) {
	if b.HasDetails() || e.HasDetails() {
		e.addDetailsTo(b)
	}
	b.Times = append(b.Times, e.Time.UnixMicro())
	b.KeyStarts = append(b.KeyStarts, int32(len(b.Keys)))
	if !e.Rare {
		b.Keys = append(b.Keys, e.Key...)
	}
	b.Ops = append(b.Ops, uint8(e.Op))
	b.Sizes = append(b.Sizes, e.Size)
	b.Slots = append(b.Slots, e.Slot)
	b.HasSlot = append(b.HasSlot, e.HasSlot)
	b.Counts = append(b.Counts, e.Weight())
	b.Requests = append(b.Requests, e.Request)
	b.Clients = append(b.Clients, e.Client)
}

func (e *Event) addDetailsTo(b *arrowbatch.Batch) {
	b.PadDetails(b.Len())
	b.CPU = append(b.CPU, int64(e.CPU))
	b.BytesIn = append(b.BytesIn, e.BytesIn)
	b.BytesOut = append(b.BytesOut, e.BytesOut)
	b.Memory = append(b.Memory, e.Memory)
	b.SampleWeights = append(b.SampleWeights, e.SampleWeight)
	b.RedactedTags = append(b.RedactedTags, e.RedactedTag)
	arrowbatch.AppendText(&b.Commands, e.Command)
	arrowbatch.AppendText(&b.Addresses, e.ClientAddress)
	var rareKey []byte
	if e.Rare {
		rareKey = e.Key
	}
	arrowbatch.AppendText(&b.RareKeys, rareKey)
}

// decodeDetails gives a batch's details to its events.
func decodeDetails(events []Event, b *arrowbatch.Batch) {
	commands, addresses, rareKeys := string(b.Commands.Bytes), string(b.Addresses.Bytes), bytes.Clone(b.RareKeys.Bytes)
	for i := range events {
		e := &events[i]
		e.CPU, e.BytesIn, e.BytesOut, e.Memory, e.RedactedTag = time.Duration(b.CPU[i]), b.BytesIn[i], b.BytesOut[i], b.Memory[i], b.RedactedTags[i]
		e.SampleWeight = b.SampleWeights[i]
		e.Command = commands[b.Commands.Starts[i]:][:len(b.Commands.At(i))]
		e.ClientAddress = addresses[b.Addresses.Starts[i]:][:len(b.Addresses.At(i))]
		if n := len(b.RareKeys.At(i)); n > 0 {
			e.Key, e.Rare = rareKeys[b.RareKeys.Starts[i]:][:n:n], true
		}
	}
}

var batchPool = sync.Pool{New: func() any { return new(arrowbatch.Batch) }}

// DecodeBatch appends the events of an Arrow IPC stream to dst: all of them, or with an error none.
// The events do not refer to data. It is safe on input from anywhere, and takes memory in proportion to
// the input's size.
func DecodeBatch(dst []Event, data []byte) ([]Event, error) {
	b := batchPool.Get().(*arrowbatch.Batch)
	defer batchPool.Put(b)
	if err := b.Decode(data); err != nil {
		return dst, err
	}
	dst, keys := slices.Grow(dst, b.Len()), bytes.Clone(b.Keys)
	for i, at := range b.Times {
		e := Event{
			Time: time.UnixMicro(at).UTC(), Request: b.Requests[i], Client: b.Clients[i],
			Size: b.Sizes[i], Slot: b.Slots[i], HasSlot: b.HasSlot[i], Op: Op(b.Ops[i]),
		}
		if n := len(b.Key(i)); n > 0 {
			e.Key, keys = keys[:n:n], keys[n:]
		}
		if b.Counts[i] != 1 {
			e.SetWeight(b.Counts[i])
		}
		dst = append(dst, e)
	}
	if b.HasDetails() {
		decodeDetails(dst[len(dst)-b.Len():], b)
	}
	return dst, nil
}
