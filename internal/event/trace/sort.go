package trace

import (
	"bufio"
	"cmp"
	"container/heap"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// sortBytes is how much of a trace is sorted in memory at a time.
const sortBytes = 32 << 20

// InOrder is [Sorted] for a trace that can be read twice, and needs no memory or disk if it is in order already.
// It reads to the end before it yields anything, so a bad row comes before any event.
func InOrder(trace Events) Events {
	return func(yield func(*events.Event, error) bool) {
		var newest time.Time
		ordered := true
		for e, err := range trace {
			if err != nil {
				yield(nil, err)
				return
			}
			ordered = !e.Time.Before(newest)
			if !ordered {
				break
			}
			newest = e.Time
		}
		if ordered {
			trace(yield)
		} else {
			Sorted(trace)(yield)
		}
	}
}

// Sorted yields a trace by time, and events of one time in their given order. A long trace is sorted in
// runs, which wait in a temporary file.
func Sorted(trace Events) Events { return sorted(trace, sortBytes) }

func sorted(trace Events, runBytes int) Events {
	return func(yield func(*events.Event, error) bool) {
		var s eventSorter
		defer s.close()
		for e, err := range trace {
			if err == nil && len(s.records) >= runBytes {
				err = s.spill()
			}
			if err != nil {
				yield(nil, err)
				return
			}
			s.add(e)
		}
		if err := s.merge(yield); err != nil {
			yield(nil, err)
		}
	}
}

// Reordered sorts a nearly ordered stream by time, in a bounded buffer. An event that is out of place by more than
// some hundred thousand others stays out of order.
func Reordered(trace Events) Events { return reordered(trace, sortBytes) }

func reordered(trace Events, heldBytes int) Events {
	return func(yield func(*events.Event, error) bool) {
		held, newer := &eventSorter{}, &eventSorter{}
		var out events.Event
		for e, err := range trace {
			if err != nil {
				yield(nil, err)
				return
			}
			held.add(e)
			if len(held.records) < heldBytes {
				continue
			}
			held.sort()
			for n, i := range held.index {
				readRecord(&out, held.records[i.start:])
				if 2*n >= len(held.index) {
					newer.add(&out)
				} else if !yield(&out, nil) {
					return
				}
			}
			held, newer = newer, held
			newer.records, newer.index = newer.records[:0], newer.index[:0]
		}
		_ = held.merge(yield) // only a file could fail
	}
}

type eventSorter struct {
	records []byte
	index   []recordRef
	file    *tempFile
	ends    []int64 // of the runs in file
}

type recordRef struct {
	time  int64
	start int
}

func (s *eventSorter) add(e *events.Event) {
	s.index = append(s.index, recordRef{e.Time.UnixMicro(), len(s.records)})
	s.records = appendRecord(s.records, e)
}

func (s *eventSorter) sort() {
	slices.SortFunc(s.index, func(a, b recordRef) int { return cmp.Or(cmp.Compare(a.time, b.time), a.start-b.start) })
}

func (s *eventSorter) spill() (err error) {
	if s.file == nil {
		s.file, err = newTempFile()
		if err != nil {
			return err
		}
		s.ends = []int64{0}
	}
	s.sort()
	w := bufio.NewWriterSize(s.file, 1<<20)
	for _, i := range s.index {
		record := s.records[i.start:]
		_, _ = w.Write(record[:recordBytes(record)]) // Flush reports it
	}
	if err := w.Flush(); err != nil {
		return fmt.Errorf("sorting the trace by time: %w: set TMPDIR to a directory with more room", err)
	}
	s.ends = append(s.ends, s.ends[len(s.ends)-1]+int64(len(s.records)))
	s.records, s.index = s.records[:0], s.index[:0]
	return nil
}

func (s *eventSorter) merge(yield func(*events.Event, error) bool) error {
	if s.file == nil {
		s.sort()
		var e events.Event
		for _, i := range s.index {
			readRecord(&e, s.records[i.start:])
			if !yield(&e, nil) {
				break
			}
		}
		return nil
	}
	if err := s.spill(); err != nil {
		return err
	}
	s.records, s.index = nil, nil
	var open runHeap
	for n := range len(s.ends) - 1 {
		section := io.NewSectionReader(s.file, s.ends[n], s.ends[n+1]-s.ends[n])
		r := &sortedRun{number: n, reader: bufio.NewReaderSize(section, maxRecordBytes)}
		if err := r.advance(); err != nil {
			return err
		}
		heap.Push(&open, r)
	}
	for len(open) > 0 && yield(&open[0].event, nil) {
		switch err := open[0].advance(); {
		case err == nil:
			heap.Fix(&open, 0)
		case errors.Is(err, io.EOF):
			heap.Pop(&open)
		default:
			return err
		}
	}
	return nil
}

func (s *eventSorter) close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is needed any more
	}
}
