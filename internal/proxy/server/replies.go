package server

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/base/socket"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// With so many commands of a client unanswered, or so many bytes of them, the next one waits.
	maxInFlight      = 1024
	maxInFlightBytes = 8 << 20
	// maxUnreadMessages is the limit on unread bytes for a subscriber, as in Redis.
	maxUnreadMessages = 32 << 20

	// Commands that came together are answered together, unless that takes so long or is so much.
	linger     = 10 * time.Millisecond
	writeBytes = 32 << 10

	// A client keeps so many turns for reuse, with buffers up to this size.
	keptTurns, keptAnswer = 128, 512
)

// replies writes one client's answers in the order of its commands, whichever node is first.
// Handing it an answer never waits for the client, so a slow one holds up no other.
type replies struct {
	client    io.Closer
	maxUnread int
	metrics   *metrics
	// crowded is set while the next command must wait.
	crowded atomic.Bool

	mu                      sync.Mutex
	changed                 sync.Cond
	out                     *socket.Outbox
	head, tail, free        *turn
	inFlight, inFlightBytes int
	freeTurns               int
	early                   int // bytes of answers that came before their turn
	timer                   *time.Timer
	lingering, dropped      bool
}

// A turn is the place of one answer. It is used again once that has been given.
type turn struct {
	replies   *replies
	next      *turn
	bytes     int // of its command
	answer    []byte
	filled    bool
	last      bool // of its batch
	leads     bool // a pipeline
	stopwatch stopwatch

	// These are called, if set, before the client can see the answer.
	observer store.Receiver
	done     func()
}

func newReplies(client io.WriteCloser, maxUnread int, m *metrics) *replies {
	r := &replies{client: client, maxUnread: maxUnread, metrics: m}
	r.changed.L = &r.mu
	r.out = socket.NewOutbox(client, &r.mu, func(err error) {
		r.changed.Broadcast()
		if err != nil {
			r.dropLocked()
		}
	})
	return r
}

// take returns a turn at the end of the line, for a command of the given size.
func (r *replies) take(bytes int, leads bool) *turn {
	r.mu.Lock()
	defer r.mu.Unlock()
	t := r.takeLocked(bytes)
	t.leads = leads
	return t
}

func (r *replies) takeLocked(bytes int) *turn {
	t := r.free
	if t == nil {
		t = &turn{replies: r}
	} else {
		r.free, t.next = t.next, nil
		r.freeTurns--
	}
	if r.head == nil {
		r.head = t
	} else {
		r.tail.next = t
	}
	r.tail, t.bytes = t, bytes
	r.inFlight, r.inFlightBytes = r.inFlight+1, r.inFlightBytes+bytes
	if r.inFlight >= maxInFlight || r.inFlightBytes >= maxInFlightBytes {
		r.crowded.Store(true)
	}
	return t
}

// Receive makes a turn the receiver of a single command.
func (t *turn) Receive(reply []byte, err error) {
	if t.observer != nil {
		t.observer.Receive(reply, err)
	}
	if err != nil {
		reply = t.replies.metrics.failure(unanswered{err})
	}
	t.give(reply)
}

// give fills the turn. It keeps no reference to answer.
func (t *turn) give(answer []byte) {
	if t.done != nil {
		t.done()
	}
	if t.leads && answer[0] == '-' {
		answer = withoutRetry(answer)
	}
	r := t.replies
	r.mu.Lock()
	defer r.mu.Unlock()
	if due := r.fill(t, answer, r.maxUnread); due {
		r.out.Flush()
	} else if !r.lingering && r.out.Len() > 0 {
		r.startLingering()
	}
}

// push puts a published message at the end of the line.
func (r *replies) push(message []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fill(r.takeLocked(0), message, min(r.maxUnread, maxUnreadMessages))
	r.out.FlushSoon()
}

// fill reports whether a write is due.
func (r *replies) fill(t *turn, answer []byte, maxUnread int) (due bool) {
	if !r.dropped && r.early+r.out.Len() > maxUnread {
		r.metrics.dropped.Inc()
		r.dropLocked()
	}
	if r.dropped {
		answer = nil
	}
	if t != r.head {
		t.answer, t.filled, r.early = append(t.answer, answer...), true, r.early+len(answer)
		return false
	}
	r.out.Add(answer)
	for due = r.advance(); r.head != nil && r.head.filled; due = r.advance() || due {
		r.out.Add(r.head.answer)
	}
	if r.head == nil || r.inFlight <= maxInFlight/2 && r.crowded.Load() {
		r.changed.Broadcast()
	}
	return due || r.out.Len() >= writeBytes
}

// advance ends the first turn, and reports whether that ends a batch.
func (r *replies) advance() (last bool) {
	t := r.head
	t.stopwatch.stop()
	r.head, last = t.next, t.last
	r.inFlight, r.inFlightBytes, r.early = r.inFlight-1, r.inFlightBytes-t.bytes, r.early-len(t.answer)
	if r.freeTurns < keptTurns && cap(t.answer) <= keptAnswer {
		t.next, t.answer, t.filled, t.last, t.observer, t.done = r.free, t.answer[:0], false, false, nil, nil
		r.free, r.freeTurns = t, r.freeTurns+1
	}
	return last
}

func (r *replies) startLingering() {
	r.lingering = true
	if r.timer != nil {
		r.timer.Reset(linger)
		return
	}
	r.timer = time.AfterFunc(linger, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.lingering = false
		r.out.Flush()
	})
}

// endBatch has the answers to the turns taken so far written as soon as they are all there.
func (r *replies) endBatch() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.head == nil {
		r.out.Flush()
	} else {
		r.tail.last = true
	}
}

// awaitRoom returns when the next command may run, and false if the client has been dropped.
func (r *replies) awaitRoom() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.inFlight > maxInFlight/2 || r.inFlightBytes > maxInFlightBytes/2 {
		r.changed.Wait()
	}
	r.crowded.Store(r.dropped)
	return !r.dropped
}

// settle returns when every turn has been filled.
func (r *replies) settle() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.head != nil {
		r.changed.Wait()
	}
}

// close closes the connection once every turn has been filled and written.
func (r *replies) close() {
	r.settle()
	r.mu.Lock()
	for r.out.Flush(); r.out.Len() > 0 && !r.dropped; {
		r.changed.Wait()
	}
	r.mu.Unlock()
	r.client.Close()
}

// drop closes the connection, whatever is unwritten.
func (r *replies) drop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dropLocked()
}

func (r *replies) dropLocked() {
	if !r.dropped {
		r.dropped = true
		r.crowded.Store(true)
		r.changed.Broadcast()
		go r.client.Close() // closing TLS writes, and so can wait
	}
}
