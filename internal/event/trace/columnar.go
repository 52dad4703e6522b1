package trace

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

const (
	maxColumns = 4096
	// maxBlockBytes bounds what a columnar file makes the reader hold at once: an Arrow batch or a Parquet page.
	maxBlockBytes = 1 << 30
)

// A rowCursor gives the rows of a columnar file as text.
type rowCursor interface {
	// advance goes to the next row, and at the end returns io.EOF.
	advance() error
	// appendCell returns nil for a null.
	appendCell(dst []byte, column int) []byte
}

// columnarSource reads a file whose columns have types.
type columnarSource struct {
	format string
	cursor rowCursor
	cells  *cells
	used   []int
	row    [][]byte
	text   [][]byte // the buffers behind row
	number int
	// zeroIDIsNull is set for Foreshard's own batches, which store a missing request or client id as 0.
	zeroIDIsNull bool
}

// A columnKind is the class of a column's type, which decides the fields that it can hold.
type columnKind int

const (
	unsupportedKind columnKind = iota
	exactKind
	floatKind
	timeKind
)

// newColumnar finds the columns to read, and checks their kinds.
func (r *readPass) newColumnar(format string, names []string, kindOf func(column int) (columnKind, string)) (*columnarSource, error) {
	l, err := r.mapping.layout(names)
	if wide, ok := r.mapping.wideLayout(names); err != nil && ok {
		l, err = wide, nil
	} else if err != nil {
		return nil, err
	}
	c := &columnarSource{format: format, cells: r.newCells(l, names), row: make([][]byte, len(names)), text: make([][]byte, len(names))}
	c.cells.emptyKeys = true
	use := func(place int, f field) {
		switch kind, name := kindOf(place); {
		case kind == unsupportedKind, f == keyField && kind != exactKind:
			err = cmp.Or(err, fmt.Errorf("the column %.40q is of type %.60s, which cannot hold a %s: cast it to a string", names[place], name, f))
		case kind == floatKind:
			c.cells.numbers.mark = '.'
		}
		c.used, c.text[place] = append(c.used, place), make([]byte, 0, 64)
	}
	for f, place := range l.columnOf {
		if place >= 0 && field(f) != valueField {
			use(place, field(f))
		}
	}
	if l.wide {
		for _, place := range l.seriesColumns(names) {
			use(place, valueField)
		}
	}
	return c, err
}

func (c *columnarSource) position() string { return fmt.Sprint("row ", c.number) }

func (c *columnarSource) next(e *events.Event) (err error) {
	defer recoverDamaged(c.format, &err)
	if c.cells.wideRows.next(e) {
		return nil
	}
	c.number++
	if err := c.cursor.advance(); err != nil {
		return err
	}
	for _, place := range c.used {
		c.row[place] = c.cursor.appendCell(c.text[place][:0], place)
		if c.row[place] != nil {
			c.text[place] = c.row[place]
		}
	}
	for _, f := range []field{requestField, clientField} {
		if c.zeroIDIsNull && string(c.cells.cell(c.row, f)) == "0" {
			c.row[c.cells.columnOf[f]] = nil
		}
	}
	return c.cells.fill(e, c.row)
}

// recoverDamaged turns a panic into an error: the libraries panic on an offset that is out of bounds.
func recoverDamaged(format string, err *error) {
	if recover() != nil {
		*err = fmt.Errorf("the %s data is damaged", format)
	}
}

// appendFloat treats NaN as null, as pandas does.
func appendFloat(dst []byte, value float64, bits int) []byte {
	if math.IsNaN(value) {
		return nil
	}
	return strconv.AppendFloat(dst, value, 'f', -1, bits)
}

func appendTimestamp(dst []byte, count int64, unit time.Duration) []byte {
	perSecond := int64(time.Second / unit)
	return time.Unix(count/perSecond, count%perSecond*int64(unit)).UTC().AppendFormat(dst, time.RFC3339Nano)
}

// appendTimeOfDay writes what is outside a day so that it cannot be read as a time.
func appendTimeOfDay(dst []byte, count int64, unit time.Duration) []byte {
	if count < 0 || count >= int64(24*time.Hour/unit) {
		return fmt.Appendf(dst, "%d times %s after midnight", count, unit)
	}
	return time.Unix(0, count*int64(unit)).UTC().AppendFormat(dst, "15:04:05.999999999")
}

func appendDay(dst []byte, days int64) []byte {
	return time.Unix(days*86400, 0).UTC().AppendFormat(dst, time.DateOnly)
}
