package server

import (
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A NearCache answers reads from memory. Its methods never wait, and keep no reference to their arguments.
type NearCache interface {
	// Read is asked about each read of one key, outside transactions and scripts. If it has no
	// reply the command is sent, and fill, if set, gets the node's answer, unless it is not sent.
	Read(client uint64, protocol store.Protocol, slot ring.Slot, args [][]byte) (reply []byte, fill store.Receiver)
	// Writing is told of a command that may change the keys, or with no keys any key, before it is
	// sent. Done is called once, before the client can see the answer or the failure.
	Writing(client uint64, keys [][]byte) (done func())
}

func (s *session) answerFromCache() (answered bool) {
	// A handler that prepares its command does so because that reads more than its key.
	if len(s.keys) != 1 || s.spec.Flags&(command.Writes|command.Blocks) != 0 || s.handler.prepare != nil || s.watch.begun {
		return false
	}
	var reply []byte
	reply, s.observer = s.cache.Read(s.id, s.protocol, s.slots[0], s.Args)
	if reply == nil {
		return false
	}
	accesses := s.appendAccesses(s.accesses[:0])
	accesses[0].Op = events.Cached
	s.record(accesses)
	s.answer(reply)
	return true
}

// announceWrites tells the cache of the command at hand. It returns nil if there is nothing to tell.
func (s *session) announceWrites() (done func()) {
	if keys := s.appendWritten(nil); len(keys) > 0 {
		return s.cache.Writing(s.id, keys)
	}
	return nil
}

// appendWritten appends the keys that the command may change, if there is a cache to care.
func (s *session) appendWritten(keys [][]byte) [][]byte {
	for _, key := range s.keys {
		if s.cache != nil && key.Op != command.Read {
			keys = append(keys, s.Args[key.At])
		}
	}
	return keys
}
