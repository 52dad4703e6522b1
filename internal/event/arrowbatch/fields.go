package arrowbatch

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/apache/arrow/go/v15/arrow"
	"github.com/apache/arrow/go/v15/arrow/array"
)

// decodeColumn sets one field of the events from first on. It ignores a column that it does not know,
// so that a later release can add one.
func (b *Batch) decodeColumn(first int, name string, column arrow.Array) error {
	if column.Len() != b.Len()-first {
		return ErrDamaged
	}
	switch name {
	case "time":
		return decodeTimes(b.Times[first:], column)
	case "key":
		return decodeTexts(&b.Keys, b.KeyStarts[first:], column)
	case "count":
		return decodeCounts(b.Counts[first:], column)
	case "op":
		return decodeIntegers(b.Ops[first:], column, lastOp)
	case "size":
		return decodeIntegers(b.Sizes[first:], column, math.MaxUint32)
	case "slot":
		for i := range column.Len() {
			b.HasSlot[first+i] = column.NullN() == 0 || column.IsValid(i)
		}
		return decodeIntegers(b.Slots[first:], column, math.MaxUint32)
	case "request":
		return decodeIntegers(b.Requests[first:], column, math.MaxUint64)
	case "client":
		return decodeIntegers(b.Clients[first:], column, math.MaxUint64)
	}
	return b.decodeDetail(first, name, column)
}

func decodeTimes(micros []int64, column arrow.Array) error {
	times, ok := column.(*array.Timestamp)
	if !ok || column.NullN() != 0 {
		return errors.New("must be timestamps, without nulls")
	}
	unit := int64(times.DataType().(*arrow.TimestampType).Unit.Multiplier() / time.Microsecond)
	if unit == 0 { // nanoseconds, which cannot leave the years allowed
		for i, t := range times.TimestampValues()[:len(micros)] {
			micros[i] = time.Unix(0, int64(t)).UnixMicro()
		}
		return nil
	}
	// The very first instant is Go's zero time, which stands for none.
	low, high := minUnix*1e6/unit+1, (maxUnix+1)*1e6/unit-1
	for i, t := range times.TimestampValues()[:len(micros)] {
		if int64(t) < low || int64(t) > high {
			return fmt.Errorf("event %d: %w", i, limitError(0, 0))
		}
		micros[i] = int64(t) * unit
	}
	return nil
}

// decodeTexts appends a column's strings to dst. It takes a null for the empty string.
func decodeTexts(dst *[]byte, starts []int32, column arrow.Array) (err error) {
	if len(starts) == 0 {
		return nil
	}
	switch buffers := column.Data().Buffers(); column.DataType().ID() {
	case arrow.BINARY, arrow.STRING:
		*dst, err = appendKeys(*dst, starts, column, arrow.Int32Traits.CastFromBytes(buffers[1].Bytes()), buffers[2].Bytes())
	case arrow.LARGE_BINARY, arrow.LARGE_STRING:
		*dst, err = appendKeys(*dst, starts, column, arrow.Int64Traits.CastFromBytes(buffers[1].Bytes()), buffers[2].Bytes())
	default:
		err = fmt.Errorf("must be binary or text, not %s", column.DataType())
	}
	return err
}

func appendKeys[T int32 | int64](dst []byte, starts []int32, column arrow.Array, offsets []T, keys []byte) ([]byte, error) {
	nulls, first := column.NullN() != 0, offsets[0]
	from, shift := first, T(len(dst))-first
	for i, to := range offsets[:len(offsets):len(offsets)][1 : len(starts)+1] {
		switch {
		case from < 0 || to < from || int64(to) > int64(len(keys)):
			return dst, ErrDamaged
		case to-from > MaxKeyBytes:
			return dst, fmt.Errorf("event %d: %w", i, limitError(int(to-from), 0))
		}
		starts[i] = int32(from + shift)
		if nulls && column.IsNull(i) {
			dst, first, shift = append(dst, keys[first:from]...), to, shift-(to-from)
		}
		from = to
	}
	return append(dst, keys[first:from]...), nil
}

func decodeCounts(dst []float64, column arrow.Array) error {
	counts, ok := column.(*array.Float64)
	if !ok {
		return decodeIntegers(dst, column, MaxCount)
	}
	nulls := column.NullN() != 0
	for i, count := range counts.Float64Values()[:len(dst)] {
		if nulls && column.IsNull(i) {
			continue
		}
		if !validCount(count) {
			return fmt.Errorf("event %d: %w", i, limitError(0, count))
		}
		dst[i] = count
	}
	return nil
}

type number interface {
	uint8 | uint16 | uint32 | uint64 | int8 | int16 | int32 | int64 | float64
}

// decodeIntegers takes any of Arrow's integer types, because some languages have no unsigned ones.
func decodeIntegers[To number](dst []To, column arrow.Array, limit uint64) error {
	switch typed := column.(type) {
	case *array.Uint8:
		return convert(dst, column, typed.Uint8Values(), limit)
	case *array.Uint16:
		return convert(dst, column, typed.Uint16Values(), limit)
	case *array.Uint32:
		return convert(dst, column, typed.Uint32Values(), limit)
	case *array.Uint64:
		return convert(dst, column, typed.Uint64Values(), limit)
	case *array.Int8:
		return convert(dst, column, typed.Int8Values(), limit)
	case *array.Int16:
		return convert(dst, column, typed.Int16Values(), limit)
	case *array.Int32:
		return convert(dst, column, typed.Int32Values(), limit)
	case *array.Int64:
		return convert(dst, column, typed.Int64Values(), limit)
	}
	return fmt.Errorf("must be integers, not %s", column.DataType())
}

func convert[To, From number](dst []To, column arrow.Array, values []From, limit uint64) error {
	nulls := column.NullN() != 0
	for i, value := range values[:len(dst)] {
		if nulls && column.IsNull(i) {
			continue
		}
		if uint64(value) > limit { // as is a negative value, except where any 64 bits will do
			return fmt.Errorf("event %d: %v is not from 0 to %d", i, value, limit)
		}
		dst[i] = To(value)
	}
	return nil
}
