package arrowbatch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// The first bytes of Arrow's IPC stream format and file format.
const (
	StreamMagic = "\xff\xff\xff\xff"
	FileMagic   = "ARROW1"
)

// The numbers of fields and kinds of message, from Arrow's Message.fbs and File.fbs.
const (
	messageKind, messageHeader, messageBodyLength                = 1, 2, 3
	batchLength, batchBuffers, batchCompression, batchViewCounts = 0, 2, 3, 4
	dictionaryID, dictionaryData                                 = 0, 1
	footerSchema, footerDictionaries, footerBatches              = 1, 2, 3

	kindSchema, kindDictionary, kindBatch = 1, 2, 3
)

// ErrDamaged is the error for data whose lengths or offsets cannot be right.
var ErrDamaged = errors.New("the Arrow data is damaged or cut short")

// Limits validates untrusted Arrow data before Arrow's reader, which allocates whatever lengths the data declares.
type Limits struct {
	Columns, HeaderBytes, Messages int
	// BatchBytes bounds each record batch, once decompressed.
	BatchBytes int64
	// Plain refuses compression, dictionaries, nested columns and the rarer types.
	Plain bool
}

// CheckStream checks the stream form, and returns the number of its rows.
func (l Limits) CheckStream(data *io.SectionReader) (rows int64, err error) {
	defer recoverDamaged(&err)
	var schema schemaLayouts
	for at, count := int64(0), 0; at < data.Size() || count == 0; count++ {
		if string(read(data, at, 8)) == StreamMagic+"\x00\x00\x00\x00" && count > 0 {
			if at+8 < data.Size() {
				return 0, errors.New("something follows the end of the Arrow stream")
			}
			break
		}
		if count == l.Messages {
			return 0, fmt.Errorf("the stream has more than %d batches", l.Messages-1)
		}
		m, err := l.checkMessage(data, at, schema)
		if err != nil {
			return 0, err
		}
		if (m.kind == kindSchema) != (count == 0) {
			return 0, errors.New("the stream must be a schema and then record batches")
		}
		if m.kind == kindSchema {
			schema = m.schema
		}
		at, rows = m.end, rows+m.rows
	}
	return rows, nil
}

// CheckFile checks the file form, which is read by the index in its footer.
func (l Limits) CheckFile(data *io.SectionReader) (err error) {
	defer recoverDamaged(&err)
	const tailBytes, blockBytes = 10, 24
	tail := read(data, data.Size()-tailBytes, tailBytes)
	length := int64(binary.LittleEndian.Uint32(tail))
	if string(tail[4:]) != FileMagic || length > int64(l.HeaderBytes+blockBytes*l.Messages) {
		return ErrDamaged
	}
	footer := flatRoot(read(data, data.Size()-tailBytes-length, length))
	schema, err := l.checkSchema(footer.child(footerSchema))
	if err != nil {
		return err
	}
	for vector, kind := range map[int]byte{footerDictionaries: kindDictionary, footerBatches: kindBatch} {
		for i := range footer.length(vector) {
			block := footer.vectorPosition(vector, i*blockBytes)
			start, header, body := footer.GetInt64(block), int64(footer.GetInt32(block+8)), footer.GetInt64(block+16)
			m, err := l.checkMessage(data, start, schema)
			if err != nil {
				return err
			}
			if m.kind != kind || start+header != m.body || body != m.end-m.body {
				return ErrDamaged
			}
		}
	}
	return nil
}

type ipcMessage struct {
	kind            byte
	body, end, rows int64
	schema          schemaLayouts
}

func (l Limits) checkMessage(data *io.SectionReader, at int64, schema schemaLayouts) (m ipcMessage, err error) {
	prefix := read(data, at, 8)
	length := int64(binary.LittleEndian.Uint32(prefix[4:]))
	if string(prefix[:4]) != StreamMagic || length > int64(l.HeaderBytes) {
		return m, ErrDamaged
	}
	header := flatRoot(read(data, at+8, length))
	m.kind, m.body = header.GetByteSlot(vtableOffset(messageKind), 0), at+8+length
	size := header.GetInt64Slot(vtableOffset(messageBodyLength), 0)
	m.end = m.body + size
	if size < 0 || size > data.Size()-m.body {
		return m, ErrDamaged
	}
	if size > l.BatchBytes {
		return m, l.tooLarge()
	}
	switch content, body := header.child(messageHeader), io.NewSectionReader(data, m.body, size); {
	case m.kind == kindSchema:
		m.schema, err = l.checkSchema(content)
	case m.kind == kindBatch:
		m.rows, err = l.checkBatch(content, body, schema.batch)
	case m.kind == kindDictionary && !l.Plain:
		_, err = l.checkBatch(content.child(dictionaryData), body, schema.dictionaries[content.GetInt64Slot(vtableOffset(dictionaryID), 0)])
	default:
		err = ErrDamaged
	}
	return m, err
}

func (l Limits) checkBatch(batch flatTable, body *io.SectionReader, needs bufferLayout) (rows int64, _ error) {
	compressed, buffers := batch.has(batchCompression), batch.length(batchBuffers)
	if compressed && l.Plain {
		return 0, errors.New("the batch is compressed: leave compression to Kafka")
	}
	if !needs.fits(batch) {
		return 0, ErrDamaged
	}
	// Each buffer is copied, so together they must fit in the body: none may be claimed twice.
	unclaimed, remaining := body.Size(), l.BatchBytes
	for i := range buffers {
		const bufferBytes = 16
		buffer := batch.vectorPosition(batchBuffers, i*bufferBytes)
		start, size := batch.GetInt64(buffer), batch.GetInt64(buffer+8)
		if size < 0 || size > unclaimed {
			return 0, ErrDamaged
		}
		unclaimed -= size
		if compressed && size > 0 {
			// It begins with its length once decompressed, or with -1 if it is stored as it is.
			size = max(size, int64(binary.LittleEndian.Uint64(read(body, start, 8))))
		}
		if size > remaining {
			return 0, l.tooLarge()
		}
		remaining -= size
	}
	rows = batch.GetInt64Slot(vtableOffset(batchLength), 0)
	if rows < 0 || rows > l.BatchBytes {
		return 0, ErrDamaged
	}
	return rows, nil
}

func (l Limits) tooLarge() error {
	return fmt.Errorf("a record batch is over the limit of %d bytes: write smaller ones", l.BatchBytes)
}

// read panics, as a flatTable does, if the bytes are out of bounds. recoverDamaged turns that into an error.
func read(data *io.SectionReader, at, length int64) []byte {
	if at < 0 || length > data.Size()-at {
		panic(ErrDamaged)
	}
	bytes := make([]byte, length)
	if n, _ := data.ReadAt(bytes, at); n < len(bytes) {
		panic(ErrDamaged)
	}
	return bytes
}

func recoverDamaged(err *error) {
	if recover() != nil {
		*err = ErrDamaged
	}
}
