package arrowbatch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/apache/arrow/go/v15/arrow"
	"github.com/apache/arrow/go/v15/arrow/array"
	"github.com/apache/arrow/go/v15/arrow/ipc"
	"github.com/apache/arrow/go/v15/arrow/memory"
)

func streamOf(t *testing.T, typed arrow.DataType, values string) []byte {
	t.Helper()
	column, _, err := array.FromJSON(memory.DefaultAllocator, typed, strings.NewReader(values))
	if err != nil {
		t.Fatal(err)
	}
	// The number comes last, so that every batch has a list of buffers.
	number := array.MakeArrayOfNull(memory.DefaultAllocator, arrow.PrimitiveTypes.Int8, column.Len())
	schema := arrow.NewSchema([]arrow.Field{{Name: "a", Type: typed}, {Name: "b", Type: number.DataType()}}, nil)
	var stream bytes.Buffer
	writer := ipc.NewWriter(&stream, ipc.WithSchema(schema))
	if err := errors.Join(writer.Write(array.NewRecord(schema, []arrow.Array{column, number}, -1)), writer.Close()); err != nil {
		t.Fatal(err)
	}
	return stream.Bytes()
}

// listLengths returns the bytes of a stream that say how many buffers and view counts its batches list.
func listLengths(stream []byte) (lengths [][]byte) {
	for len(stream) > 8 {
		size := int64(binary.LittleEndian.Uint32(stream[4:]))
		header := flatRoot(stream[8 : 8+size])
		stream = stream[8+size+header.GetInt64Slot(vtableOffset(messageBodyLength), 0):]
		batch := header.child(messageHeader)
		switch header.GetByteSlot(vtableOffset(messageKind), 0) {
		case kindSchema:
			continue
		case kindDictionary:
			batch = batch.child(dictionaryData)
		}
		for _, list := range []int{batchBuffers, batchViewCounts} {
			if batch.length(list) > 0 {
				lengths = append(lengths, batch.Bytes[batch.vectorPosition(list, 0)-4:][:4])
			}
		}
	}
	return lengths
}

func TestABatchMustListAllThatItsSchemaNeeds(t *testing.T) {
	number, text, view := arrow.PrimitiveTypes.Int32, arrow.BinaryTypes.String, arrow.BinaryTypes.StringView
	const long = `"longer than a view holds"`
	for _, column := range []struct {
		typed  arrow.DataType
		values string
	}{
		{arrow.Null, `[null]`}, {number, `[1]`}, {arrow.FixedWidthTypes.Boolean, `[true]`}, {text, `["a"]`},
		{arrow.BinaryTypes.LargeString, `["a"]`}, {&arrow.FixedSizeBinaryType{ByteWidth: 1}, `["YQ=="]`}, {view, `[` + long + `]`},
		{arrow.ListOf(text), `[["a"]]`}, {arrow.LargeListOf(view), `[[` + long + `]]`}, {arrow.ListViewOf(number), `[[1]]`},
		{arrow.FixedSizeListOf(1, text), `[["a"]]`}, {arrow.StructOf(arrow.Field{Name: "c", Type: text}), `[{"c":"a"}]`},
		{arrow.MapOf(text, number), `[[{"key":"a","value":1}]]`}, {arrow.RunEndEncodedOf(number, text), `["a"]`},
		{&arrow.DictionaryType{IndexType: number, ValueType: text}, `["a"]`},
	} {
		stream := streamOf(t, column.typed, column.values)
		check := func() error {
			limits := Limits{Columns: 8, HeaderBytes: 1 << 10, Messages: 8, BatchBytes: 1 << 10}
			_, err := limits.CheckStream(io.NewSectionReader(bytes.NewReader(stream), 0, int64(len(stream))))
			return err
		}
		lengths := listLengths(stream)
		if err := check(); err != nil || len(lengths) == 0 {
			t.Errorf("%s as Arrow writes it, with %d lists: %v", column.typed, len(lengths), err)
		}
		for i, length := range lengths {
			length[0]--
			if err := check(); !errors.Is(err, ErrDamaged) {
				t.Errorf("%s with list %d short of one: got %v", column.typed, i, err)
			}
			length[0]++
		}
	}
}
