package trace

import (
	"bytes"
	"errors"
	"io"
)

// csvSplitter splits CSV into cells. encoding/csv will not do: it turns CRLF inside a quoted cell into LF, which
// would alter a key, and it holds a whole file in memory after one stray quote.
type csvSplitter struct {
	lines
	separator byte
	padded    bool
	first     int // the line on which the last row began
	cells     [][]byte
	unquoted  []byte
	ends      []int
	// continued has the lines of the last row after its first.
	continued []byte
}

// next returns the cells of the next row that has any content. They are valid until the next call.
func (r *csvSplitter) next() ([][]byte, error) {
	for {
		line, err := r.read()
		r.first = r.number
		if err != nil {
			return nil, err
		}
		r.cells, r.continued = r.cells[:0], r.continued[:0]
		if !r.padded && bytes.IndexByte(line, '"') < 0 {
			r.splitPlain(trimEnding(line))
		} else if err := r.splitQuoted(line); err != nil {
			return nil, err
		}
		if !blank(r.cells) {
			r.blanks = 0
			return r.cells, nil
		}
		if err := r.countBlank(); err != nil {
			return nil, err
		}
	}
}

// reject pushes back all but the first line of a bad row. After a stray quote those are rows of their own.
func (r *csvSplitter) reject() {
	r.unread(r.continued, r.first)
	r.continued = nil
}

func (r *csvSplitter) splitPlain(line []byte) {
	for {
		end := bytes.IndexByte(line, r.separator)
		if end < 0 {
			r.cells = append(r.cells, line)
			return
		}
		r.cells, line = append(r.cells, line[:end]), line[end+1:]
	}
}

// splitQuoted takes a quote that does not begin its cell for an ordinary byte.
func (r *csvSplitter) splitQuoted(line []byte) (err error) {
	r.unquoted, r.ends = r.unquoted[:0], r.ends[:0]
	for more := true; more; {
		quoted := len(line) > 0 && line[0] == '"'
		if quoted {
			line, err = r.unquote(line[1:])
			if err != nil {
				return err
			}
		}
		var cell []byte
		cell, line, more = bytes.Cut(line, []byte{r.separator})
		if !more {
			cell = trimEnding(cell)
		} else if r.padded {
			line = bytes.TrimPrefix(line, []byte{' '})
		}
		if !quoted {
			r.unquoted = append(r.unquoted, cell...)
		} else if len(bytes.TrimSpace(cell)) > 0 {
			return badRowError{errors.New(`text follows a closing quote: inside quotes, write a quote as ""`)}
		}
		r.ends = append(r.ends, len(r.unquoted))
	}
	start := 0
	for _, end := range r.ends {
		r.cells, start = append(r.cells, r.unquoted[start:end]), end
	}
	return nil
}

// unquote copies a cell up to its closing quote, which may be lines further on, and returns what follows that.
func (r *csvSplitter) unquote(line []byte) (rest []byte, err error) {
	for {
		content, after, found := bytes.Cut(line, []byte{'"'})
		r.unquoted = append(r.unquoted, content...)
		switch {
		case found && len(after) > 0 && after[0] == '"':
			r.unquoted, line = append(r.unquoted, '"'), after[1:]
		case found:
			return after, nil
		default:
			line, err = r.read()
			r.continued = append(r.continued, line...)
			switch {
			case errors.Is(err, io.EOF) || len(r.continued) > maxRowBytes:
				return nil, badRowError{errors.New("a quote is never closed")}
			case errors.Is(err, errLongRow): // a long line cannot be pushed back, so this error is final
				return nil, errors.New("a quote is never closed")
			case err != nil:
				return nil, err
			}
		}
	}
}

func blank(cells [][]byte) bool {
	for _, cell := range cells {
		if len(trim(cell)) > 0 {
			return false
		}
	}
	return true
}
