package events

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/foreshard/foreshard/internal/event/arrowbatch"
)

const (
	laneCount = 16
	// fullBytes is the size at which a batch is sealed. A request that is under way may take it as far as
	// splitBytes, which with one more key is still within Kafka's default limit for a record.
	fullBytes  = 256 << 10
	splitBytes = 900_000
)

var (
	errFull   = errors.New("the buffer is full: Kafka is slow or unreachable")
	errClosed = errors.New("the producer is closed")
)

// laneBuffer is the producer's buffer. It is split into lanes, each with its own lock and open batch, so that
// callers seldom contend. Each lane goes to one partition, in order. A fixed set of batches is reused: each is
// free, open in a lane, or sealed and waiting to be sent.
type laneBuffer struct {
	lanes     [laneCount]lane
	free      chan *laneBatch
	sealed    chan *laneBatch // has room for every batch
	sealBytes int             // bytes
	// currentLane is the lane for events without a client or request. It advances with each sealed batch, so that
	// they fill one batch at a time and still reach every partition.
	currentLane atomic.Uint32
}

type lane struct {
	mu     sync.Mutex
	batch  *laneBatch // nil or not empty
	closed bool
	number uint32
	_      [104]byte // keeps each lock on cache lines of its own
}

type laneBatch struct {
	arrowbatch.Batch
	lane uint32
}

// sizeWith is the batch's size, with the room that its events need for details if e is the first to have any.
func (b *laneBatch) sizeWith(e *Event) int {
	if e.HasDetails() && !b.HasDetails() {
		return b.Size() + b.Len()*arrowbatch.DetailBytes
	}
	return b.Size()
}

func newLaneBuffer(bytes int) *laneBuffer {
	full := min(fullBytes, bytes/(2*laneCount))
	l := &laneBuffer{sealBytes: full, free: make(chan *laneBatch, bytes/full), sealed: make(chan *laneBatch, bytes/full)}
	for range cap(l.free) {
		l.free <- &laneBatch{}
	}
	for i := range l.lanes {
		l.lanes[i].number = uint32(i)
	}
	return l
}

// lock returns, locked, the lane of a client or a request, or with a zero id any lane.
func (l *laneBuffer) lock(id uint64) *lane {
	pick := uint32(mix(id))
	if id == 0 {
		if preferred := &l.lanes[l.currentLane.Load()%laneCount]; preferred.mu.TryLock() {
			return preferred
		}
		pick = rand.Uint32()
	}
	chosen := &l.lanes[pick%laneCount]
	chosen.mu.Lock()
	return chosen
}

// add puts an event in a locked lane.
func (l *laneBuffer) add(to *lane, e *Event) error {
	if to.batch != nil && to.batch.sizeWith(e) >= splitBytes {
		l.seal(to)
	}
	if to.batch == nil {
		if to.closed {
			return errClosed
		}
		select {
		case to.batch = <-l.free:
			to.batch.lane = to.number
		default:
			return errFull
		}
	}
	e.addTo(&to.batch.Batch)
	return nil
}

// unlock ends a request. Only here is a batch sealed for being full, so the request stays whole.
func (l *laneBuffer) unlock(locked *lane) {
	if locked.batch != nil && locked.batch.Size() >= l.sealBytes {
		l.seal(locked)
	}
	locked.mu.Unlock()
}

func (l *laneBuffer) seal(locked *lane) {
	if locked.batch != nil {
		l.sealed <- locked.batch
		locked.batch = nil
		l.currentLane.CompareAndSwap(locked.number, (locked.number+1)%laneCount)
	}
}

// sealAll seals every batch, and with closing refuses events from then on.
func (l *laneBuffer) sealAll(closing bool) {
	for i := range l.lanes {
		each := &l.lanes[i]
		each.mu.Lock()
		l.seal(each)
		each.closed = each.closed || closing
		each.mu.Unlock()
	}
}

func (l *laneBuffer) recycle(b *laneBatch) {
	if b.Size() > 2*l.sealBytes { // a large request grew it, and the buffer's bound would creep up
		b.Batch = arrowbatch.Batch{}
	}
	b.Reset()
	l.free <- b
}

// mix spreads ids that count up, or share their low bits, over all 64. It is SplitMix64's finalizer.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
