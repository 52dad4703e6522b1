// Package arrowbatch holds a batch of events field by field, and writes and reads it as an Arrow IPC stream.
// The analyzer works on this form. Everything else sees it as the events of pkg/events.
package arrowbatch

import (
	"errors"
	"fmt"
)

// These are the limits that pkg/events states.
const (
	MaxEvents   = 1 << 18
	MaxBytes    = 16 << 20
	MaxKeyBytes = 64 << 10
	MaxCount    = 1e15
)

const (
	lastOp = 4
	// The years 1 to 9999, which RFC 3339 can write.
	minUnix, maxUnix = -62135596800, 253402300799
)

// A Batch has one element for each event in every slice but Keys and those of Details. Its memory is reused.
type Batch struct {
	Times []int64 // Unix microseconds
	// KeyStarts are offsets into Keys. A key ends where the next starts.
	KeyStarts         []int32
	Keys              []byte
	Ops               []uint8
	Sizes, Slots      []uint32
	HasSlot           []bool
	Counts            []float64
	Requests, Clients []uint64
	Details

	scratch scratchAllocator
}

// Len returns the number of events.
func (b *Batch) Len() int { return len(b.Times) }

// Size is an upper bound of the encoded size.
func (b *Batch) Size() int {
	const headerBytes, fixedBytes = 2048, 46
	return headerBytes + b.Len()*fixedBytes + len(b.Keys) + b.size()
}

// Key returns the key of event i.
func (b *Batch) Key(i int) []byte {
	end := len(b.Keys)
	if i+1 < len(b.KeyStarts) {
		end = int(b.KeyStarts[i+1])
	}
	return b.Keys[b.KeyStarts[i]:end:end]
}

// Reset empties the batch.
func (b *Batch) Reset() {
	b.Times, b.KeyStarts, b.Keys, b.Ops, b.Sizes = b.Times[:0], b.KeyStarts[:0], b.Keys[:0], b.Ops[:0], b.Sizes[:0]
	b.Slots, b.HasSlot, b.Counts, b.Requests, b.Clients = b.Slots[:0], b.HasSlot[:0], b.Counts[:0], b.Requests[:0], b.Clients[:0]
	b.reset()
}

// Check reports why a batch cannot hold an event with this time in Unix seconds, length of key and count.
func Check(seconds int64, keyBytes int, count float64) error {
	if seconds < minUnix || seconds > maxUnix || keyBytes > MaxKeyBytes || !validCount(count) {
		return limitError(keyBytes, count)
	}
	return nil
}

func validCount(n float64) bool { return n >= 0 && n <= MaxCount }

// limitError names the limit that an event breaks. If the key and the count are valid, it is the time.
func limitError(keyBytes int, count float64) error {
	switch {
	case keyBytes > MaxKeyBytes:
		return fmt.Errorf("the key has %d bytes, over the limit of %d", keyBytes, MaxKeyBytes)
	case !validCount(count):
		return fmt.Errorf("count %v is not from 0 to %v", count, MaxCount)
	}
	return errors.New("the time is outside the years 1 to 9999")
}
