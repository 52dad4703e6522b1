package server

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/base/socket"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// A client's next command waits while this many of its commands, or bytes of them, are unanswered.
	maxInFlight      = 1024
	maxInFlightBytes = 8 << 20
	// maxUnreadMessages is the limit on unread bytes for a subscriber, as in Redis.
	maxUnreadMessages = 32 << 20

	// Replies to a pipeline are written together, unless they have waited for linger or reach writeBytes.
	linger     = 10 * time.Millisecond
	writeBytes = 32 << 10

	// Each client keeps this many pendingReplies for reuse, with buffers up to this size.
	maxFreeReplies, maxFreeReplyBytes = 128, 512
)

// A replyQueue writes one client's replies in the order of its commands, whichever node answers first. Completing
// a reply never waits for the client, so a slow client delays no other.
type replyQueue struct {
	client    io.Closer
	maxUnread int
	metrics   *metrics
	// full is set while the next command must wait.
	full atomic.Bool

	mu                      sync.Mutex
	changed                 sync.Cond
	out                     *socket.Outbox
	head, tail, free        *pendingReply
	inFlight, inFlightBytes int
	freeCount               int
	outOfOrderBytes         int // of replies that wait for an earlier one
	timer                   *time.Timer
	lingering, dropped      bool
	recorder                callRecorder
}

// A pendingReply is one reply's position in the queue. It is reused after it has been completed.
type pendingReply struct {
	queue           *replyQueue
	next            *pendingReply
	bytes           int // of its command
	answer          []byte
	filled          bool
	endsBatch       bool
	firstInPipeline bool
	stopwatch       stopwatch
	call            call

	// These are called, if set, before the client can see the answer.
	observer store.Receiver
	edit     replyEdit
	done     func()
}

// A replyEdit returns what the client gets in place of a node's reply, which it must not change.
type replyEdit func(reply resp.Value) []byte

func newReplies(client io.WriteCloser, maxUnread int, m *metrics) *replyQueue {
	r := &replyQueue{client: client, maxUnread: maxUnread, metrics: m}
	r.changed.L = &r.mu
	r.out = socket.NewOutbox(client, &r.mu, func(err error) {
		r.changed.Broadcast()
		if err != nil {
			r.dropLocked()
		}
	})
	return r
}

// reserve appends a pendingReply to the queue, for a command of the given size.
func (r *replyQueue) reserve(bytes int, firstInPipeline bool) *pendingReply {
	r.mu.Lock()
	defer r.mu.Unlock()
	t := r.reserveLocked(bytes)
	t.firstInPipeline = firstInPipeline
	return t
}

func (r *replyQueue) reserveLocked(bytes int) *pendingReply {
	t := r.free
	if t == nil {
		t = &pendingReply{queue: r}
	} else {
		r.free, t.next = t.next, nil
		r.freeCount--
	}
	if r.head == nil {
		r.head = t
	} else {
		r.tail.next = t
	}
	r.tail, t.bytes = t, bytes
	r.inFlight, r.inFlightBytes = r.inFlight+1, r.inFlightBytes+bytes
	if r.inFlight >= maxInFlight || r.inFlightBytes >= maxInFlightBytes {
		r.full.Store(true)
	}
	return t
}

// Receive completes the reply with a node's answer to a single command.
func (t *pendingReply) Receive(reply []byte, err error) {
	if t.observer != nil {
		t.observer.Receive(reply, err)
	}
	if err != nil {
		reply = t.queue.metrics.failure(unknownOutcomeError{err})
	} else if t.edit != nil {
		reply = t.edit(reply)
	}
	t.complete(reply)
}

func (t *pendingReply) fail(err error) { t.complete(t.queue.metrics.failure(err)) }

// complete sets the reply. It keeps no reference to answer.
func (t *pendingReply) complete(answer []byte) {
	if t.done != nil {
		t.done()
	}
	if t.firstInPipeline && answer[0] == '-' {
		answer = withoutRetry(answer)
	}
	if len(t.call.accesses) > 0 {
		t.call.divideReply(answer)
	}
	r := t.queue
	r.mu.Lock()
	defer r.mu.Unlock()
	if due := r.fill(t, answer, r.maxUnread); due {
		r.flush()
	} else if !r.lingering && r.out.Len() > 0 {
		r.startLingering()
	}
}

// push appends a published message to the queue.
func (r *replyQueue) push(message []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fill(r.reserveLocked(0), message, min(r.maxUnread, maxUnreadMessages))
	r.out.FlushSoon()
}

// fill stores the reply, moves all replies that are now in order to the outbox, and reports whether to flush it.
func (r *replyQueue) fill(t *pendingReply, answer []byte, maxUnread int) (due bool) {
	if !r.dropped && r.outOfOrderBytes+r.out.Len() > maxUnread {
		r.metrics.dropped.Inc()
		r.dropLocked()
	}
	if r.dropped {
		answer = nil
	}
	if t != r.head {
		t.answer, t.filled, r.outOfOrderBytes = append(t.answer, answer...), true, r.outOfOrderBytes+len(answer)
		return false
	}
	r.out.Add(answer)
	for due = r.advance(); r.head != nil && r.head.filled; due = r.advance() || due {
		r.out.Add(r.head.answer)
	}
	if r.head == nil || r.inFlight <= maxInFlight/2 && r.full.Load() {
		r.changed.Broadcast()
	}
	return due || r.out.Len() >= writeBytes
}

// advance removes the head of the queue, and reports whether it ended a batch.
func (r *replyQueue) advance() (last bool) {
	t := r.head
	t.stopwatch.stop()
	if len(t.call.accesses) > 0 {
		r.recorder.record(&t.call)
	} else {
		t.call.elements = 0
	}
	r.head, last = t.next, t.endsBatch
	r.inFlight, r.inFlightBytes, r.outOfOrderBytes = r.inFlight-1, r.inFlightBytes-t.bytes, r.outOfOrderBytes-len(t.answer)
	if r.freeCount < maxFreeReplies && cap(t.answer) <= maxFreeReplyBytes {
		t.next, t.answer, t.filled, t.endsBatch, t.observer, t.edit, t.done = r.free, t.answer[:0], false, false, nil, nil, nil
		r.free, r.freeCount = t, r.freeCount+1
	}
	return last
}

// flush writes the replies. The calls that are answered next get a new time.
func (r *replyQueue) flush() {
	r.recorder.now = time.Time{}
	r.out.Flush()
}

func (r *replyQueue) startLingering() {
	r.lingering = true
	if r.timer != nil {
		r.timer.Reset(linger)
		return
	}
	r.timer = time.AfterFunc(linger, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.lingering = false
		r.flush()
	})
}

// endBatch flushes the replies reserved so far as soon as all are complete.
func (r *replyQueue) endBatch() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.head == nil {
		r.flush()
	} else {
		r.tail.endsBatch = true
	}
}

// awaitRoom returns when the next command may run, and false if the client has been dropped.
func (r *replyQueue) awaitRoom() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.inFlight > maxInFlight/2 || r.inFlightBytes > maxInFlightBytes/2 {
		r.changed.Wait()
	}
	r.full.Store(r.dropped)
	return !r.dropped
}

// awaitEmpty returns when every reserved reply is complete.
func (r *replyQueue) awaitEmpty() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.head != nil {
		r.changed.Wait()
	}
}

// close closes the connection once every reply is complete and written.
func (r *replyQueue) close() {
	r.awaitEmpty()
	r.mu.Lock()
	for r.out.Flush(); r.out.Len() > 0 && !r.dropped; {
		r.changed.Wait()
	}
	r.mu.Unlock()
	r.client.Close()
}

// drop closes the connection and discards unwritten replies.
func (r *replyQueue) drop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dropLocked()
}

func (r *replyQueue) dropLocked() {
	if !r.dropped {
		r.dropped = true
		r.full.Store(true)
		r.changed.Broadcast()
		go r.client.Close() // closing TLS writes, and so can wait
	}
}
