package trace

import (
	"encoding/binary"
	"io"
	"math"

	flatbuffers "github.com/google/flatbuffers/go"
)

// The Arrow library refuses a schema with a decimal of 32 or 64 bits, even in a column that is not read. Such a column
// is laid out as fixed-size binary, so the library is shown a schema that says so.

// The numbers of fields and types, from Arrow's Schema.fbs, Message.fbs and File.fbs.
const (
	messageSchema, footerSchema, schemaFields    = 2, 1, 1
	fieldKind, fieldType, fieldChildren          = 2, 3, 5
	decimalPrecision, decimalScale, decimalWidth = 0, 1, 2
	typeDecimal, typeFixedSizeBinary             = 7, 15
)

// recastSchema is Arrow data with other bytes in place of its schema.
type recastSchema struct {
	data   *io.SectionReader
	at     int64
	schema []byte
	// scales has the scale of each narrow decimal, by its column.
	scales map[int]int32
}

// recastNarrowDecimals needs data that arrowLimits has checked.
func recastNarrowDecimals(data *io.SectionReader, isFile bool) (*io.SectionReader, map[int]int32, error) {
	const tailBytes = 10
	lengthAt, schemaSlot := int64(4), messageSchema
	if isFile {
		lengthAt, schemaSlot = data.Size()-tailBytes, footerSchema
	}
	var length [4]byte
	if _, err := data.ReadAt(length[:], lengthAt); err != nil {
		return nil, nil, err
	}
	r := &recastSchema{data: data, at: lengthAt + 4, schema: make([]byte, binary.LittleEndian.Uint32(length[:])), scales: map[int]int32{}}
	if isFile {
		r.at = lengthAt - int64(len(r.schema))
	}
	if n, err := data.ReadAt(r.schema, r.at); n < len(r.schema) {
		return nil, nil, err
	}
	root := flatbuffers.Table{Bytes: r.schema, Pos: flatbuffers.GetUOffsetT(r.schema)}
	r.recastFields(childTable(root, schemaSlot), schemaFields)
	return io.NewSectionReader(r, 0, data.Size()), r.scales, nil
}

func vtableSlot(number int) flatbuffers.VOffsetT { return flatbuffers.VOffsetT(4 + 2*number) }

func childTable(t flatbuffers.Table, number int) flatbuffers.Table {
	return flatbuffers.Table{Bytes: t.Bytes, Pos: t.Indirect(t.Pos + flatbuffers.UOffsetT(t.Offset(vtableSlot(number))))}
}

func (r *recastSchema) recastFields(parent flatbuffers.Table, vector int) {
	offset := flatbuffers.UOffsetT(parent.Offset(vtableSlot(vector)))
	if offset == 0 {
		return
	}
	for i := range parent.VectorLen(offset) {
		field := flatbuffers.Table{Bytes: r.schema, Pos: parent.Indirect(parent.Vector(offset) + flatbuffers.UOffsetT(4*i))}
		r.recastFields(field, fieldChildren)
		if field.GetByteSlot(vtableSlot(fieldKind), 0) != typeDecimal {
			continue
		}
		decimal := childTable(field, fieldType)
		// The width of fixed-size binary is where a decimal has its precision.
		if bits := decimal.GetInt32Slot(vtableSlot(decimalWidth), 128); (bits == 32 || bits == 64) && decimal.MutateInt32Slot(vtableSlot(decimalPrecision), bits/8) {
			field.MutateByteSlot(vtableSlot(fieldKind), typeFixedSizeBinary)
			if vector == schemaFields {
				r.scales[i] = decimal.GetInt32Slot(vtableSlot(decimalScale), 0)
			}
		}
	}
}

func (r *recastSchema) ReadAt(p []byte, at int64) (int, error) {
	n, err := r.data.ReadAt(p, at)
	if from, to := max(at, r.at), min(at+int64(n), r.at+int64(len(r.schema))); from < to {
		copy(p[from-at:to-at], r.schema[from-r.at:])
	}
	return n, err
}

// narrowDecimal returns the value of a decimal's 4 or 8 bytes.
func narrowDecimal(digits []byte, scale int32) float64 {
	unscaled := int64(int32(binary.LittleEndian.Uint32(digits)))
	if len(digits) == 8 {
		unscaled = int64(binary.LittleEndian.Uint64(digits))
	}
	return float64(unscaled) / math.Pow10(int(scale))
}
