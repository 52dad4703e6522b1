package proxy

import (
	"bytes"
	"io"
	"sync"
)

const (
	// maxInFlight commands of one client may be unanswered before the next is read.
	maxInFlight = 4096
	// maxUnread is how far a client may fall behind in reading before it is dropped.
	maxUnread  = 1 << 30
	keptBuffer = 64 << 10
)

// replies writes one client's answers in the order of its commands, whichever node is first.
// Handing it an answer never waits for the client, so a slow one holds up no other.
type replies struct {
	client io.WriteCloser

	mu         sync.Mutex
	work, room sync.Cond
	head, tail *turn
	inFlight   int
	ready      []byte // answers whose turn has come
	unread     int
	ended      bool // no more turns will be taken
	broken     bool
}

// A turn is the place of one answer.
type turn struct {
	replies *replies
	next    *turn
	answer  []byte // set if it came before its turn
}

func newReplies(client io.WriteCloser) *replies {
	r := &replies{client: client}
	r.work.L, r.room.L = &r.mu, &r.mu
	return r
}

// take puts t at the end of the line.
func (r *replies) take(t *turn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.inFlight >= maxInFlight {
		r.room.Wait()
	}
	if t.replies = r; r.head == nil {
		r.head = t
	} else {
		r.tail.next = t
	}
	r.tail = t
	r.inFlight++
}

// give fills the turn. It keeps no reference to answer.
func (t *turn) give(answer []byte) {
	r := t.replies
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unread += len(answer); r.unread > maxUnread || r.broken {
		r.breakOff()
		answer = []byte{}
	}
	if t != r.head {
		t.answer = bytes.Clone(answer)
		return
	}
	for t.answer = answer; r.head != nil && r.head.answer != nil; r.head = r.head.next {
		r.ready = append(r.ready, r.head.answer...)
		r.head.answer = nil
		r.inFlight--
	}
	r.work.Signal()
	r.room.Signal()
}

func (r *replies) breakOff() {
	if !r.broken {
		r.broken, r.ready = true, nil
		r.client.Close()
	}
}

// end makes write return once every turn has been filled and written.
func (r *replies) end() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ended = true
	r.work.Signal()
}

func (r *replies) write() {
	var batch []byte
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(r.ready) > 0 || r.head != nil || !r.ended {
		if len(r.ready) == 0 {
			r.work.Wait()
			continue
		}
		batch, r.ready = r.ready, batch[:0]
		r.mu.Unlock()
		_, err := r.client.Write(batch)
		r.mu.Lock()
		if r.unread -= len(batch); err != nil {
			r.breakOff()
		}
		if cap(batch) > keptBuffer {
			batch = nil
		}
	}
}

// settle returns when every turn taken so far has been filled.
func (r *replies) settle() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.inFlight > 0 {
		r.room.Wait()
	}
}
