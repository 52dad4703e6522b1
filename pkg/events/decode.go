package events

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/apache/arrow/go/v15/arrow"
	"github.com/apache/arrow/go/v15/arrow/array"
	"github.com/apache/arrow/go/v15/arrow/ipc"

	"github.com/foreshard/foreshard/internal/arrowguard"
)

var errDamaged = arrowguard.ErrDamaged

var batchLimits = arrowguard.Limits{Columns: 64, HeaderBytes: 32 << 10, Messages: 1024, BatchBytes: MaxBatchBytes, Plain: true}

// guard returns the number of events in a batch that is safe to give to Arrow's reader.
func guard(data []byte) (int, error) {
	switch {
	case len(data) > MaxBatchBytes:
		return 0, fmt.Errorf("the batch has %d bytes, over the limit of %d", len(data), MaxBatchBytes)
	case bytes.HasPrefix(data, []byte(arrowguard.FileMagic)):
		return 0, errors.New("this is Arrow's file form: write its stream form")
	case !bytes.HasPrefix(data, []byte(arrowguard.StreamMagic)):
		return 0, errors.New("not an Arrow IPC stream")
	}
	rows, err := batchLimits.Stream(io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))))
	switch {
	case rows > MaxBatchEvents:
		return 0, fmt.Errorf("the batch has more than %d events", MaxBatchEvents)
	case rows > int64(len(data)/8): // each has a time of 8 bytes
		return 0, errDamaged
	}
	return int(rows), err
}

// DecodeBatch appends the events of an Arrow IPC stream to dst: all of them, or with an error none.
// The events do not refer to data. It is safe on input from anywhere, and takes memory in proportion to
// the input's size.
func DecodeBatch(dst []Event, data []byte) (events []Event, err error) {
	// Arrow's arrays and the FlatBuffers under them report an offset out of bounds by panicking.
	defer func() {
		if recover() != nil {
			events, err = dst, errDamaged
		}
	}()
	rows, err := guard(data)
	if err != nil {
		return dst, err
	}
	reader, err := ipc.NewReader(bytes.NewReader(data))
	if err != nil {
		return dst, errDamaged
	}
	if err := checkSchema(reader.Schema()); err != nil {
		return dst, err
	}

	events = slices.Grow(dst, rows)
	for reader.Next() {
		record, first := reader.Record(), len(events)
		events = events[:first+int(record.NumRows())]
		clear(events[first:])
		for i, column := range record.Columns() {
			if err := decodeColumn(events[first:], record.ColumnName(i), column); err != nil {
				return dst, fmt.Errorf("column %s: %w", record.ColumnName(i), err)
			}
		}
	}
	if reader.Err() != nil || len(events) != len(dst)+rows {
		return dst, errDamaged
	}
	for i := range rows {
		// The other fields were checked with their columns.
		if e := &events[len(dst)+i]; len(e.Key) > MaxKeyBytes || uint64(e.Time.Unix()) > maxUnix {
			if err := e.Validate(); err != nil {
				return dst, fmt.Errorf("event %d: %w", i, err)
			}
		}
	}
	return events, nil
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

// decodeColumn ignores a column that it does not know, so that a later release can add one.
func decodeColumn(events []Event, name string, column arrow.Array) error {
	if column.Len() != len(events) {
		return errDamaged
	}
	switch name {
	case "time":
		return decodeTimes(events, column)
	case "key":
		return decodeKeys(events, column)
	case "count":
		return decodeCounts(events, column)
	case "op":
		return decodeIntegers(events, column, uint64(Cached), func(e *Event, n uint64) { e.Op = Op(n) })
	case "size":
		return decodeIntegers(events, column, math.MaxUint32, func(e *Event, n uint64) { e.Size = uint32(n) })
	case "slot":
		return decodeIntegers(events, column, math.MaxUint32, func(e *Event, n uint64) { e.Slot, e.HasSlot = uint32(n), true })
	case "request":
		return decodeIntegers(events, column, math.MaxUint64, func(e *Event, n uint64) { e.Request = n })
	case "client":
		return decodeIntegers(events, column, math.MaxUint64, func(e *Event, n uint64) { e.Client = n })
	}
	return nil
}

func decodeTimes(events []Event, column arrow.Array) error {
	times, ok := column.(*array.Timestamp)
	if !ok || column.NullN() != 0 {
		return errors.New("must be timestamps, without nulls")
	}
	perSecond := int64(time.Second / times.DataType().(*arrow.TimestampType).Unit.Multiplier())
	for i, t := range times.TimestampValues()[:len(events)] {
		if perSecond == 1e6 { // the usual unit, by which the compiler can divide quickly
			events[i].Time = time.UnixMicro(int64(t)).UTC()
		} else {
			events[i].Time = time.Unix(int64(t)/perSecond, int64(t)%perSecond*(1e9/perSecond)).UTC().Truncate(time.Microsecond)
		}
	}
	return nil
}

// decodeKeys takes a null for the empty key.
func decodeKeys(events []Event, column arrow.Array) error {
	if len(events) == 0 {
		return nil
	}
	switch buffers := column.Data().Buffers(); column.DataType().ID() {
	case arrow.BINARY, arrow.STRING:
		return sliceKeys(events, column, arrow.Int32Traits.CastFromBytes(buffers[1].Bytes()), buffers[2].Bytes())
	case arrow.LARGE_BINARY, arrow.LARGE_STRING:
		return sliceKeys(events, column, arrow.Int64Traits.CastFromBytes(buffers[1].Bytes()), buffers[2].Bytes())
	}
	return fmt.Errorf("must be binary or text, not %s", column.DataType())
}

func sliceKeys[T int32 | int64](events []Event, column arrow.Array, offsets []T, keys []byte) error {
	nulls := column.NullN() != 0
	for i := range events {
		from, to := offsets[i], offsets[i+1]
		if from < 0 || to < from || int64(to) > int64(len(keys)) {
			return errDamaged
		}
		if from < to && (!nulls || column.IsValid(i)) {
			events[i].Key = keys[from:to:to]
		}
	}
	return nil
}

func decodeCounts(events []Event, column arrow.Array) error {
	counts, ok := column.(*array.Float64)
	if !ok {
		return decodeIntegers(events, column, MaxCount, func(e *Event, n uint64) { e.SetWeight(float64(n)) })
	}
	nulls := column.NullN() != 0
	for i, count := range counts.Float64Values()[:len(events)] {
		if nulls && column.IsNull(i) {
			continue
		}
		if !validWeight(count) {
			return fmt.Errorf("event %d: %w", i, countError(count))
		}
		events[i].SetWeight(count)
	}
	return nil
}

// decodeIntegers takes any of Arrow's integer types, because some languages have no unsigned ones.
func decodeIntegers(events []Event, column arrow.Array, limit uint64, set func(*Event, uint64)) error {
	switch typed := column.(type) {
	case *array.Uint8:
		return setIntegers(events, column, typed.Uint8Values(), limit, set)
	case *array.Uint16:
		return setIntegers(events, column, typed.Uint16Values(), limit, set)
	case *array.Uint32:
		return setIntegers(events, column, typed.Uint32Values(), limit, set)
	case *array.Uint64:
		return setIntegers(events, column, typed.Uint64Values(), limit, set)
	case *array.Int8:
		return setIntegers(events, column, typed.Int8Values(), limit, set)
	case *array.Int16:
		return setIntegers(events, column, typed.Int16Values(), limit, set)
	case *array.Int32:
		return setIntegers(events, column, typed.Int32Values(), limit, set)
	case *array.Int64:
		return setIntegers(events, column, typed.Int64Values(), limit, set)
	}
	return fmt.Errorf("must be integers, not %s", column.DataType())
}

type integer interface {
	uint8 | uint16 | uint32 | uint64 | int8 | int16 | int32 | int64
}

func setIntegers[T integer](events []Event, column arrow.Array, values []T, limit uint64, set func(*Event, uint64)) error {
	nulls := column.NullN() != 0
	for i, value := range values[:len(events)] {
		if nulls && column.IsNull(i) {
			continue
		}
		if uint64(value) > limit { // as is a negative value, except where any 64 bits will do
			return fmt.Errorf("event %d: %d is not from 0 to %d", i, value, limit)
		}
		set(&events[i], uint64(value))
	}
	return nil
}
