package trace

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/apache/arrow/go/v15/arrow"
	"github.com/apache/arrow/go/v15/arrow/array"
	"github.com/apache/arrow/go/v15/arrow/ipc"
	"github.com/apache/arrow/go/v15/arrow/memory"

	"github.com/foreshard/foreshard/internal/event/arrowbatch"
)

var arrowLimits = arrowbatch.Limits{Columns: maxColumns, HeaderBytes: 4 << 20, Messages: 1 << 24, BatchBytes: maxBlockBytes}

type arrowReader interface {
	Schema() *arrow.Schema
	Read() (arrow.Record, error)
}

// arrowCursor reads Arrow IPC, in its file form (Feather) or its stream form.
type arrowCursor struct {
	reader arrowReader
	record arrow.Record
	row    int
	// scales has the columns that are narrow decimals.
	scales map[int]int32
}

func (r *readPass) openArrow() (_ eventSource, err error) {
	defer recoverDamaged("Arrow", &err)
	data, err := r.randomAccess()
	if err != nil {
		return nil, err
	}
	reader, scales, err := newArrowReader(data)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, column := range reader.Schema().Fields() {
		names = append(names, column.Name)
	}
	c, err := r.newColumnar("Arrow", names, func(column int) (columnKind, string) {
		if _, narrow := scales[column]; narrow {
			return floatKind, "decimal"
		}
		typed := reader.Schema().Field(column).Type
		return arrowKind(typed), typed.String()
	})
	if err != nil {
		return nil, err
	}
	version, isBatch := reader.Schema().Metadata().GetValue("foreshard.version")
	if isBatch && version != "1" {
		return nil, fmt.Errorf("batch version %.20q is unknown: this release reads version 1", version)
	}
	c.cursor, c.zeroIDIsNull = &arrowCursor{reader: reader, scales: scales}, isBatch
	return c, nil
}

func newArrowReader(data *io.SectionReader) (reader arrowReader, scales map[int]int32, err error) {
	magic := make([]byte, len(arrowbatch.FileMagic))
	_, _ = data.ReadAt(magic, 0) // too short a file fails as a stream
	isFile := string(magic) == arrowbatch.FileMagic
	if isFile {
		err = arrowLimits.CheckFile(data)
	} else {
		_, err = arrowLimits.CheckStream(data)
	}
	if err == nil {
		data, scales, err = recastNarrowDecimals(data, isFile)
	}
	switch {
	case err != nil:
	case isFile:
		reader, err = ipc.NewFileReader(data, ipc.WithAllocator(&blockAllocator{}))
	default:
		reader, err = ipc.NewReader(data, ipc.WithAllocator(&blockAllocator{}))
	}
	return reader, scales, err
}

// blockAllocator limits the allocations that arrowLimits cannot check, such as a dictionary that is joined from
// its parts.
type blockAllocator struct{ memory.GoAllocator }

func (a *blockAllocator) Allocate(size int) []byte {
	return a.GoAllocator.Allocate(checkBlockSize(size))
}

func (a *blockAllocator) Reallocate(size int, b []byte) []byte {
	return a.GoAllocator.Reallocate(checkBlockSize(size), b)
}

func checkBlockSize(size int) int {
	if size > maxBlockBytes {
		panic(fmt.Errorf("a column is over the limit of %d bytes", maxBlockBytes))
	}
	return size
}

func arrowKind(typed arrow.DataType) columnKind {
	switch id := typed.ID(); {
	case id == arrow.DICTIONARY:
		return arrowKind(typed.(*arrow.DictionaryType).ValueType)
	case arrow.IsInteger(id), arrow.IsBaseBinary(id), id == arrow.STRING_VIEW, id == arrow.BINARY_VIEW, id == arrow.FIXED_SIZE_BINARY, id == arrow.NULL:
		return exactKind
	case id == arrow.FLOAT32, id == arrow.FLOAT64, id == arrow.DECIMAL128, id == arrow.DECIMAL256:
		return floatKind
	case id == arrow.TIMESTAMP, id == arrow.DATE32, id == arrow.DATE64, id == arrow.TIME32, id == arrow.TIME64:
		return timeKind
	}
	return unsupportedKind
}

func (c *arrowCursor) advance() (err error) {
	for c.row++; c.record == nil || int64(c.row) >= c.record.NumRows(); c.row = 0 {
		c.record, err = c.reader.Read()
		if errors.Is(err, io.EOF) {
			return io.EOF
		} else if err != nil {
			return fmt.Errorf("%w (%.200s)", arrowbatch.ErrDamaged, err.Error())
		}
	}
	return nil
}

func (c *arrowCursor) appendCell(dst []byte, column int) []byte {
	cell := appendArrow(dst, c.record.Column(column), c.row)
	if scale, narrow := c.scales[column]; narrow && cell != nil {
		return appendFloat(dst, narrowDecimal(cell[len(dst):], scale), 64)
	}
	return cell
}

func appendArrow(dst []byte, column arrow.Array, row int) []byte {
	if column.DataType().ID() == arrow.NULL || column.IsNull(row) {
		return nil
	}
	switch typed := column.(type) {
	case *array.Dictionary:
		return appendArrow(dst, typed.Dictionary(), typed.GetValueIndex(row))
	case interface{ Value(int) string }:
		return append(dst, typed.Value(row)...)
	case interface{ Value(int) []byte }:
		return append(dst, typed.Value(row)...)
	case *array.Timestamp:
		return appendTimestamp(dst, int64(typed.Value(row)), typed.DataType().(*arrow.TimestampType).Unit.Multiplier())
	case *array.Date64:
		return appendTimestamp(dst, int64(typed.Value(row)), time.Millisecond)
	case *array.Date32:
		return appendDay(dst, int64(typed.Value(row)))
	case *array.Time32:
		return appendTimeOfDay(dst, int64(typed.Value(row)), typed.DataType().(*arrow.Time32Type).Unit.Multiplier())
	case *array.Time64:
		return appendTimeOfDay(dst, int64(typed.Value(row)), typed.DataType().(*arrow.Time64Type).Unit.Multiplier())
	case *array.Decimal256:
		return appendFloat(dst, typed.Value(row).ToFloat64(typed.DataType().(*arrow.Decimal256Type).Scale), 64)
	case *array.Float64:
		return appendFloat(dst, typed.Value(row), 64)
	case *array.Float32:
		return appendFloat(dst, float64(typed.Value(row)), 32)
	case *array.Decimal128:
		return appendFloat(dst, typed.Value(row).ToFloat64(typed.DataType().(*arrow.Decimal128Type).Scale), 64)
	}
	return append(dst, column.ValueStr(row)...) // an integer
}
