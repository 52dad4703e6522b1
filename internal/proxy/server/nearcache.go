package server

import (
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A NearCache answers reads from memory. Its methods never wait, and keep no reference to their arguments.
type NearCache interface {
	// Read is called for each single-key read outside transactions and scripts. If reply is nil, the command goes to
	// the node and fill, if set, gets its answer. fill is not called if the command cannot be sent.
	Read(client uint64, protocol store.Protocol, slot ring.Slot, args [][]byte) (reply []byte, fill store.Receiver)
	// Writing is called before a command is sent that may change keys; no keys means any key. done is called once,
	// before the client can see the reply or the error.
	Writing(client uint64, keys [][]byte) (done func())
}

func (s *session) answerFromCache() (answered bool) {
	// A command with a prepare step, such as SORT_RO or EVAL_RO, may read more than its key.
	if len(s.keys) != 1 || s.spec.Flags&(command.Writes|command.Blocks) != 0 || s.handler.prepare != nil || s.watch.active {
		return false
	}
	var reply []byte
	reply, s.observer = s.cache.Read(s.id, s.protocol, s.slots[0], s.Args)
	if reply == nil {
		return false
	}
	t := s.replies.reserve(0, s.firstInPipeline)
	s.addAccesses(&t.call, 0)
	t.call.accesses[0].op = events.Cached
	t.complete(reply)
	return true
}

// announceWrites tells the cache which keys the current command may change. It returns nil if there are none.
func (s *session) announceWrites() (done func()) {
	if keys := s.appendWritten(nil); len(keys) > 0 {
		return s.cache.Writing(s.id, keys)
	}
	return nil
}

// appendWritten appends the keys that the command may change. Without a near cache it appends none.
func (s *session) appendWritten(keys [][]byte) [][]byte {
	for _, key := range s.keys {
		if s.cache != nil && key.Op != command.Read {
			keys = append(keys, s.Args[key.At])
		}
	}
	return keys
}
