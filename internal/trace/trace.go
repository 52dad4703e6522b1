// Package trace reads events from files, as a stream and in the files' own order. It finds out the
// compression, the encoding and the format from the content. Keys are passed on byte for byte.
package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"

	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// headBytes is how much of a trace its format is told from.
	headBytes = 64 << 10
	// maxRowBytes leaves room for the longest key with every byte escaped.
	maxRowBytes = 1 << 20
)

// A source reads one format.
type source interface {
	// next fills in the next event, whose key may be overwritten by the call after. At the end it returns io.EOF.
	next(*events.Event) error
	// line returns the line on which the last event, or the fault, begins.
	line() int
}

// A format returns a source for the text, or nil if head, its beginning, is not in that format.
type format func(head []byte, text io.Reader) (source, error)

// formats are tried in order.
var formats = []format{openJSONLines, openTable}

const autoFormat = "auto"

func formatNames() []string { return []string{autoFormat, "keys"} }

// Events is a trace. Each event is valid until the next is asked for.
type Events = iter.Seq2[*events.Event, error]

// Read yields the events of the file at path, or of stdin if path is "-". An event is valid until the next
// is asked for. An error, which names the file and the line, is the last thing yielded.
func Read(path string, stdin io.Reader) iter.Seq2[*events.Event, error] {
	if path == "-" {
		return Parse("standard input", stdin)
	}
	return func(yield func(*events.Event, error) bool) {
		file, err := os.Open(path)
		if err != nil {
			yield(nil, err)
			return
		}
		defer file.Close()
		Parse(path, file)(yield)
	}
}

// Parse is Read for any reader. name stands for it in errors.
func Parse(name string, r io.Reader) Events { return Options{}.Parse(name, r) }

// Parse is the function Parse with options.
func (o Options) Parse(name string, r io.Reader) Events {
	return func(yield func(*events.Event, error) bool) {
		if err := o.parse(r, yield); err != nil {
			if ofFile := (*os.PathError)(nil); errors.As(err, &ofFile) {
				err = ofFile.Err // its message would name the file again
			}
			yield(nil, fmt.Errorf("%s: %w", name, err))
		}
	}
}

func (o Options) parse(r io.Reader, yield func(*events.Event, error) bool) error {
	src, err := o.open(r)
	if err != nil {
		return err
	}
	var e events.Event
	for empty := true; ; empty = false {
		switch err := src.next(&e); {
		case err == nil:
			if !yield(&e, nil) {
				return nil
			}
		case !errors.Is(err, io.EOF):
			return fmt.Errorf("line %d: %w", src.line(), err)
		case empty:
			return errors.New("there are no events after the header")
		default:
			return nil
		}
	}
}

func (o Options) open(r io.Reader) (source, error) {
	plain, err := decompress(r)
	if err != nil {
		return nil, err
	}
	text := bufio.NewReaderSize(toUTF8(plain), headBytes)
	head, err := text.Peek(headBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	keys := &keyList{lines: newLines(head, text), pace: pace{perSecond: o.RowsPerSecond}}
	if o.Format == "keys" {
		return keys, nil
	}
	for _, format := range formats {
		if src, err := format(head, text); src != nil || err != nil {
			return src, err
		}
	}
	if isKeyList(head) && head[0] != '[' {
		return keys, nil
	}
	return nil, unrecognized(head)
}

func unrecognized(head []byte) error {
	first, _, _ := bytes.Cut(bytes.TrimSpace(head), []byte("\n"))
	switch {
	case len(first) == 0:
		return errors.New("the trace is empty")
	case bytes.HasPrefix(head, []byte("PK\x03\x04")):
		return errors.New("this is a zip archive or a spreadsheet: unpack it, or save it as CSV")
	case first[0] == '[':
		return errors.New("this looks like a JSON array: write one event to a line, as jq -c '.[]' does")
	}
	return fmt.Errorf("expected JSON Lines, or CSV whose header names the columns time and key (or timestamp and value), but it begins %.60q", first)
}
