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

// A record is the length of all that follows its fixed part, the fields that every event has, the details if it has
// any, and the key.
const (
	fixedRecordBytes, fixedDetailBytes = 46, 30
	maxRecordBytes                     = fixedRecordBytes + fixedDetailBytes + 2*events.MaxLabelBytes + events.MaxKeyBytes
)

// The flags of a record.
const (
	hasSlotFlag = 1 << iota
	rareFlag
	detailsFlag
)

var le = binary.LittleEndian

func recordBytes(record []byte) int { return fixedRecordBytes + int(le.Uint32(record)) }

func appendRecord(dst []byte, e *events.Event) []byte {
	start := len(dst)
	dst = le.AppendUint32(dst, 0)
	dst = le.AppendUint64(le.AppendUint64(dst, uint64(e.Time.UnixMicro())), math.Float64bits(e.Count))
	dst = le.AppendUint64(le.AppendUint64(dst, e.Request), e.Client)
	dst = append(le.AppendUint32(le.AppendUint32(dst, e.Size), e.Slot), byte(e.Op), 0)
	flags := len(dst) - 1
	if e.HasSlot {
		dst[flags] |= hasSlotFlag
	}
	if e.Rare {
		dst[flags] |= rareFlag
	}
	if e.HasDetails() {
		dst[flags] |= detailsFlag
		dst = le.AppendUint64(le.AppendUint64(dst, uint64(e.CPU)), e.RedactedTag)
		dst = le.AppendUint32(le.AppendUint32(le.AppendUint32(dst, e.BytesIn), e.BytesOut), e.Memory)
		dst = append(append(append(dst, byte(len(e.Command)), byte(len(e.ClientAddress))), e.Command...), e.ClientAddress...)
	}
	dst = append(dst, e.Key...)
	le.PutUint32(dst[start:], uint32(len(dst)-start-fixedRecordBytes))
	return dst
}

func readRecord(e *events.Event, record []byte) {
	*e = events.Event{
		Time: time.UnixMicro(int64(le.Uint64(record[4:]))).UTC(), Count: math.Float64frombits(le.Uint64(record[12:])),
		Request: le.Uint64(record[20:]), Client: le.Uint64(record[28:]), Size: le.Uint32(record[36:]), Slot: le.Uint32(record[40:]),
		Op: events.Op(record[44]), HasSlot: record[45]&hasSlotFlag != 0, Rare: record[45]&rareFlag != 0,
		Key: record[fixedRecordBytes:recordBytes(record)],
	}
	if details := e.Key; record[45]&detailsFlag != 0 {
		e.CPU, e.RedactedTag = time.Duration(le.Uint64(details)), le.Uint64(details[8:])
		e.BytesIn, e.BytesOut, e.Memory = le.Uint32(details[16:]), le.Uint32(details[20:]), le.Uint32(details[24:])
		address := fixedDetailBytes + int(details[28])
		key := address + int(details[29])
		e.Command, e.ClientAddress, e.Key = string(details[fixedDetailBytes:address]), string(details[address:key]), details[key:]
	}
}
