// Package trace reads events from files. It detects the compression, the encoding and the format from the content.
// Keys are passed on byte for byte, and every row that is left out is reported.
package trace

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// Events is a trace. Each event is valid until the next is asked for. An error, which names the file and
// the line, is the last thing yielded.
type Events = iter.Seq2[*events.Event, error]

// Read yields the events of the file at path, or of stdin if path is "-", once and in their own order.
func (o Options) Read(path string, stdin io.Reader) Events {
	return func(yield func(*events.Event, error) bool) {
		if err := o.validate(); err != nil {
			yield(nil, err)
			return
		}
		input := stdin
		if path != "-" {
			file, err := os.Open(path)
			if err != nil {
				yield(nil, err)
				return
			}
			defer file.Close()
			input = file
		}
		o.newReadPass(context.Background(), newNotes(nameOf(path), o.Notes), input).events(yield)
	}
}

// An eventSource reads one format.
type eventSource interface {
	// next fills in the next event, whose key may be overwritten by the call after. At the end it returns
	// io.EOF. After a badRowError it can go on.
	next(*events.Event) error
	// position returns the line or row on which the last event, or the fault, begins.
	position() string
}

// badRowError is an error in one row, after which reading can go on.
type badRowError struct{ error }

func asBadRow(err error) error {
	if err == nil {
		return nil
	}
	return badRowError{err}
}

func isBadRow(err error) bool {
	_, ok := errors.AsType[badRowError](err)
	return ok
}

// A readPass is one pass over a trace.
type readPass struct {
	Options
	*notes
	ctx     context.Context
	mapping columnMapping
	input   *countingReader
	// stored is the input, if it is seekable.
	stored *io.SectionReader
	// now is set for a trace that is followed as it is written.
	now func() time.Time

	compressed bool
	text       *bufio.Reader
	head       []byte
	tempFiles  []*tempFile
	// series is set once the trace is found to have measurements, and no keys.
	series bool
}

// newReadPass needs options that are valid.
func (o Options) newReadPass(ctx context.Context, n *notes, input io.Reader) *readPass {
	r := &readPass{Options: o, notes: n, ctx: ctx, input: &countingReader{Reader: input}}
	r.mapping, _ = parseMapping(o.Columns)
	r.stored, _ = input.(*io.SectionReader)
	return r
}

func (r *readPass) events(yield func(*events.Event, error) bool) {
	err := r.read(yield)
	for _, file := range r.tempFiles {
		_ = file.Close() // nothing in it is needed any more
	}
	if ofFile, ok := errors.AsType[*os.PathError](err); ok && ofFile.Path == r.name {
		err = ofFile.Err // its message would name the file again
	}
	if err != nil {
		yield(nil, fmt.Errorf("%s: %w", r.name, err))
	}
}

func (r *readPass) read(yield func(*events.Event, error) bool) error {
	const progressRows, badRowsShown = 1024, 5
	src, err := r.open()
	if err != nil {
		return err
	}
	var e events.Event
	for rows, skipped, gaps := 0, 0, 0; ; rows++ {
		if rows%progressRows == progressRows-1 {
			r.progress(rows)
			if r.ctx.Err() != nil {
				return r.ctx.Err()
			}
		}
		switch err := src.next(&e); {
		case err == nil:
			if !yield(&e, nil) {
				return nil
			}
		case errors.Is(err, errGap):
			gaps++
		case isBadRow(err) && r.SkipBadRows:
			skipped++
			if skipped <= badRowsShown {
				r.note("%s is left out: %v", src.position(), err)
			}
		case isBadRow(err):
			return fmt.Errorf("%s: %w (--skip-bad-rows leaves such rows out)", src.position(), err)
		case !errors.Is(err, io.EOF):
			return fmt.Errorf("%s: %w", src.position(), err)
		case rows == skipped+gaps && skipped > 0:
			return fmt.Errorf("none of its %d rows can be read", rows)
		case rows == gaps:
			return errors.New("there are no events in it")
		default:
			if gaps > 0 {
				r.note("%d rows have no value, and are left out", gaps)
			}
			if skipped > 0 {
				r.note("%d of %d rows cannot be read, and are left out", skipped, rows)
			}
			return nil
		}
	}
}

// newTempFile returns a file that lasts as long as the pass.
func (r *readPass) newTempFile() (*tempFile, error) {
	file, err := newTempFile()
	if err == nil {
		r.tempFiles = append(r.tempFiles, file)
	}
	return file, err
}

func (r *readPass) progress(rows int) {
	switch {
	case !r.progressDue():
	case r.stored != nil && r.input.bytes > headBytes: // a columnar file is not read through input
		r.say("read %d rows (%d%%)", rows, 100*r.input.bytes/r.stored.Size())
	default:
		r.say("read %d rows", rows)
	}
}

type countingReader struct {
	io.Reader
	bytes int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.bytes += int64(n)
	return n, err
}
