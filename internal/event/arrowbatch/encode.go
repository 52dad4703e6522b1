package arrowbatch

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

const versionKey, version = "foreshard.version", 1

// AppendTo encodes the batch. A column in which every event has the default is left out.
func (b *Batch) AppendTo(dst []byte) ([]byte, error) {
	t := recordBuilder{rows: b.Len()}
	t.add("time", arrow.FixedWidthTypes.Timestamp_us, nil, arrow.Int64Traits.CastToBytes(b.Times))
	t.addBinary("key", &b.KeyStarts, b.Keys)
	if anyDiffers(b.Ops, 0) {
		t.add("op", arrow.PrimitiveTypes.Uint8, nil, b.Ops)
	}
	if anyDiffers(b.Sizes, 0) {
		t.add("size", arrow.PrimitiveTypes.Uint32, nil, arrow.Uint32Traits.CastToBytes(b.Sizes))
	}
	if anyDiffers(b.Counts, 1) {
		t.add("count", arrow.PrimitiveTypes.Float64, nil, arrow.Float64Traits.CastToBytes(b.Counts))
	}
	if anyDiffers(b.HasSlot, false) {
		t.add("slot", arrow.PrimitiveTypes.Uint32, b.HasSlot, arrow.Uint32Traits.CastToBytes(b.Slots))
	}
	if anyDiffers(b.Requests, 0) {
		t.add("request", arrow.PrimitiveTypes.Uint64, nil, arrow.Uint64Traits.CastToBytes(b.Requests))
	}
	if anyDiffers(b.Clients, 0) {
		t.add("client", arrow.PrimitiveTypes.Uint64, nil, arrow.Uint64Traits.CastToBytes(b.Clients))
	}
	b.encode(&t)
	return t.appendTo(dst)
}

func anyDiffers[T comparable](values []T, usual T) bool {
	for _, value := range values {
		if value != usual {
			return true
		}
	}
	return false
}

// recordBuilder builds an Arrow record from slices, without copying them.
type recordBuilder struct {
	rows   int
	fields []arrow.Field
	arrays []arrow.Array
	bytes  int
}

// add adds a column. valid is nil if no row is null.
func (t *recordBuilder) add(name string, kind arrow.DataType, valid []bool, contents ...[]byte) {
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

func (t *recordBuilder) addBinary(name string, starts *[]int32, values []byte) {
	offsets := append(*starts, int32(len(values))) // the batch keeps the capacity, but not the element
	*starts = offsets[:t.rows]
	t.add(name, arrow.BinaryTypes.Binary, nil, arrow.Int32Traits.CastToBytes(offsets), values)
}

func (t *recordBuilder) appendTo(dst []byte) ([]byte, error) {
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
