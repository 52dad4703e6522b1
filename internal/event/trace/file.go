package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/foreshard/foreshard/pkg/events"
)

// A File is a trace that can be read any number of times, one loop after the other.
type File struct {
	ctx     context.Context
	options Options
	notes   *notes
	content *io.SectionReader
	close   func() error
	series  bool
}

// Open opens the file at path, or stdin if path is "-". What can be read only once is first copied to a
// temporary file. Reading ends with ctx.
func (o Options) Open(ctx context.Context, path string, stdin io.Reader) (*File, error) {
	if err := o.validate(); err != nil {
		return nil, err
	}
	f := &File{ctx: ctx, options: o, notes: newNotes(nameOf(path), o.Notes)}
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		info, err := file.Stat()
		if err == nil && info.Mode().IsRegular() {
			f.content, f.close = io.NewSectionReader(file, 0, info.Size()), file.Close
			return f, nil
		}
		defer file.Close()
		if err == nil && info.IsDir() {
			return nil, fmt.Errorf("%s is a directory: name a file", path)
		}
		stdin = file
	}
	copied, err := newTempFile()
	if err != nil {
		return nil, err
	}
	size, err := io.Copy(copied, newPipe(ctx, stdin, func() error {
		if f.notes.progressDue() {
			size, _ := copied.Seek(0, io.SeekCurrent) // only for the progress message
			f.notes.say("%d bytes have come, and reading starts when it ends", size)
		}
		return nil
	}))
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", f.notes.name, err), copied.Close())
	}
	f.content, f.close = io.NewSectionReader(copied, 0, size), copied.Close
	return f, nil
}

// Events yields the events in the file's own order.
func (f *File) Events() Events {
	return func(yield func(*events.Event, error) bool) {
		pass := f.options.newReadPass(f.ctx, f.notes, io.NewSectionReader(f.content, 0, f.content.Size()))
		pass.events(yield)
		f.series = pass.series
	}
}

// IsSeries reports, once the file has been read, whether its rows are measurements and not accesses.
func (f *File) IsSeries() bool { return f.series }

// InOrder yields the file's events sorted by time. See the function [InOrder].
func (f *File) InOrder() Events { return InOrder(f.Events()) }

// Close frees the file.
func (f *File) Close() error { return f.close() }

// tempFile is a temporary file that leaves nothing behind, even if the process is killed.
type tempFile struct {
	*os.File
	removed bool
}

func newTempFile() (*tempFile, error) {
	file, err := os.CreateTemp("", "foreshard-trace-")
	if err != nil {
		return nil, fmt.Errorf("%w: set TMPDIR to a directory with room for the trace", err)
	}
	return &tempFile{File: file, removed: os.Remove(file.Name()) == nil}, nil // Windows removes no open file
}

func (s *tempFile) Close() error {
	err := s.File.Close()
	if !s.removed {
		err = errors.Join(err, os.Remove(s.Name()))
	}
	return err
}
