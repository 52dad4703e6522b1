package trace

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

const anySeparator = ",\t;|"

// delimitedSource reads CSV, TSV and other delimited text.
type delimitedSource struct {
	shape   tableShape
	rows    csvSplitter
	cells   *cells
	mapping columnMapping
}

func (r *readPass) openCSV() (eventSource, error) { return r.openSeparated(anySeparator) }

func (r *readPass) openTSV() (eventSource, error) { return r.openSeparated("\t") }

func (r *readPass) openSeparated(separators string) (eventSource, error) {
	if _, positional := r.mapping.positional(); positional {
		return r.openTable(separators, r.mapping.byNumber)
	}
	src, err := r.openTable(separators, r.mapping.byHeader)
	// Only now, since a title such as "Date,2024-01-31" above a table with keys would pass for a wide header.
	if _, ok := errors.AsType[notAHeaderError](err); ok {
		if wide, err := r.openTable(separators, r.mapping.byWideHeader); err == nil {
			return wide, nil
		}
	}
	return src, err
}

func (r *readPass) openTwitter() (eventSource, error) {
	return r.openTable(anySeparator, r.mapping.byTwitterRow)
}

func (r *readPass) openTable(separators string, find shapeFinder) (eventSource, error) {
	s, err := findShape(r.head, separators, find)
	if err != nil {
		return nil, err
	}
	if s.titles > 0 {
		r.note("what stands above the table is taken for a title, and not read (lines: %d)", s.titles)
	}
	t := &delimitedSource{shape: s, cells: r.newCells(s.layout, s.names), mapping: r.mapping}
	t.cells.numbers.pointByDefault = s.separator != ';'
	if s.twitter && r.TimeUnit == "" {
		t.cells.times.Unit = time.Second
	}
	t.inspectHead(r.head)
	t.rows, err = t.shape.body(newLines(r.head, r.text))
	return t, err
}

// body returns the rows of data.
func (s tableShape) body(text lines) (csvSplitter, error) {
	r := csvSplitter{lines: text, separator: s.separator, padded: s.padded}
	for range s.above {
		if _, err := r.read(); err != nil {
			return r, err
		}
	}
	return r, nil
}

// inspectHead infers the padding, width, date order and decimal mark from the rows in the head of the file.
func (t *delimitedSource) inspectHead(head []byte) {
	r, err := t.shape.body(newLines(head, bytes.NewReader(head)))
	r.padded = false
	rows, full := 0, 0
	for err == nil || isBadRow(err) {
		var row [][]byte
		row, err = r.next()
		if len(row) >= t.shape.width {
			t.shape.padded = t.shape.padded && allPadded(row[:t.shape.width])
			rows++
			if !t.shape.twitter {
				t.cells.learn(row)
			}
			if len(row) == t.shape.fullWidth && !blank(row[t.shape.width:]) {
				full++
			}
		}
	}
	// Unnamed last columns are real only if most rows fill them. Otherwise they are more likely the rest of an
	// unquoted key.
	if 2*full > rows {
		t.shape.width = t.shape.fullWidth
	}
}

func (t *delimitedSource) position() string { return fmt.Sprint("line ", t.rows.first) }

func (t *delimitedSource) next(e *events.Event) error {
	if t.cells.wideRows.next(e) {
		return nil
	}
	for {
		row, err := t.rows.next()
		if err == nil {
			if err = t.fill(e, row); err != nil && t.repeatsHeader(row) {
				continue
			}
		}
		if err != nil && !errors.Is(err, errGap) {
			t.rows.reject()
		}
		return err
	}
}

func (t *delimitedSource) fill(e *events.Event, row [][]byte) error {
	width := t.shape.width
	for len(row) > width && len(trim(row[len(row)-1])) == 0 {
		row = row[:len(row)-1]
	}
	if extra := len(row) - width; extra > 0 && t.shape.twitter {
		row = slices.Concat(row[:1], [][]byte{bytes.Join(row[1:2+extra], []byte{t.shape.separator})}, row[2+extra:])
	} else if extra != 0 {
		return badRowError{fmt.Errorf("the table has %d columns and this row %d: remove it if it is no event, or quote a cell that holds %q", width, len(row), t.shape.separator)}
	}
	return t.cells.fill(e, row)
}

// repeatsHeader reports whether a row is the header again, as where two files were concatenated.
func (t *delimitedSource) repeatsHeader(row [][]byte) bool {
	if t.shape.wide {
		return slices.EqualFunc(row, t.shape.names, func(cell []byte, name string) bool { return normalName(string(cell)) == normalName(name) })
	}
	s, _, err := t.mapping.byHeader(row, false)
	return err == nil && s.layout == t.shape.layout
}
