package arrowbatch

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/apache/arrow/go/v15/arrow"
	"github.com/apache/arrow/go/v15/arrow/ipc"
	"github.com/apache/arrow/go/v15/arrow/memory"
)

var batchLimits = Limits{Columns: 64, HeaderBytes: 32 << 10, Messages: 1024, BatchBytes: MaxBytes, Plain: true}

// validateStream checks that data is safe to give to Arrow's reader, and returns its number of events.
func validateStream(data []byte) (int, error) {
	switch {
	case len(data) > MaxBytes:
		return 0, fmt.Errorf("the batch has %d bytes, over the limit of %d", len(data), MaxBytes)
	case bytes.HasPrefix(data, []byte(FileMagic)):
		return 0, errors.New("this is Arrow's file form: write its stream form")
	case !bytes.HasPrefix(data, []byte(StreamMagic)):
		return 0, errors.New("not an Arrow IPC stream")
	}
	rows, err := batchLimits.CheckStream(io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))))
	switch {
	case rows > MaxEvents:
		return 0, fmt.Errorf("the batch has more than %d events", MaxEvents)
	case rows > int64(len(data)/8): // each has a time of 8 bytes
		return 0, ErrDamaged
	}
	return int(rows), err
}

// Decode replaces the batch by the events of a stream: all of them, or with an error none. They do not
// refer to data. It is safe on input from anywhere, and takes memory in proportion to the input's size.
func (b *Batch) Decode(data []byte) (err error) {
	defer func() {
		// Arrow's arrays and the FlatBuffers under them report an offset out of bounds by panicking.
		if recover() != nil {
			err = ErrDamaged
		}
		if err != nil {
			b.Reset()
		}
	}()
	rows, err := validateStream(data)
	if err != nil {
		return err
	}
	b.Reset()
	b.scratch.inUse = false
	reader, err := ipc.NewReader(bytes.NewReader(data), ipc.WithAllocator(&b.scratch))
	if err != nil {
		return ErrDamaged
	}
	if err := checkSchema(reader.Schema()); err != nil {
		return err
	}
	for reader.Next() {
		record, first := reader.Record(), b.Len()
		if record.NumRows() > int64(rows-first) {
			return ErrDamaged
		}
		b.extend(int(record.NumRows()))
		for i, column := range record.Columns() {
			if err := b.decodeColumn(first, record.ColumnName(i), column); err != nil {
				return fmt.Errorf("column %s: %w", record.ColumnName(i), err)
			}
		}
	}
	if reader.Err() != nil || b.Len() != rows {
		return ErrDamaged
	}
	return b.checkRareKeys()
}

func checkSchema(schema *arrow.Schema) error {
	switch stated, ok := schema.Metadata().GetValue(versionKey); {
	case ok && stated != fmt.Sprint(version):
		return fmt.Errorf("batch version %.20q is unknown: this release reads version %d", stated, version)
	case !schema.HasField("time") || !schema.HasField("key") && !schema.HasField("slot"):
		return errors.New("a batch needs the columns time and key")
	}
	for _, field := range schema.Fields() {
		if len(schema.FieldIndices(field.Name)) > 1 {
			return fmt.Errorf("the batch has two columns named %.40q", field.Name)
		}
	}
	return nil
}

// extend adds events that have every default.
func (b *Batch) extend(n int) {
	b.Times, b.KeyStarts, b.Ops = repeat(b.Times, 0, n), repeat(b.KeyStarts, int32(len(b.Keys)), n), repeat(b.Ops, 0, n)
	b.Sizes, b.Slots, b.HasSlot = repeat(b.Sizes, 0, n), repeat(b.Slots, 0, n), repeat(b.HasSlot, false, n)
	b.Counts, b.Requests, b.Clients = repeat(b.Counts, 1, n), repeat(b.Requests, 0, n), repeat(b.Clients, 0, n)
}

func repeat[T any](values []T, value T, n int) []T {
	if n == 0 {
		return values
	}
	first := len(values)
	values = slices.Grow(values, n)[:first+n]
	values[first] = value
	for done := 1; done < n; done *= 2 {
		copy(values[first+done:], values[first:first+done])
	}
	return values
}

// scratchAllocator is an Arrow allocator that reuses one buffer for the first record of every stream.
type scratchAllocator struct {
	memory.GoAllocator
	buffer []byte
	inUse  bool
}

func (s *scratchAllocator) Allocate(size int) []byte {
	if s.inUse || size == 0 {
		return s.GoAllocator.Allocate(size)
	}
	s.inUse = true
	if size > len(s.buffer) {
		s.buffer = s.GoAllocator.Allocate(size + size/4)
	}
	const padding = 64 // the reader leaves it unwritten, and a damaged batch could expose the last one's bytes there
	clear(s.buffer[max(0, size-padding):size])
	return s.buffer[:size:size]
}
