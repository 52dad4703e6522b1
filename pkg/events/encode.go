package events

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/apache/arrow/go/v15/arrow"
	"github.com/apache/arrow/go/v15/arrow/array"
	"github.com/apache/arrow/go/v15/arrow/bitutil"
	"github.com/apache/arrow/go/v15/arrow/ipc"
	"github.com/apache/arrow/go/v15/arrow/memory"
)

const (
	// MaxBatchEvents is the most events in a batch. A few thousand make a good one.
	MaxBatchEvents = 1 << 18
	// MaxBatchBytes is the size of the largest batch. Kafka usually limits a record to a megabyte.
	MaxBatchBytes = 16 << 20

	versionKey = "foreshard.version"
	version    = 1

	// fixedBytes is what an event with every field takes in a batch, besides its key.
	fixedBytes = 46
)

// AppendBatch appends the events to dst as one Arrow IPC stream.
func AppendBatch(dst []byte, events []Event) ([]byte, error) {
	var c columns
	for i := range events {
		if err := events[i].Validate(); err != nil {
			return dst, fmt.Errorf("event %d: %w", i, err)
		}
		if c.add(&events[i]); c.len() > MaxBatchEvents || c.size() > MaxBatchBytes {
			return dst, fmt.Errorf("a batch holds at most %d events and %d bytes", MaxBatchEvents, MaxBatchBytes)
		}
	}
	return c.appendTo(dst)
}

// columns is a batch being built, already in Arrow's layout. Arrow's own builders cannot be used again
// without allocating.
type columns struct {
	times             []int64
	keyOffsets        []int32
	keys              []byte
	ops               []uint8
	sizes, slots      []uint32
	hasSlot           []bool
	counts            []float64
	requests, clients []uint64
}

func (c *columns) len() int { return len(c.times) }

// size is an upper bound of the encoded size.
func (c *columns) size() int { return 2048 + c.len()*fixedBytes + len(c.keys) }

func (c *columns) add(e *Event) {
	c.times = append(c.times, e.Time.UnixMicro())
	c.keyOffsets = append(c.keyOffsets, int32(len(c.keys)))
	c.keys = append(c.keys, e.Key...)
	c.ops = append(c.ops, uint8(e.Op))
	c.sizes = append(c.sizes, e.Size)
	c.slots = append(c.slots, e.Slot)
	c.hasSlot = append(c.hasSlot, e.HasSlot)
	c.counts = append(c.counts, e.Weight())
	c.requests = append(c.requests, e.Request)
	c.clients = append(c.clients, e.Client)
}

func (c *columns) reset() {
	*c = columns{
		times: c.times[:0], keyOffsets: c.keyOffsets[:0], keys: c.keys[:0], ops: c.ops[:0], sizes: c.sizes[:0],
		slots: c.slots[:0], hasSlot: c.hasSlot[:0], counts: c.counts[:0], requests: c.requests[:0], clients: c.clients[:0],
	}
}

// appendTo encodes the batch. A column in which every event has the default is left out.
func (c *columns) appendTo(dst []byte) ([]byte, error) {
	t := table{rows: c.len()}
	t.add("time", arrow.FixedWidthTypes.Timestamp_us, nil, arrow.Int64Traits.CastToBytes(c.times))
	c.keyOffsets = append(c.keyOffsets[:t.rows], int32(len(c.keys)))
	t.add("key", arrow.BinaryTypes.Binary, nil, arrow.Int32Traits.CastToBytes(c.keyOffsets), c.keys)
	if differs(c.ops, 0) {
		t.add("op", arrow.PrimitiveTypes.Uint8, nil, c.ops)
	}
	if differs(c.sizes, 0) {
		t.add("size", arrow.PrimitiveTypes.Uint32, nil, arrow.Uint32Traits.CastToBytes(c.sizes))
	}
	if differs(c.counts, 1) {
		t.add("count", arrow.PrimitiveTypes.Float64, nil, arrow.Float64Traits.CastToBytes(c.counts))
	}
	if differs(c.hasSlot, false) {
		t.add("slot", arrow.PrimitiveTypes.Uint32, c.hasSlot, arrow.Uint32Traits.CastToBytes(c.slots))
	}
	if differs(c.requests, 0) {
		t.add("request", arrow.PrimitiveTypes.Uint64, nil, arrow.Uint64Traits.CastToBytes(c.requests))
	}
	if differs(c.clients, 0) {
		t.add("client", arrow.PrimitiveTypes.Uint64, nil, arrow.Uint64Traits.CastToBytes(c.clients))
	}
	return t.appendTo(dst)
}

func differs[T comparable](values []T, usual T) bool {
	for _, value := range values {
		if value != usual {
			return true
		}
	}
	return false
}

// table gathers Arrow arrays over memory that it does not own.
type table struct {
	rows   int
	fields []arrow.Field
	arrays []arrow.Array
	bytes  int
}

// add adds a column. valid is nil if no row is null.
func (t *table) add(name string, kind arrow.DataType, valid []bool, contents ...[]byte) {
	buffers, nulls := []*memory.Buffer{nil}, 0
	if valid != nil {
		bitmap := make([]byte, bitutil.BytesForBits(int64(t.rows)))
		for row, ok := range valid {
			bitutil.SetBitTo(bitmap, row, ok)
		}
		buffers[0], nulls = memory.NewBufferBytes(bitmap), t.rows-bitutil.CountSetBits(bitmap, 0, t.rows)
	}
	for _, content := range contents {
		buffers = append(buffers, memory.NewBufferBytes(content))
		t.bytes += len(content)
	}
	t.fields = append(t.fields, arrow.Field{Name: name, Type: kind, Nullable: valid != nil})
	t.arrays = append(t.arrays, array.MakeFromData(array.NewData(kind, t.rows, buffers, nil, nulls, 0)))
}

func (t *table) appendTo(dst []byte) ([]byte, error) {
	metadata := arrow.NewMetadata([]string{versionKey}, []string{fmt.Sprint(version)})
	schema := arrow.NewSchema(t.fields, &metadata)
	out := bytes.NewBuffer(dst)
	out.Grow(t.bytes + t.rows/8 + 2048)
	writer := ipc.NewWriter(out, ipc.WithSchema(schema))
	if err := errors.Join(writer.Write(array.NewRecord(schema, t.arrays, int64(t.rows))), writer.Close()); err != nil {
		return dst, fmt.Errorf("encoding a batch: %w", err)
	}
	return out.Bytes(), nil
}
