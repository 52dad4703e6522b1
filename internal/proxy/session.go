package proxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"time"

	"github.com/foreshard/foreshard/internal/resp"
	"github.com/foreshard/foreshard/internal/store"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A session is one client's connection.
type session struct {
	*Proxy
	conn     net.Conn
	replies  *replies
	id       uint64
	space    ring.Space
	protocol store.Protocol
	name     string
	// inMulti is set from a refused MULTI to its EXEC, so that none of the transaction runs.
	inMulti  bool
	quitting bool

	keys     [][]byte
	accesses []events.Event
}

func newSession(p *Proxy, conn net.Conn) *session {
	return &session{
		Proxy: p, conn: conn, replies: newReplies(conn), id: 1 + rand.Uint64N(math.MaxInt64),
		space: p.Control.State().Space(), protocol: store.RESP2,
	}
}

func (s *session) serve() {
	defer context.AfterFunc(s.open, func() { _ = s.conn.SetReadDeadline(time.Now()) })()
	defer context.AfterFunc(s.routing, func() { s.conn.Close() })()
	go func() {
		defer s.replies.end()
		s.read()
	}()
	s.replies.write()
}

func (s *session) read() {
	in := resp.NewReader(s.conn)
	for !s.quitting {
		args, frame, err := in.Command()
		if err != nil {
			if errors.As(err, new(resp.ProtocolError)) {
				s.refuse("ERR %v", err)
			}
			return
		}
		s.metrics.commands.Inc()
		s.handle(args, frame)
	}
}

func (s *session) handle(args [][]byte, frame []byte) {
	var buffer [32]byte
	name := upper(buffer[:0], args[0])
	if s.inMulti {
		s.inMulti = string(name) != "EXEC" && string(name) != "DISCARD"
		s.refuse("EXECABORT Transaction discarded: %s", noTransactions)
		return
	}
	if c, ok := keyed[string(name)]; ok {
		s.route(c, args, frame)
	} else if answer, ok := unkeyed[string(name)]; ok {
		answer(s, args, frame)
	} else {
		s.unsupported(args[0])
	}
}

// upper appends word in upper case, or nothing if it is too long to be a command's name.
func upper(dst, word []byte) []byte {
	if len(word) > cap(dst) {
		return dst
	}
	for _, c := range word {
		if 'a' <= c && c <= 'z' {
			c -= 'a' - 'A'
		}
		dst = append(dst, c)
	}
	return dst
}

func (s *session) route(c command, args [][]byte, frame []byte) {
	var refusal string
	if s.keys, refusal = c.keys(s.keys[:0], args); refusal != "" || len(s.keys) == 0 {
		s.refuseKeys(args[0], refusal)
		return
	}
	slot, scattered := s.space.Slot(s.keys[0]), false
	for i, key := range s.keys {
		if bytes.HasPrefix(key, []byte(store.OwnPrefix)) {
			s.refuse("ERR keys that begin with %s are Foreshard's own", store.OwnPrefix)
			return
		}
		scattered = scattered || i > 0 && s.space.Slot(key) != slot
	}
	if scattered && c.join == nil {
		s.refuse("CROSSSLOT Keys in request don't hash to the same slot")
		return
	}
	s.record(c.op, len(frame))
	if scattered {
		s.fanOut(c, args)
		return
	}
	to := &call{metrics: &s.metrics}
	s.replies.take(&to.turn)
	if err := s.router.Send(s.routing, slot, s.protocol, frame, to); err != nil {
		to.give(s.metrics.notSent(err))
	}
}

func (s *session) record(op events.Op, commandBytes int) {
	access := events.Event{Time: s.Now(), Client: s.id, Op: op}
	if op == events.Write {
		access.Size = uint32(commandBytes / len(s.keys))
	}
	s.accesses = s.accesses[:0]
	for _, key := range s.keys {
		// A key too long for an event still counts toward its slot.
		if access.Key, access.HasSlot = key, len(key) > events.MaxKeyBytes; access.HasSlot {
			access.Key, access.Slot = nil, uint32(s.space.Slot(key))
		}
		s.accesses = append(s.accesses, access)
	}
	if len(s.accesses) == 1 {
		s.Events.Record(s.accesses[0])
	} else {
		s.Events.RecordRequest(s.accesses)
	}
}

// A call is a command that one node answers.
type call struct {
	turn
	metrics *metrics
}

func (c *call) Receive(reply []byte, err error) {
	if err != nil {
		reply = c.metrics.notAnswered(err)
	}
	c.give(reply)
}

// notSent returns the error for a command that did not run. Clients may retry a TRYAGAIN by themselves.
func (m *metrics) notSent(cause error) []byte {
	m.unsent.Inc()
	return resp.AppendError(nil, "TRYAGAIN the command did not run: "+cause.Error())
}

// notAnswered returns the error for a command that must not be retried blindly.
func (m *metrics) notAnswered(cause error) []byte {
	m.unknown.Inc()
	return resp.AppendError(nil, "ERR the command may or may not have run: "+cause.Error())
}

// answer replies to a command that goes to no node.
func (s *session) answer(reply []byte) {
	t := &turn{}
	s.replies.take(t)
	t.give(reply)
}

func (s *session) refuse(format string, args ...any) {
	s.answer(resp.AppendError(nil, fmt.Sprintf(format, args...)))
}

func (s *session) refuseKeys(name []byte, refusal string) {
	if refusal == "" {
		s.refuse("ERR wrong number of arguments for '%s' command", bytes.ToLower(name))
	} else {
		s.refuse("ERR %s", refusal)
	}
}

// unsupported words its error as Redis does an unknown command's, which clients know to get by without.
func (s *session) unsupported(words ...[]byte) {
	s.refuse("ERR unknown command '%.128s': the Foreshard proxy does not support it", bytes.Join(words, []byte(" ")))
}
