package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// A File is a trace that can be read any number of times, one loop after the other.
type File struct {
	ctx     context.Context
	options Options
	name    string
	content *io.SectionReader
	close   func() error
}

// Open opens the file at path, or stdin if path is "-". What can be read only once is first copied to a
// temporary file. Reading ends with ctx.
func (o Options) Open(ctx context.Context, path string, stdin io.Reader) (*File, error) {
	if err := o.validate(); err != nil {
		return nil, err
	}
	f := &File{ctx: ctx, options: o, name: nameOf(path)}
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			f.content, f.close = io.NewSectionReader(file, 0, info.Size()), file.Close
			return f, nil
		}
		defer file.Close()
		stdin = file
	}
	copied, err := newScratch()
	if err != nil {
		return nil, err
	}
	size, err := io.Copy(copied, stdin)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", f.name, err), copied.Close())
	}
	f.content, f.close = io.NewSectionReader(copied, 0, size), copied.Close
	return f, nil
}

// Events yields the events in the file's own order.
func (f *File) Events() Events {
	return func(yield func(*events.Event, error) bool) {
		for e, err := range f.options.Parse(f.name, io.NewSectionReader(f.content, 0, f.content.Size())) {
			if err == nil {
				err = f.ctx.Err()
			}
			if !yield(e, err) || err != nil {
				return
			}
		}
	}
}

// InOrder yields the events by time, and those of one time in the file's order. It reads the file once
// beforehand, so a bad row comes before any event.
func (f *File) InOrder() Events {
	return func(yield func(*events.Event, error) bool) {
		var newest time.Time
		for e, err := range f.Events() {
			if err != nil {
				yield(nil, err)
				return
			}
			if e.Time.Before(newest) {
				Sorted(f.Events())(yield)
				return
			}
			newest = e.Time
		}
		f.Events()(yield)
	}
}

// Close frees the file.
func (f *File) Close() error { return f.close() }

func nameOf(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}

// scratch is a temporary file that leaves nothing behind, even if the process is killed.
type scratch struct {
	*os.File
	removed bool
}

func newScratch() (*scratch, error) {
	file, err := os.CreateTemp("", "foreshard-trace-")
	if err != nil {
		return nil, fmt.Errorf("%w: set TMPDIR to a directory with room for the trace", err)
	}
	return &scratch{File: file, removed: os.Remove(file.Name()) == nil}, nil // Windows removes no open file
}

func (s *scratch) Close() error {
	err := s.File.Close()
	if !s.removed {
		err = errors.Join(err, os.Remove(s.Name()))
	}
	return err
}
