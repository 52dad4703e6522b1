package trace

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
)

// SeriesKey is the key of the events of a timestamp,value series.
const SeriesKey = "value"

// maxTitleLines is how far down the header may be.
const maxTitleLines = 30

type column int

const (
	timeColumn column = iota
	keyColumn
	countColumn
	valueColumn
	opColumn
	sizeColumn
	slotColumn
	requestColumn
	clientColumn
	columnCount
)

var columnsByName = map[string]column{
	"time": timeColumn, "timestamp": timeColumn, "key": keyColumn, "count": countColumn, "value": valueColumn,
	"op": opColumn, "size": sizeColumn, "slot": slotColumn,
	"request": requestColumn, "request_id": requestColumn, "client": clientColumn, "client_id": clientColumn,
}

var errNoKeys = errors.New("there is no column named key: rename the one that holds the keys, or for a single series keep only timestamp and value")

// header says how a table is laid out.
type header struct {
	separator byte
	// padded tables have a space after each separator, which is no part of the next cell.
	padded bool
	line   int
	width  int
	// places are the columns' places in a row, or -1.
	places [columnCount]int
	// series has no keys: its rows are the values of one measure.
	series bool
	// unread says that a series has more columns than its two.
	unread    bool
	countName string
}

// findHeader looks for the first row that names the columns of a trace, under any of the usual separators.
// It returns nil if there is none.
func findHeader(head []byte) (*header, error) {
	for _, separator := range []byte(",\t;|") {
		r := rows{lines: newLines(head, bytes.NewReader(head)), separator: separator}
		for r.number < maxTitleLines {
			cells, err := r.next()
			if err != nil {
				continue // a title need not be good CSV
			}
			if h, err := readHeader(cells); err != nil {
				return nil, fmt.Errorf("line %d: %w", r.first, err)
			} else if h != nil {
				h.separator, h.line = separator, r.number
				return h, nil
			}
		}
	}
	return nil, nil
}

// readHeader returns nil if the cells are not a header.
func readHeader(cells [][]byte) (*header, error) {
	h := &header{padded: allPadded(cells), countName: "count"}
	for c := range h.places {
		h.places[c] = -1
	}
	var twice error
	for place, cell := range cells {
		name := columnName(cell)
		if name != "" {
			h.width = place + 1
		}
		if c, known := columnsByName[name]; known {
			if h.has(c) {
				twice = fmt.Errorf("the columns %q and %q mean the same: rename one", cells[h.places[c]], cell)
			}
			h.places[c] = place
		}
	}

	h.series = !h.has(keyColumn) && !h.has(slotColumn)
	switch {
	case !h.has(timeColumn) || h.series && !h.has(valueColumn) && !h.has(countColumn):
		return nil, nil
	case twice != nil:
		return nil, twice
	case h.series && !h.has(valueColumn) && named(cells) > 2:
		return nil, errNoKeys
	case h.series && h.has(valueColumn):
		h.places[countColumn], h.countName, h.unread = h.places[valueColumn], "value", named(cells) > 2
	case h.has(valueColumn) && !h.has(countColumn):
		return nil, errors.New(`the column "value" is unclear beside keys: name it count if it counts accesses, and anything else if not`)
	}
	return h, nil
}

func (h *header) has(c column) bool { return h.places[c] >= 0 }

func columnName(cell []byte) string {
	name := strings.TrimSpace(strings.TrimPrefix(string(cell), byteOrderMark))
	return strings.ToLower(strings.ReplaceAll(strings.Trim(name, `"# `), " ", "_"))
}

func named(cells [][]byte) (n int) {
	for _, cell := range cells {
		if columnName(cell) != "" {
			n++
		}
	}
	return n
}
