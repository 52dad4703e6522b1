package trace

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
)

// maxTitleLines is how far down a table may begin.
const maxTitleLines = 30

// A tableShape is how a table is written.
type tableShape struct {
	layout
	separator byte
	// padded tables have a space after each separator, which is no part of the next cell.
	padded bool
	// above is the number of lines before the first row of data, and titles how many of those are not read.
	above, titles int
	// width is the number of columns, and fullWidth counts any at the end that have no name as well.
	width, fullWidth int
	// twitter tables quote nothing, so a key that holds the separator takes several cells.
	twitter bool
	// names are the header's, in a wide table.
	names []string
}

// A shapeFinder returns the shape of a table that begins with these cells, or a notAHeaderError.
type shapeFinder func(cells [][]byte, first bool) (s tableShape, isData bool, _ error)

// findShape looks for the row that a table begins with, under each of the separators.
func findShape(head []byte, separators string, find shapeFinder) (tableShape, error) {
	headerErr, mostCells := error(notAHeaderError{errors.New("there is no header")}), 0
	for _, separator := range []byte(separators) {
		r := csvSplitter{lines: newLines(head, bytes.NewReader(head)), separator: separator}
		// Without a header, the data begins at the first line with too many cells for a title, even if that line is bad.
		var full tableShape
		for titles := 0; r.number < maxTitleLines; titles++ {
			cells, err := r.next()
			if err != nil {
				continue // a title need not be good CSV
			}
			if full.width == 0 {
				full.above, full.titles = r.first-1, titles
				if len(cells) > 2 && !blank(cells[2:]) {
					full.width = len(cells)
				}
			}
			s, isData, err := find(cells, titles == 0)
			if _, ok := errors.AsType[notAHeaderError](err); ok {
				if len(cells) > mostCells {
					headerErr, mostCells = err, len(cells)
				}
				continue
			} else if err != nil {
				return s, fmt.Errorf("line %d: %w", r.first, err)
			}
			s.separator, s.padded, s.above, s.titles = separator, allPadded(cells), r.number, titles
			if isData {
				s.above, s.titles = full.above, full.titles
			}
			return s, nil
		}
	}
	return tableShape{}, headerErr
}

// byHeader finds a row that names the columns.
func (m columnMapping) byHeader(cells [][]byte, first bool) (s tableShape, isData bool, err error) {
	s, names := headerShape(cells)
	// A word such as "key" further down a list is one of its keys.
	s.layout, err = m.layout(names)
	if err == nil && s.width == 1 && (!first || s.series) {
		err = notAHeaderError{errNoKeys}
	}
	return s, false, err
}

// byWideHeader finds a row that names a time and some series.
func (m columnMapping) byWideHeader(cells [][]byte, _ bool) (s tableShape, isData bool, err error) {
	s, names := headerShape(cells)
	l, ok := m.wideLayout(names)
	if !ok {
		return s, false, notAHeaderError{errNoKeys}
	}
	s.layout, s.names = l, names
	return s, false, nil
}

func headerShape(cells [][]byte) (s tableShape, names []string) {
	s.fullWidth = len(cells)
	for place, cell := range cells {
		names = append(names, string(cell))
		if normalName(names[place]) != "" {
			s.width = place + 1
		}
	}
	return s, names
}

// byNumber finds the first row that is wide enough for the columns.
func (m columnMapping) byNumber(cells [][]byte, _ bool) (s tableShape, isData bool, err error) {
	names := make([]string, len(cells))
	for _, name := range m {
		if n, _ := strconv.Atoi(name); n >= 1 && n <= len(names) {
			names[n-1] = name
		}
	}
	s.layout, err = m.layout(names)
	s.width = len(cells)
	return s, true, err
}

var twitterNames = []string{"time", "key", "key_size", "size", "client", "op", "ttl"}

var twitterOps = []string{"get", "gets", "set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr"}

// byTwitterRow finds a row of Twitter's cache traces, which have no header.
func (m columnMapping) byTwitterRow(cells [][]byte, _ bool) (s tableShape, isData bool, err error) {
	for len(cells) > 0 && len(trim(cells[len(cells)-1])) == 0 {
		cells = cells[:len(cells)-1]
	}
	if len(cells) < len(twitterNames) || !slices.Contains(twitterOps, string(bytes.ToLower(trim(cells[len(cells)-2])))) {
		return s, true, notAHeaderError{errors.New("Twitter's rows are time,key,key size,value size,client,op,TTL, and there is none")} //nolint:staticcheck // a name
	}
	s.layout, err = m.layout(twitterNames)
	s.width, s.twitter = len(twitterNames), true
	return s, true, err
}

func allPadded(cells [][]byte) bool {
	for _, cell := range cells[1:] {
		if !bytes.HasPrefix(cell, []byte{' '}) {
			return false
		}
	}
	return len(cells) > 1
}
