package server

import (
	"bytes"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
)

// harmlessWrite changes no bit and cannot fail.
var harmlessWrite = bytes.Fields([]byte("OVERFLOW WRAP INCRBY u1 0 0"))

// announcePadding adds a write to a BITFIELD whose own may all fail. The server pads or creates the key first, and
// tells watchers and replicas of that only if a write succeeds.
func (s *session) announcePadding() (refusal string) {
	failing, mayFail, at := false, false, 2
	for at < len(s.Args) {
		switch word := s.Args[at]; {
		case command.IsOption(word, "get"):
			at += 3
		case command.IsOption(word, "set"), command.IsOption(word, "incrby"):
			mayFail, at = mayFail || failing, at+4
		case command.IsOption(word, "overflow") && at+1 < len(s.Args):
			failing, at = command.IsOption(s.Args[at+1], "fail"), at+2
		default:
			return "" // the node refuses it
		}
	}
	if mayFail && at == len(s.Args) {
		s.Command, s.editReply = resp.NewCommand(slices.Concat(s.Args, harmlessWrite)...), withoutLastElement
	}
	return ""
}

func withoutLastElement(reply resp.Value) []byte {
	if elements := reply.Elements(); len(elements) > 0 {
		return resp.AppendValues(nil, elements[:len(elements)-1]...)
	}
	return reply
}
