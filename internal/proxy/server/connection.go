package server

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"strconv"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// The proxy answers the commands in this file itself. They must not reach a node, where all clients share one
// connection whose name is part of the fence.

const (
	// advertisedVersion is the oldest Redis that a node may be. Clients choose features by it.
	advertisedVersion = "7.0.0"
	maxNameBytes      = 1024
	// maxPreAuthBytes is the size of the largest command before a login.
	maxPreAuthBytes = 16 << 10

	noAuth    = "NOAUTH Authentication required."
	wrongPass = "WRONGPASS invalid username-password pair or user is disabled."
	badSyntax = "ERR syntax error"
)

func (s *session) setLoggedIn(in bool) {
	s.loggedIn, s.parser.MaxBytes = in, s.MaxCommandBytes
	if !in {
		s.parser.MaxBytes = maxPreAuthBytes
	}
}

// setProtocol must not be called with commands in flight: the other protocol uses other connections, so later
// commands could overtake them.
func (s *session) setProtocol(protocol store.Protocol) {
	s.hub.mu.Lock() // the hub reads the protocol for each message
	defer s.hub.mu.Unlock()
	s.protocol, s.sender = protocol, s.router.Sender(protocol)
	s.sender.Client = s.client
}

func (s *session) logIn(username, password []byte) (refusal string) {
	given, wanted := sha256.Sum256(password), sha256.Sum256([]byte(s.Password))
	if string(username) != s.Username || s.Password != "" && subtle.ConstantTimeCompare(given[:], wanted[:]) != 1 {
		return wrongPass
	}
	s.setLoggedIn(true)
	return ""
}

// okUnless answers with the refusal, if there is one.
func (s *session) okUnless(refusal string) {
	if refusal != "" {
		s.refuse(refusal)
	} else {
		s.answer(ok)
	}
}

func (s *session) auth() {
	switch {
	case len(s.Args) > 3:
		s.refuse(badSyntax)
	case len(s.Args) == 3:
		s.okUnless(s.logIn(s.Args[1], s.Args[2]))
	case s.Password == "":
		s.refuse("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	default:
		s.okUnless(s.logIn([]byte("default"), s.Args[1]))
	}
}

func (s *session) hello() {
	protocol, refusal := s.protocol, ""
	if len(s.Args) > 1 {
		protocol, refusal = s.helloOptions()
	}
	if !s.loggedIn {
		refusal = cmp.Or(refusal, "NOAUTH HELLO must be called with the client already authenticated, or with AUTH <username> <password>")
	}
	if refusal != "" {
		s.refuse(refusal)
		return
	}
	if protocol != s.protocol {
		s.awaitReplies()
		s.setProtocol(protocol)
		s.watch.dirty = s.watch.active
	}
	const fields = 7
	reply := appendBulks(s.appendMap(nil, fields), "server", "redis", "version", advertisedVersion, "proto")
	reply = resp.AppendInt(resp.AppendBulk(resp.AppendInt(reply, int64(protocol)), "id"), int64(s.id))
	s.answer(resp.AppendArray(appendBulks(reply, "mode", "standalone", "role", "master", "modules"), 0))
}

func (s *session) helloOptions() (protocol store.Protocol, refusal string) {
	switch version, err := strconv.Atoi(string(s.Args[1])); {
	case err != nil:
		return 0, "ERR Protocol version is not an integer or out of range"
	case version != 2 && version != 3:
		return 0, "NOPROTO unsupported protocol version"
	default:
		protocol = store.Protocol(version)
	}
	for options := s.Args[2:]; len(options) > 0 && refusal == ""; {
		switch {
		case len(options) >= 3 && command.Is(options[0], "auth"):
			refusal, options = s.logIn(options[1], options[2]), options[3:]
		case len(options) >= 2 && command.Is(options[0], "setname"):
			refusal, options = s.rename(options[1]), options[2:]
		default:
			refusal = "ERR Syntax error in HELLO option"
		}
	}
	return protocol, refusal
}

func appendBulks(dst []byte, texts ...string) []byte {
	for _, text := range texts {
		dst = resp.AppendBulk(dst, text)
	}
	return dst
}

func (s *session) rename(name []byte) (refusal string) {
	if len(name) > maxNameBytes || bytes.ContainsFunc(name, func(c rune) bool { return c < '!' || c > '~' }) {
		return fmt.Sprintf("ERR Client names cannot contain spaces, newlines or special characters, or be longer than %d bytes.", maxNameBytes)
	}
	s.clientList.rename(s, string(name))
	return ""
}

func (s *session) setName() { s.okUnless(s.rename(s.Args[2])) }

func (s *session) getName() {
	if s.name == "" {
		s.answer(s.null(nullString))
	} else {
		s.answer(resp.AppendBulk(nil, s.name))
	}
}

func (s *session) clientID() { s.answer(resp.AppendInt(nil, int64(s.id))) }

func (s *session) ping() {
	switch {
	case len(s.Args) > 2:
		s.refuse(s.wrongArity())
	case s.subscriberOnly():
		s.answer(resp.AppendCommand(nil, []byte("pong"), bytes.Join(s.Args[1:], nil)))
	case len(s.Args) == 2:
		s.echo()
	default:
		s.answer([]byte("+PONG\r\n"))
	}
}

func (s *session) echo() { s.answer(resp.AppendBulk(nil, s.Args[1])) }

func (s *session) selectDatabase() { s.okUnless(s.checkDatabase()) }

func (s *session) quit() {
	s.quitting = true
	s.answer(ok)
}

func (s *session) reset() {
	s.awaitReplies()
	s.endWatch()
	s.awaitNodes(s.hub.unsubscribe(s, s.topics.all()))
	s.setProtocol(store.RESP2)
	s.setLoggedIn(s.Password == "")
	s.multi = nil
	s.clientList.rename(s, "")
	s.answer([]byte("+RESET\r\n"))
}
