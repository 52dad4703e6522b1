package events

import (
	"encoding/binary"
	"errors"
	"fmt"

	flatbuffers "github.com/google/flatbuffers/go"
)

// Arrow's reader allocates whatever length a stream declares, before it looks for the bytes. The guard
// walks the stream first, and holds every such length to what is really there.

const (
	maxColumns  = 64
	maxMetadata = 16
	// Schemas can point at one string many times over, so their size is bounded well below a batch's.
	maxHeaderBytes = 32 << 10
	maxMessages    = 1024
)

// The numbers of the fields that the guard reads, from Arrow's Message.fbs and Schema.fbs.
const (
	messageHeaderType, messageHeader, messageBodyLength      = 1, 2, 3
	schemaFields, schemaMetadata                             = 1, 2
	fieldType, fieldDictionary, fieldChildren, fieldMetadata = 2, 4, 5, 6
	batchLength, batchBuffers, batchCompression              = 0, 2, 3

	headerSchema, headerRecordBatch = 1, 3

	typeInt, typeFloat, typeBinary, typeUtf8, typeBool, typeTimestamp, typeLargeBinary, typeLargeUtf8 = 2, 3, 4, 5, 6, 10, 19, 20
)

var errDamaged = errors.New("the Arrow stream is damaged or cut short")

// guard returns the number of rows in the stream. It may panic on an offset that points outside the data.
func guard(data []byte) (rows int, err error) {
	if len(data) > MaxBatchBytes {
		return 0, fmt.Errorf("the batch has %d bytes, over the limit of %d", len(data), MaxBatchBytes)
	}
	if !continues(data) {
		return 0, errors.New("not an Arrow IPC stream")
	}
	for messages := 0; len(data) > 0; messages++ {
		if !continues(data) {
			return 0, errDamaged
		}
		length := int64(binary.LittleEndian.Uint32(data[4:]))
		if data = data[8:]; length == 0 && len(data) == 0 {
			break
		}
		if length == 0 || length > min(maxHeaderBytes, int64(len(data))) || messages == maxMessages {
			return 0, errDamaged
		}
		message := flatTable{flatbuffers.Table{Bytes: data[:length:length], Pos: flatbuffers.GetUOffsetT(data)}}
		body := message.GetInt64Slot(slot(messageBodyLength), 0)
		if data = data[length:]; body < 0 || body > int64(len(data)) {
			return 0, errDamaged
		}
		data = data[body:]

		switch kind := message.GetByteSlot(slot(messageHeaderType), 0); {
		case kind == headerSchema && messages == 0:
			err = guardSchema(message.child(messageHeader))
		case kind == headerRecordBatch && messages > 0:
			rows, err = guardBatch(message.child(messageHeader), body, rows)
		default:
			err = errors.New("the stream must be a schema and then record batches")
		}
		if err != nil {
			return 0, err
		}
	}
	return rows, nil
}

func continues(data []byte) bool {
	return len(data) >= 8 && binary.LittleEndian.Uint32(data) == 0xFFFFFFFF
}

func guardSchema(schema flatTable) error {
	columns := schema.length(schemaFields)
	if columns > maxColumns || schema.length(schemaMetadata) > maxMetadata {
		return fmt.Errorf("the schema has more than %d columns or %d metadata entries", maxColumns, maxMetadata)
	}
	for i := range int(columns) {
		field := schema.item(schemaFields, i)
		plain := !field.has(fieldDictionary) && field.length(fieldChildren) == 0 && field.length(fieldMetadata) <= maxMetadata
		switch field.GetByteSlot(slot(fieldType), 0) {
		case typeInt, typeFloat, typeBinary, typeUtf8, typeBool, typeTimestamp, typeLargeBinary, typeLargeUtf8:
		default:
			plain = false
		}
		if !plain {
			return fmt.Errorf("column %d is not of plain numbers, times, bytes or text", i+1)
		}
	}
	return nil
}

func guardBatch(batch flatTable, body int64, rowsBefore int) (rows int, err error) {
	if batch.has(batchCompression) {
		return 0, errors.New("the batch is compressed: leave compression to Kafka")
	}
	length := batch.GetInt64Slot(slot(batchLength), 0)
	if length < 0 || length > int64(MaxBatchEvents-rowsBefore) {
		return 0, fmt.Errorf("the batch has more than %d events", MaxBatchEvents)
	}
	// Each buffer is copied, so together they must fit in the body: none may be claimed twice.
	for i := range batch.length(batchBuffers) {
		const bufferBytes, lengthAt = 16, 8
		size := batch.GetInt64(batch.start(batchBuffers) + flatbuffers.UOffsetT(i*bufferBytes+lengthAt))
		if size < 0 || size > body {
			return 0, errDamaged
		}
		body -= size
	}
	return rowsBefore + int(length), nil
}

// flatTable reads a FlatBuffers table by field number.
type flatTable struct{ flatbuffers.Table }

func slot(field int) flatbuffers.VOffsetT { return flatbuffers.VOffsetT(4 + 2*field) }

func (t flatTable) offset(field int) flatbuffers.UOffsetT {
	return flatbuffers.UOffsetT(t.Offset(slot(field)))
}

func (t flatTable) has(field int) bool { return t.offset(field) != 0 }

func (t flatTable) at(pointer flatbuffers.UOffsetT) flatTable {
	return flatTable{flatbuffers.Table{Bytes: t.Bytes, Pos: t.Indirect(pointer)}}
}

func (t flatTable) child(field int) flatTable { return t.at(t.Pos + t.offset(field)) }

func (t flatTable) start(vector int) flatbuffers.UOffsetT { return t.Vector(t.offset(vector)) }

func (t flatTable) item(vector, i int) flatTable {
	return t.at(t.start(vector) + flatbuffers.UOffsetT(4*i))
}

func (t flatTable) length(vector int) uint32 {
	if !t.has(vector) {
		return 0
	}
	return uint32(t.VectorLen(t.offset(vector)))
}
