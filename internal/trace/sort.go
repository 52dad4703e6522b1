package trace

import (
	"bufio"
	"cmp"
	"container/heap"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// sortBytes is how much of a trace is sorted in memory at a time.
const sortBytes = 64 << 20

// InOrder is Sorted for a trace that can be read twice, and takes no room if it is in order already.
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
			if ordered = !e.Time.Before(newest); !ordered {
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
		var s sorter
		defer s.close()
		for e, err := range trace {
			if err == nil && len(s.records) >= runBytes {
				err = s.spill()
			}
			if err != nil {
				yield(nil, err)
				return
			}
			s.index = append(s.index, indexed{e.Time.UnixMicro(), len(s.records)})
			s.records = appendRecord(s.records, e)
		}
		if err := s.merge(yield); err != nil {
			yield(nil, err)
		}
	}
}

type sorter struct {
	records []byte
	index   []indexed
	file    *scratch
	ends    []int64 // of the runs in file
}

type indexed struct {
	time  int64
	start int
}

func (s *sorter) sort() {
	slices.SortFunc(s.index, func(a, b indexed) int { return cmp.Or(cmp.Compare(a.time, b.time), a.start-b.start) })
}

func (s *sorter) spill() (err error) {
	if s.file == nil {
		if s.file, err = newScratch(); err != nil {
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

func (s *sorter) merge(yield func(*events.Event, error) bool) error {
	if s.file == nil {
		s.sort()
		var e events.Event
		for _, i := range s.index {
			if readRecord(&e, s.records[i.start:]); !yield(&e, nil) {
				break
			}
		}
		return nil
	}
	if err := s.spill(); err != nil {
		return err
	}
	s.records, s.index = nil, nil
	var open runs
	for n := range len(s.ends) - 1 {
		section := io.NewSectionReader(s.file, s.ends[n], s.ends[n+1]-s.ends[n])
		r := &run{number: n, reader: bufio.NewReaderSize(section, fixedRecordBytes+events.MaxKeyBytes)}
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

func (s *sorter) close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is needed any more
	}
}

// run is a place in one sorted run.
type run struct {
	number int
	reader *bufio.Reader
	event  events.Event
}

func (r *run) advance() error {
	record, err := r.reader.Peek(fixedRecordBytes)
	if err == nil {
		record, err = r.reader.Peek(recordBytes(record))
	}
	if err == nil {
		readRecord(&r.event, record)
		_, err = r.reader.Discard(len(record))
	}
	return err
}

// runs is a heap, with the earliest event on top.
type runs []*run

func (h runs) Len() int      { return len(h) }
func (h runs) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *runs) Push(r any)   { *h = append(*h, r.(*run)) }
func (h *runs) Pop() any     { *h = (*h)[:len(*h)-1]; return nil }
func (h runs) Less(i, j int) bool {
	return cmp.Or(h[i].event.Time.Compare(h[j].event.Time), h[i].number-h[j].number) < 0
}

// A record is the key's length, the event's other fields, and the key.
const fixedRecordBytes = 46

var le = binary.LittleEndian

func recordBytes(record []byte) int { return fixedRecordBytes + int(le.Uint32(record)) }

func appendRecord(dst []byte, e *events.Event) []byte {
	dst = le.AppendUint32(dst, uint32(len(e.Key)))
	dst = le.AppendUint64(le.AppendUint64(dst, uint64(e.Time.UnixMicro())), math.Float64bits(e.Count))
	dst = le.AppendUint64(le.AppendUint64(dst, e.Request), e.Client)
	dst = append(le.AppendUint32(le.AppendUint32(dst, e.Size), e.Slot), byte(e.Op), 0)
	if e.HasSlot {
		dst[len(dst)-1] = 1
	}
	return append(dst, e.Key...)
}

func readRecord(e *events.Event, record []byte) {
	*e = events.Event{
		Time: time.UnixMicro(int64(le.Uint64(record[4:]))).UTC(), Count: math.Float64frombits(le.Uint64(record[12:])),
		Request: le.Uint64(record[20:]), Client: le.Uint64(record[28:]), Size: le.Uint32(record[36:]), Slot: le.Uint32(record[40:]),
		Op: events.Op(record[44]), HasSlot: record[45] == 1, Key: record[fixedRecordBytes:recordBytes(record)],
	}
}
