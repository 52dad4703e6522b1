package trace

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
	"slices"
	"strconv"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

const parquetMagic = "PAR1"

// parquetCursor reads the columns in use, a page of each at a time.
type parquetCursor struct {
	data    *io.SectionReader
	file    *parquet.File
	columns []*parquetColumn // nil where not in use
	group   int              // the next
	left    int64            // rows in the current group
}

type parquetColumn struct {
	index  int // among the file's leaves
	render valueFormatter
	pages  parquet.Pages
	page   parquet.Page
	values parquet.ValueReader
	buffer [256]parquet.Value
	rest   []parquet.Value // the current value, and those after it
}

type valueFormatter func(dst []byte, value parquet.Value) []byte

func (r *readPass) openParquet() (_ eventSource, err error) {
	defer recoverDamaged("Parquet", &err)
	data, err := r.randomAccess()
	if err != nil {
		return nil, err
	}
	if err := checkFooter(data); err != nil {
		return nil, err
	}
	file, err := openParquetFile(data)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, column := range file.Root().Columns() {
		names = append(names, column.Name())
	}
	cursor := &parquetCursor{data: data, file: file, columns: make([]*parquetColumn, len(names))}
	c, err := r.newColumnar("Parquet", names, func(place int) (columnKind, string) {
		column := file.Root().Columns()[place]
		if !column.Leaf() || column.Repeated() {
			return unsupportedKind, "list, map or struct"
		}
		kind, render := parquetKind(column.Type())
		cursor.columns[place] = &parquetColumn{index: column.Index(), render: render}
		return kind, column.Type().String()
	})
	if err != nil {
		return nil, err
	}
	c.cursor = cursor
	return c, cursor.unpackOldLZ4(r)
}

// unpackOldLZ4 goes on with a temporary copy of the columns in use, if any has the older LZ4 codec.
func (c *parquetCursor) unpackOldLZ4(r *readPass) error {
	var leaves []int
	needed := false
	for _, column := range c.columns {
		if column != nil {
			leaves = append(leaves, column.index)
			needed = needed || slices.ContainsFunc(c.file.Metadata().RowGroups, func(group format.RowGroup) bool {
				return group.Columns[column.index].MetaData.Codec == format.Lz4
			})
		}
	}
	if !needed {
		return nil
	}
	unpacked, err := r.newTempFile()
	if err != nil {
		return err
	}
	size, err := unpackColumns(unpacked, c.data, *c.file.Metadata(), leaves)
	if err != nil {
		return err
	}
	c.data = io.NewSectionReader(unpacked, 0, size)
	c.file, err = openParquetFile(c.data)
	return err
}

func openParquetFile(data *io.SectionReader) (*parquet.File, error) {
	file, err := parquet.OpenFile(data, data.Size(), parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return nil, damagedParquet(err)
	}
	return file, nil
}

func damagedParquet(err error) error {
	return fmt.Errorf("the Parquet data is damaged or cut short (%.200s)", err.Error())
}

func parquetKind(typed parquet.Type) (columnKind, valueFormatter) {
	var logical format.LogicalTypeValue
	if annotation := typed.LogicalType(); annotation != nil {
		logical = annotation.Value
	}
	switch logical := logical.(type) {
	case *format.TimestampType:
		return timeKind, func(dst []byte, v parquet.Value) []byte {
			return appendTimestamp(dst, v.Int64(), logical.Unit.Value.Duration())
		}
	case *format.DateType:
		return timeKind, func(dst []byte, v parquet.Value) []byte { return appendDay(dst, int64(v.Int32())) }
	case *format.TimeType:
		return timeKind, func(dst []byte, v parquet.Value) []byte {
			return appendTimeOfDay(dst, v.Int64(), logical.Unit.Value.Duration())
		}
	case *format.DecimalType:
		return floatKind, func(dst []byte, v parquet.Value) []byte {
			return appendFloat(dst, unscaled(v)/math.Pow10(int(logical.Scale)), 64)
		}
	case *format.IntType:
		if !logical.IsSigned {
			return exactKind, func(dst []byte, v parquet.Value) []byte {
				return strconv.AppendUint(dst, v.Uint64()&(math.MaxUint64>>(64-logical.BitWidth)), 10)
			}
		}
	case *format.UUIDType, *format.Float16Type:
		return unsupportedKind, nil
	case *format.NullType:
		return exactKind, nil
	}
	switch typed.Kind() {
	case parquet.ByteArray, parquet.FixedLenByteArray:
		return exactKind, func(dst []byte, v parquet.Value) []byte { return append(dst, v.ByteArray()...) }
	case parquet.Int32:
		return exactKind, func(dst []byte, v parquet.Value) []byte { return strconv.AppendInt(dst, int64(v.Int32()), 10) }
	case parquet.Int64:
		return exactKind, func(dst []byte, v parquet.Value) []byte { return strconv.AppendInt(dst, v.Int64(), 10) }
	case parquet.Float:
		return floatKind, func(dst []byte, v parquet.Value) []byte { return appendFloat(dst, float64(v.Float()), 32) }
	case parquet.Double:
		return floatKind, func(dst []byte, v parquet.Value) []byte { return appendFloat(dst, v.Double(), 64) }
	case parquet.Int96:
		return timeKind, appendInt96
	}
	return unsupportedKind, nil
}

// appendInt96 reads Spark's timestamp: the nanoseconds of the day, and the Julian day.
func appendInt96(dst []byte, v parquet.Value) []byte {
	const julianEpoch = 2440588
	words := v.Int96()
	return appendTimestamp(dst, (int64(words[2])-julianEpoch)*86400e6+(int64(words[1])<<32|int64(words[0]))/1000, time.Microsecond)
}

// unscaled returns a decimal's digits.
func unscaled(v parquet.Value) float64 {
	switch v.Kind() {
	case parquet.Int32:
		return float64(v.Int32())
	case parquet.Int64:
		return float64(v.Int64())
	}
	digits := v.ByteArray()
	n := new(big.Int).SetBytes(digits)
	if digits[0] >= 0x80 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(digits))))
	}
	value, _ := n.Float64()
	return value
}

func (c *parquetCursor) advance() error {
	for c.left <= 0 {
		if c.group == len(c.file.RowGroups()) {
			return io.EOF
		}
		if err := c.openGroup(); err != nil {
			return err
		}
	}
	c.left--
	for _, column := range c.columns {
		if column == nil {
			continue
		}
		if err := column.advance(); err != nil {
			return damagedParquet(err)
		}
	}
	return nil
}

func (c *parquetCursor) openGroup() error {
	group, stored := c.file.RowGroups()[c.group], c.file.Metadata().RowGroups[c.group]
	c.group, c.left = c.group+1, group.NumRows()
	for _, column := range c.columns {
		if column == nil || c.left == 0 {
			continue
		}
		if err := checkPages(c.data, &stored.Columns[column.index].MetaData); err != nil {
			return err
		}
		if column.pages != nil {
			parquet.Release(column.page)
			_ = column.pages.Close() // it only gives its buffers back
		}
		*column = parquetColumn{index: column.index, render: column.render, pages: group.ColumnChunks()[column.index].Pages()}
	}
	return nil
}

func (c *parquetColumn) advance() (err error) {
	for c.rest = c.rest[min(1, len(c.rest)):]; len(c.rest) == 0; {
		if c.values == nil {
			parquet.Release(c.page)
			c.page, err = c.pages.ReadPage()
			if err != nil {
				return err
			}
			c.values = c.page.Values()
		}
		n, err := c.values.ReadValues(c.buffer[:])
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		c.rest = c.buffer[:n]
		if err != nil || n == 0 {
			c.values = nil
		}
	}
	return nil
}

func (c *parquetCursor) appendCell(dst []byte, place int) []byte {
	column := c.columns[place]
	if column.rest[0].IsNull() {
		return nil
	}
	return column.render(dst, column.rest[0])
}
