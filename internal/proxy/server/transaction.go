package server

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

var (
	multiFrame   = resp.AppendCommand(nil, "MULTI")
	execFrame    = resp.AppendCommand(nil, "EXEC")
	unwatchFrame = resp.AppendCommand(nil, "UNWATCH")
)

// A transaction is kept in the proxy until its EXEC, and then sent whole. So no connection to a
// node is ever left inside a MULTI, where it could be neither shared nor renamed.
type transaction struct {
	request routing.Request
	// keys include the watched ones.
	keys keySpread
	// split is set if the transaction may run slot by slot.
	split   *splitTransaction
	aborted bool
	call    call
	written [][]byte
	// edits are by the place of their command, and cursors in the order of theirs.
	edits   map[int]replyEdit
	cursors []*memberCursor
}

func (t *transaction) editReplies(reply resp.Value) []byte {
	replies := reply.Elements()
	if len(replies) != t.request.More-1 { // the transaction has not run
		return reply
	}
	for at, edit := range t.edits {
		replies[at] = edit(replies[at])
	}
	return resp.AppendValues(nil, replies...)
}

// A watchState is the state of a client's WATCH commands.
type watchState struct {
	// asked is set by a WATCH that was refused too: the client may have sent its transaction without waiting for the reply.
	asked, active bool
	// dirty is set if a change of the keys may have been missed. EXEC then fails.
	dirty bool
	// hashed is the state that gave keys their slot.
	hashed *control.State
	keys   keySpread
	pin    *routing.Pin
}

func (s *session) beginMulti() {
	if s.multi != nil {
		s.answer(resp.AppendError(nil, "ERR MULTI calls can not be nested"))
		return
	}
	s.hashBy(cmp.Or(s.watch.hashed, s.currentHashing()))
	s.multi = &transaction{request: routing.Request{Commands: bytes.Clone(multiFrame)}, keys: s.watch.keys, edits: map[int]replyEdit{}}
	if s.SplitTransactions && !s.watch.asked {
		s.multi.split = &splitTransaction{pushing: map[ring.Slot]bool{}}
	}
	s.answer(ok)
}

func (s *session) enqueue() {
	t := s.multi
	switch {
	case !s.spec.Keyed() && s.handler.traits&anyNode == 0:
		s.refuse(fmt.Sprintf("ERR the Foreshard proxy does not support '%s' inside MULTI", s.spec.Name))
	case len(t.request.Commands)+len(s.Frame) > s.MaxCommandBytes || t.request.More >= resp.MaxArgs/2:
		s.refuse(fmt.Sprintf("ERR a transaction may have %d bytes and %d commands at most", s.MaxCommandBytes, resp.MaxArgs/2))
	case s.locate():
		s.addKeys(&t.keys)
		if t.split != nil {
			s.addPieces(t.split)
		}
		if s.editReply != nil {
			t.edits[t.request.More] = s.editReply
		}
		if s.cursor != nil {
			s.cursor.offset, t.cursors = len(t.request.Commands), append(t.cursors, s.cursor)
		}
		t.request.Commands, t.request.More = append(t.request.Commands, s.Frame...), t.request.More+1
		t.request.Needs = append(t.request.Needs, s.request.Needs...)
		s.addAccesses(&t.call, t.call.elements)
		t.call.elements++
		for _, key := range s.appendWritten(nil) {
			t.written = append(t.written, bytes.Clone(key))
		}
		s.answer(queued)
	}
}

func (s *session) discard() {
	if s.multi == nil {
		s.refuse("ERR DISCARD without MULTI")
		return
	}
	s.multi = nil
	s.unwatchKeys()
}

func (s *session) exec() {
	t := s.multi
	if t == nil {
		s.refuse("ERR EXEC without MULTI")
		return
	}
	s.multi = nil
	defer s.endWatch()
	switch {
	case t.aborted:
		s.refuse("EXECABORT Transaction discarded because of previous errors.")
	case t.keys.crosses && t.split == nil:
		s.refuse(t.keys.refusal(s.space, !s.watch.asked))
	case s.watch.dirty:
		s.answer(s.null(nullArray))
	default:
		s.commit(t)
	}
}

func (s *session) commit(t *transaction) {
	if s.watch.active {
		// The watching connection must neither overtake the shared ones, nor be overtaken.
		s.awaitReplies()
		defer s.awaitReplies()
	}
	pending := s.sampleLatency(s.replies.reserve(len(t.request.Commands), s.firstInPipeline))
	pending.call = t.call
	if len(t.written) > 0 {
		pending.done = s.cache.Writing(s.id, t.written)
	}
	t.request.Commands, t.request.More = append(t.request.Commands, execFrame...), t.request.More+1
	if len(t.edits) > 0 {
		pending.edit = t.editReplies
	}
	if len(t.cursors) > 0 {
		t.request.Bind = func(runID string) []byte { return bindCursors(t.request.Commands, runID, t.cursors...) }
	}
	t.request.Slot, t.request.To = t.keys.slot, &execReceiver{to: pending, left: 1 + t.request.More}
	var err error
	switch {
	case t.keys.crosses:
		err = s.runSplit(t.split, pending)
	case s.watch.active:
		err = s.watch.pin.Send(&t.request)
	case t.keys.hasSlot:
		err = s.sender.Send(s.routingCtx, &t.request)
	default:
		err = s.sendToAny(t.request)
	}
	if errors.Is(err, routing.ErrUnpinned) {
		pending.complete(s.null(nullArray))
	} else if err != nil {
		pending.fail(err)
	}
}

// An execReceiver takes the replies from MULTI to EXEC, and passes on the last.
type execReceiver struct {
	to interface {
		store.Receiver
		fail(error)
	}
	left    int
	begun   bool
	failure error
}

func (o *execReceiver) Receive(reply []byte, err error) {
	first, refusal := !o.begun, resp.Value(reply).Err()
	o.begun, o.left = true, o.left-1
	switch {
	case refusal != nil && first:
		o.failure = unknownOutcomeError{fmt.Errorf("the node refuses MULTI, so each command stood alone: %w", refusal)}
	case refusal != nil && o.left > 0:
		// The client has been told that this command was queued.
		o.failure = cmp.Or[error](o.failure, resp.Error("EXECABORT Transaction discarded because of: "+refusal.Error()))
	}
	if o.left == 0 && o.failure != nil {
		o.to.fail(o.failure)
	} else if o.left == 0 {
		o.to.Receive(reply, err)
	}
}

func (s *session) watchKeys() {
	if s.multi != nil {
		s.answer(resp.AppendError(nil, "ERR WATCH inside MULTI is not allowed"))
		return
	}
	s.watch.asked = true
	if !s.locate() {
		return
	}
	if s.watch.hashed != nil && s.watch.hashed != s.client.Hashed { // the prefixes have changed since the last WATCH
		s.watch.dirty = true
		s.answer(ok)
		return
	}
	keys := s.watch.keys
	keys.watched = true
	s.addKeys(&keys)
	if keys.crosses {
		s.refuse(keys.refusal(s.space, false))
		return
	}
	s.awaitReplies()
	m := make(replyChan, 1)
	request := &routing.Request{Slot: s.slots[0], Commands: s.Frame, To: m}
	var err error
	if s.watch.pin == nil {
		s.watch.pin, err = s.sender.Pin(s.routingCtx, request)
	} else {
		err = s.watch.pin.Send(request)
	}
	_, err = s.await(m.orSendError(err))
	s.watch.active, s.watch.dirty = true, s.watch.dirty || err != nil
	if s.watch.pin != nil {
		s.watch.hashed, s.watch.keys = s.client.Hashed, keys
	}
	if errors.Is(err, routing.ErrUnpinned) {
		err = nil // the EXEC will fail, as after a change of an earlier key
	}
	s.answerOrFail(ok, err)
}

func (s *session) unwatchKeys() {
	s.endWatch()
	s.answer(ok)
}

func (s *session) endWatch() {
	if s.watch.pin != nil {
		s.watch.pin.Release(unwatchFrame)
	}
	s.watch = watchState{}
}
