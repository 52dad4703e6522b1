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

// lanes is the producer's buffer. Callers spread over the lanes so that they seldom meet at a lock, and
// each lane goes to one partition, in order. A fixed set of batches goes round: free, in a lane, sealed.
type lanes struct {
	lanes  [laneCount]lane
	free   chan *batch
	sealed chan *batch // has room for every batch
	full   int         // bytes
	// turn is the lane for events that may take any. It moves on with each batch, so that they fill
	// one batch at a time and still reach every partition.
	turn atomic.Uint32
}

type lane struct {
	mu     sync.Mutex
	batch  *batch // nil or not empty
	closed bool
	number uint32
	_      [104]byte // keeps each lock on cache lines of its own
}

type batch struct {
	arrowbatch.Batch
	lane uint32
}

func newLanes(bytes int) *lanes {
	full := min(fullBytes, bytes/(2*laneCount))
	l := &lanes{full: full, free: make(chan *batch, bytes/full), sealed: make(chan *batch, bytes/full)}
	for range cap(l.free) {
		l.free <- &batch{}
	}
	for i := range l.lanes {
		l.lanes[i].number = uint32(i)
	}
	return l
}

// lock returns, locked, the lane of a client or a request, or with a zero id any lane.
func (l *lanes) lock(id uint64) *lane {
	pick := uint32(mix(id))
	if id == 0 {
		if preferred := &l.lanes[l.turn.Load()%laneCount]; preferred.mu.TryLock() {
			return preferred
		}
		pick = rand.Uint32()
	}
	chosen := &l.lanes[pick%laneCount]
	chosen.mu.Lock()
	return chosen
}

// add puts an event in a locked lane.
func (l *lanes) add(to *lane, e *Event) error {
	if to.batch != nil && to.batch.Size() >= splitBytes {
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
func (l *lanes) unlock(locked *lane) {
	if locked.batch != nil && locked.batch.Size() >= l.full {
		l.seal(locked)
	}
	locked.mu.Unlock()
}

func (l *lanes) seal(locked *lane) {
	if locked.batch != nil {
		l.sealed <- locked.batch
		locked.batch = nil
		l.turn.CompareAndSwap(locked.number, (locked.number+1)%laneCount)
	}
}

// sealAll seals every batch, and with closing refuses events from then on.
func (l *lanes) sealAll(closing bool) {
	for i := range l.lanes {
		each := &l.lanes[i]
		each.mu.Lock()
		l.seal(each)
		each.closed = each.closed || closing
		each.mu.Unlock()
	}
}

func (l *lanes) recycle(b *batch) {
	if b.Size() > 2*l.full { // a large request grew it, and the buffer's bound would creep up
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
