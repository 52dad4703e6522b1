package server

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	ownNames     = "ERR names that begin with " + store.OwnPrefix + " are Foreshard's own"
	notRun       = "TRYAGAIN the command did not run: "
	onlyDatabase = "ERR DB index is out of range: Foreshard supports database 0 only"
)

func isOwn(name []byte) bool { return bytes.HasPrefix(name, []byte(store.OwnPrefix)) }

// currentHashing returns a state with the hashing that the fleet has now.
func (p *Proxy) currentHashing() *control.State {
	known := p.hashed.Load()
	state := p.Control.State()
	if state.Space() == known.Space() && state.RoutesAlike(known) {
		return known
	}
	p.hashed.Store(state)
	return state
}

// hashBy has keys get their slots as in a state. The sender refuses those slots once they may be on other nodes than their keys.
func (s *session) hashBy(state *control.State) {
	if s.client.Hashed != state {
		s.client.Hashed, s.space = state, state.Space()
	}
}

// findSlots gives the command's keys their slots.
func (s *session) findSlots() (refusal string) {
	if s.multi == nil {
		s.hashBy(s.currentHashing())
	}
	s.slots, s.multiSlot = s.slots[:0], false
	for _, key := range s.keys {
		if isOwn(s.Args[key.At]) {
			refusal = ownNames
		}
		slot := s.space.Slot(s.Args[key.At])
		s.slots = append(s.slots, slot)
		s.multiSlot = s.multiSlot || slot != s.slots[0]
	}
	return refusal
}

// locate finds the command's keys and their slots, or refuses it and reports false.
func (s *session) locate() bool {
	s.keys = s.spec.AppendKeys(s.keys[:0], s.Args)
	s.request.Needs, s.request.Bind, s.observer, s.editReply, s.cursor, s.size = nil, nil, nil, nil, nil, len(s.Frame)
	refusal := s.findSlots()
	if refusal == "" && s.handler.prepare != nil {
		refusal = s.handler.prepare(s)
	}
	switch {
	case refusal != "":
	case len(s.keys) == 0 && s.handler.traits&anyNode == 0:
		refusal = s.noKeys()
	case s.multiSlot && !s.maySpanSlots(s.SplitTransactions):
		refusal = s.crossSlotRefusal()
	default:
		return true
	}
	s.refuse(refusal)
	return false
}

func (s *session) noKeys() string {
	return fmt.Sprintf("ERR syntax error: '%s' must name a key, and as many keys as it says", s.spec.Name)
}

// route sends the current command to the owner of its keys.
func (s *session) route() {
	switch {
	case !s.locate():
	case len(s.keys) == 0:
		s.runBlocking((*session).sendAnywhere)
	case s.multiSlot:
		s.runBlocking((*session).fanOut)
	case s.cache == nil || !s.answerFromCache():
		s.sendTo(s.slots[0], s.reserveReply(), (*session).sendToOwner)
	}
}

// sendTo queues the command for the slot's owner. If that would block, it runs otherwise.
func (s *session) sendTo(slot ring.Slot, t *pendingReply, otherwise func(*session)) {
	s.request.Slot, s.request.Commands, s.request.To = slot, s.Frame, t
	if !s.sender.Try(&s.request) {
		s.runBlocking(otherwise)
	}
}

func (s *session) reserveReply() *pendingReply {
	t := s.sampleLatency(s.replies.reserve(len(s.Frame), s.firstInPipeline))
	t.observer, t.edit = s.observer, s.editReply
	s.addAccesses(&t.call, 0)
	if s.cache != nil {
		t.done = s.announceWrites()
	}
	return t
}

func (s *session) sendToOwner() {
	s.request.Commands = s.Frame
	if err := s.sender.Send(s.routingCtx, &s.request); err != nil {
		s.request.To.(*pendingReply).complete(s.metrics.failure(err))
	}
}

func (s *session) sendAnywhere() {
	t := s.reserveReply()
	if err := s.sendToAny(routing.Request{Commands: s.Frame, Needs: s.request.Needs, To: t}); err != nil {
		t.complete(s.metrics.failure(err))
	}
}

func (s *session) checkPairs() (refusal string) {
	if len(s.Args)%2 == 0 {
		return s.wrongArity()
	}
	return ""
}

// checkSortPatterns lets a SORT read further keys only if a hash tag keeps them in its slot.
func (s *session) checkSortPatterns() (refusal string) {
	for _, at := range command.AppendSortPatterns(nil, s.Args) {
		fixed, _, varies := bytes.Cut(s.Args[at], []byte("*"))
		if varies && (!s.space.SharesSlot(fixed) || s.space.Slot(fixed) != s.slots[0] || isOwn(fixed)) {
			return fmt.Sprintf("%s: %s and %s. A pattern after BY or GET needs the key's hash tag or colocated prefix before its *",
				crossSlot, showKey(s.Args[1]), showKey(s.Args[at]))
		}
	}
	return ""
}

// checkDatabase refuses a SELECT, MOVE or COPY that names a database other than 0.
func (s *session) checkDatabase() (refusal string) {
	for at := 1; at < len(s.Args); at++ {
		names := at == len(s.Args)-1
		if s.spec.Name == "copy" {
			names = at > 3 && command.IsOption(s.Args[at-1], "db")
		}
		if names && string(s.Args[at]) != "0" {
			return onlyDatabase
		}
		if number := s.Control.State().Database; names && number != 0 { // clients know the fleet's database as 0
			s.Command = resp.NewCommand(slices.Concat(s.Args[:at], [][]byte{strconv.AppendInt(nil, int64(number), 10)}, s.Args[at+1:])...)
		}
	}
	return ""
}
