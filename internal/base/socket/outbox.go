package socket

import (
	"io"
	"runtime"
	"sync"
)

// maxKeptBuffer is the most that an outbox holds on to after a large write.
const maxKeptBuffer = 128 << 10

// An Offerer is a writer that also has a non-blocking write, which takes as many bytes as fit.
type Offerer interface {
	Offer(data []byte) (taken int)
}

type postponer interface {
	postpone(flush func()) bool
}

// An Outbox collects bytes and writes them in order. Its owner's lock must be held for every method.
type Outbox struct {
	lock    sync.Locker
	to      io.Writer
	offerer Offerer   // may be nil
	polled  postponer // may be nil
	onIdle  func(error)
	// flushLater is made once, since a closure for each flush would allocate.
	flushLater func()

	unsent, spare []byte
	// writing is set while one goroutine is responsible for writing until nothing is unsent.
	writing  bool
	inFlight int
	err      error
}

// NewOutbox returns an outbox for a connection. It calls onIdle, under the lock, whenever a write has
// left it empty or has failed.
func NewOutbox(to io.Writer, lock sync.Locker, onIdle func(error)) *Outbox {
	o := &Outbox{lock: lock, to: to, onIdle: onIdle}
	o.offerer, _ = to.(Offerer)
	o.polled, _ = to.(postponer)
	o.flushLater = func() {
		lock.Lock()
		defer lock.Unlock()
		o.offer()
	}
	return o
}

// Add appends a copy of data. It may wait there until the next flush.
func (o *Outbox) Add(data []byte) {
	if o.err == nil {
		o.unsent = append(o.unsent, data...)
	}
}

// Len returns how many bytes the connection has yet to take.
func (o *Outbox) Len() int { return len(o.unsent) + o.inFlight }

// Flush writes what the connection takes at once, and the rest in the background.
// It lets go of the lock meanwhile.
func (o *Outbox) Flush() {
	if o.offerer == nil {
		o.FlushSoon()
	} else if o.claimWrite() {
		o.offer()
	}
}

// claimWrite reports whether the caller must write: false if there is nothing to write, or another goroutine or the loop will.
func (o *Outbox) claimWrite() bool {
	if o.writing || len(o.unsent) == 0 {
		return false
	}
	o.writing = true
	return o.polled == nil || !o.polled.postpone(o.flushLater)
}

func (o *Outbox) offer() {
	batch := o.take()
	o.lock.Unlock()
	taken := o.offerer.Offer(batch)
	o.lock.Lock()
	if taken < len(batch) || len(o.unsent) > 0 {
		go o.writeAll(batch, taken)
		return
	}
	o.recycle(batch)
	o.writing = false
	o.onIdle(nil)
}

// FlushSoon writes in the background, after goroutines that are ready to run have added their part.
func (o *Outbox) FlushSoon() {
	if o.claimWrite() {
		go o.writeAll(nil, 0)
	}
}

func (o *Outbox) take() (batch []byte) {
	batch, o.unsent, o.spare = o.unsent, o.spare, nil
	o.inFlight = len(batch)
	return batch
}

func (o *Outbox) recycle(batch []byte) {
	o.inFlight = 0
	if batch != nil && cap(batch) <= maxKeptBuffer {
		o.spare = batch[:0]
	}
}

func (o *Outbox) writeAll(batch []byte, written int) {
	if batch == nil {
		runtime.Gosched()
	}
	for {
		var err error
		if written == 0 && len(batch) > 0 && o.offerer != nil {
			written = o.offerer.Offer(batch)
		}
		if written < len(batch) {
			_, err = o.to.Write(batch[written:])
		}
		o.lock.Lock()
		o.recycle(batch)
		if err != nil {
			o.err, o.unsent = err, nil
		}
		if len(o.unsent) == 0 {
			o.writing = false
			o.onIdle(err)
			o.lock.Unlock()
			return
		}
		batch, written = o.take(), 0
		o.lock.Unlock()
	}
}
