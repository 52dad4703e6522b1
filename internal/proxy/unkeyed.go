package proxy

import (
	"fmt"

	"github.com/foreshard/foreshard/internal/resp"
	"github.com/foreshard/foreshard/internal/store"
)

const (
	// spokenVersion is the Redis whose commands the proxy answers to. Clients choose features by it.
	spokenVersion  = "7.0.0"
	noTransactions = "MULTI is not supported by the Foreshard proxy; a script is atomic within one slot"
	noPasswords    = "ERR AUTH is not supported: the Foreshard proxy has no password"
	maxNameBytes   = 1024
)

var ok = []byte("+OK\r\n")

// unkeyed are the commands that name no key. None of those about a connection reaches a node,
// where all clients share one, and its name is part of the fence.
var unkeyed = map[string]func(s *session, args [][]byte, frame []byte){
	"PING": (*session).ping, "ECHO": (*session).echo, "HELLO": (*session).hello, "CLIENT": (*session).client,
	"SELECT": (*session).selectDatabase, "INFO": (*session).info, "COMMAND": (*session).askAnyNode,
	"SCRIPT": (*session).script,
	"AUTH":   func(s *session, _ [][]byte, _ []byte) { s.refuse(noPasswords) },
	"QUIT": func(s *session, _ [][]byte, _ []byte) {
		s.quitting = true
		s.answer(ok)
	},
	"MULTI": func(s *session, _ [][]byte, _ []byte) {
		s.inMulti = true
		s.refuse("ERR %s", noTransactions)
	},
}

func (s *session) ping(args [][]byte, frame []byte) {
	if len(args) > 1 {
		s.echo(args, frame)
		return
	}
	s.answer([]byte("+PONG\r\n"))
}

func (s *session) echo(args [][]byte, _ []byte) {
	if len(args) != 2 {
		s.refuseKeys(args[0], "")
		return
	}
	s.answer(resp.AppendBulk(nil, args[1]))
}

func (s *session) hello(args [][]byte, _ []byte) {
	protocol, name := s.protocol, s.name
	if len(args) > 1 {
		if protocol = map[string]store.Protocol{"2": store.RESP2, "3": store.RESP3}[string(args[1])]; protocol == 0 {
			s.refuse("NOPROTO unsupported protocol version")
			return
		}
		switch options := args[2:]; {
		case len(options) == 2 && is(options[0], "SETNAME") && len(options[1]) <= maxNameBytes:
			name = string(options[1])
		case len(options) > 0 && is(options[0], "AUTH"):
			s.refuse(noPasswords)
			return
		case len(options) > 0:
			s.refuse("ERR Syntax error in HELLO option")
			return
		}
	}
	if protocol != s.protocol {
		s.replies.settle() // the other protocol has other connections, which could overtake
	}
	s.protocol, s.name = protocol, name

	const fields = 7
	reply := resp.AppendArray(nil, 2*fields)
	if protocol == store.RESP3 {
		reply = resp.AppendMap(nil, fields)
	}
	for _, text := range []string{"server", "redis", "version", spokenVersion, "mode", "standalone", "role", "master"} {
		reply = resp.AppendBulk(reply, text)
	}
	reply = resp.AppendInt(resp.AppendBulk(reply, "proto"), int64(protocol))
	reply = resp.AppendInt(resp.AppendBulk(reply, "id"), int64(s.id))
	s.answer(resp.AppendArray(resp.AppendBulk(reply, "modules"), 0))
}

func (s *session) client(args [][]byte, _ []byte) {
	switch {
	case len(args) == 3 && is(args[1], "SETNAME") && len(args[2]) <= maxNameBytes:
		s.name = string(args[2])
		s.answer(ok)
	case len(args) == 2 && is(args[1], "GETNAME"):
		s.answer(resp.AppendBulk(nil, s.name))
	case len(args) == 2 && is(args[1], "ID"):
		s.answer(resp.AppendInt(nil, int64(s.id)))
	case len(args) == 4 && is(args[1], "SETINFO"):
		s.answer(ok)
	default:
		s.unsupported(args[:min(len(args), 2)]...)
	}
}

func (s *session) selectDatabase(args [][]byte, _ []byte) {
	if len(args) == 2 && string(args[1]) == "0" {
		s.answer(ok)
		return
	}
	s.refuse("ERR DB index is out of range: Foreshard supports database 0 only")
}

func (s *session) info([][]byte, []byte) {
	state := s.Control.State()
	s.answer(resp.AppendBulk(nil, fmt.Sprintf(
		"# Server\r\nredis_version:%s\r\nredis_mode:standalone\r\n\r\n# Persistence\r\nloading:0\r\n\r\n"+
			"# Replication\r\nrole:master\r\n\r\n# Foreshard\r\nforeshard_epoch:%d\r\nforeshard_nodes:%d\r\n",
		spokenVersion, state.Epoch, len(state.Nodes))))
}

func (s *session) askAnyNode(_ [][]byte, frame []byte) {
	to := &call{metrics: &s.metrics}
	s.replies.take(&to.turn)
	var err error
	for _, node := range s.Control.State().Nodes {
		if err = s.router.SendTo(s.routing, node.Name, s.protocol, frame, to); err == nil {
			return
		}
	}
	to.give(s.metrics.notSent(err))
}

func (s *session) script(args [][]byte, frame []byte) {
	switch {
	case len(args) > 1 && (is(args[1], "LOAD") || is(args[1], "FLUSH")):
		s.broadcast(frame, joinAlike)
	case len(args) > 1 && is(args[1], "EXISTS"):
		s.broadcast(frame, joinAll)
	default:
		s.unsupported(args[:min(len(args), 2)]...)
	}
}
