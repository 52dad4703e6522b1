package server

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

var (
	ok     = []byte("+OK\r\n")
	queued = []byte("+QUEUED\r\n")
)

// maxInlinePrepareBytes is the largest command that is prepared on the socket loop, where other clients wait for it.
const maxInlinePrepareBytes = 64 << 10

func (s *session) handle() {
	s.spec = command.Lookup(s.Args)
	switch {
	case s.spec != nil:
		s.dispatch(handlers[s.spec])
	case command.Is(s.Args[0], "post") || command.Is(s.Args[0], "host:"):
		s.quitting = true // a web page has made a browser connect, and the request's body would be taken for commands
	case !s.loggedIn:
		s.refuse(noAuth)
	default:
		s.runBlocking((*session).handleUnknown)
	}
}

func (s *session) dispatch(special *handler) {
	s.handler = special
	if s.handler == nil && s.spec.Keyed() {
		s.handler = &defaultHandler
	}
	switch h := s.handler; {
	case !s.spec.Takes(len(s.Args)):
		s.refuse(s.wrongArity())
	case !s.loggedIn && !h.has(beforeLogin):
		s.refuse(noAuth)
	case h == nil:
		s.refuse(s.unsupported())
	case h.traits&admin != 0 && !s.AllowAdmin:
		s.refuse(s.adminOnly())
	case s.subscriberOnly() && h.traits&whileSubscribed == 0:
		s.refuse(fmt.Sprintf("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context", s.spec.Name))
	case h.traits&waits != 0, h.prepare != nil && len(s.Frame) > maxInlinePrepareBytes, h.mustAsk != nil && h.mustAsk(s):
		s.runBlocking((*session).execute)
	default:
		s.execute()
	}
}

func (s *session) execute() {
	switch h := s.handler; {
	case s.multi != nil && h.traits&neverQueued == 0:
		s.enqueue()
	case h.run != nil:
		h.run(s)
	default:
		s.route()
	}
}

// handleUnknown asks a node about a command that the table lacks, such as a module's.
func (s *session) handleUnknown() {
	const longestName = 128
	name := string(bytes.ToLower(s.Args[0][:min(len(s.Args[0]), longestName)]))
	spec, known := s.learnedSpecs.Load(name)
	if !known {
		reply, _ := s.askAny(resp.AppendCommand(nil, "COMMAND", "INFO", name))
		// COMMAND INFO also describes "object|encoding", which is not a command's name, and stops reading a name at a zero byte.
		if infos := reply.Elements(); len(infos) == 1 && !strings.ContainsAny(name, "|\x00") {
			if parsed := command.Parse(infos[0]); parsed != nil {
				spec, known = parsed, true
				s.learnedSpecs.Store(name, spec)
			}
		}
	}
	if !known || !command.Is(s.Args[0], name) {
		s.refuse(fmt.Sprintf("ERR unknown command '%.128s'", s.Args[0]))
		return
	}
	s.spec = spec.(*command.Spec).Narrow(s.Args)
	// A renamed command, such as WATCH, would bypass the handler that it has under its own name.
	hasHandler := handlers[command.Lookup([][]byte{[]byte(s.spec.Name)})] != nil
	switch special := moduleHandlers[s.spec.Name]; {
	case special == nil && s.spec.Flags&command.NodeWide != 0:
		s.refuse(oneNodeOnly(s.spec.Name))
	case hasHandler || s.spec.Flags&(command.Blocks|command.Admin|command.Incomplete) != 0:
		s.refuse(s.unsupported())
	default:
		s.dispatch(special)
	}
}

// answer gives a reply that needs no node.
func (s *session) answer(reply []byte) { s.replies.reserve(0, s.firstInPipeline).complete(reply) }

// answerOrFail answers with the reply, or with the error if there is one.
func (s *session) answerOrFail(reply []byte, err error) {
	if err != nil {
		reply = s.metrics.failure(err)
	}
	s.answer(reply)
}

// refuse answers with an error. As in Redis, that makes an open transaction's EXEC fail.
func (s *session) refuse(text string) {
	if s.multi != nil {
		s.multi.aborted = true
	}
	s.answer(resp.AppendError(nil, text))
}

func (s *session) wrongArity() string {
	return fmt.Sprintf("ERR wrong number of arguments for '%s' command", s.spec.Name)
}

// unsupported uses Redis's wording for an unknown command, which client libraries recognize and tolerate.
func (s *session) unsupported() string {
	const why = "the Foreshard proxy does not support it"
	if s.spec.HasSubcommands() && len(s.Args) > 1 || strings.Contains(s.spec.Name, "|") {
		return fmt.Sprintf("ERR unknown subcommand '%.128s' of %.128s: %s", s.Args[1], s.Args[0], why)
	}
	return fmt.Sprintf("ERR unknown command '%.128s': %s", s.Args[0], why)
}

func (s *session) adminOnly() string {
	return fmt.Sprintf("NOPERM '%s' is for operators: the Foreshard proxy runs it only with --proxy-admin", s.spec.Name)
}

// null returns the RESP3 null, or inRESP2 if the client uses RESP2, where strings and arrays have different nulls.
func (s *session) null(inRESP2 string) []byte {
	if s.protocol == store.RESP3 {
		return []byte("_\r\n")
	}
	return []byte(inRESP2)
}

const nullString, nullArray = "$-1\r\n", "*-1\r\n"

// verbatim returns text as a verbatim string in RESP3, and as a bulk string in RESP2.
func (s *session) verbatim(verbatim string) []byte {
	if s.protocol == store.RESP3 {
		return append([]byte{'='}, resp.AppendBulk(nil, "txt:"+verbatim)[1:]...)
	}
	return resp.AppendBulk(nil, verbatim)
}

func (s *session) appendMap(dst []byte, pairs int) []byte {
	if s.protocol == store.RESP3 {
		return resp.AppendMap(dst, pairs)
	}
	return resp.AppendArray(dst, 2*pairs)
}
