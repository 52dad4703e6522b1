package trace

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"math"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// sortedRun is a read position in one sorted run of the temporary file.
type sortedRun struct {
	number int
	reader *bufio.Reader
	event  events.Event
}

func (r *sortedRun) advance() error {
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

// runHeap is a heap, with the earliest event on top.
type runHeap []*sortedRun

func (h runHeap) Len() int      { return len(h) }
func (h runHeap) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *runHeap) Push(r any)   { *h = append(*h, r.(*sortedRun)) }
func (h *runHeap) Pop() any     { *h = (*h)[:len(*h)-1]; return nil }
func (h runHeap) Less(i, j int) bool {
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
