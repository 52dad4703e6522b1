package server

import (
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

// A node's cursor is a position in a hash table, whose order differs with each run of a server. So the cursors that
// clients get also have a stamp of the run. The stamp is above the position, where a server ignores it, and the
// two fit a JavaScript number.
const positionBits, stampBits = 32, 21

// A memberCursor is the cursor of one SSCAN, HSCAN or ZSCAN. If the key is on another run than the one that
// made the cursor, the scan begins again. Moving away and back between two pages changes nothing.
type memberCursor struct {
	// given is the client's stamp, and current that of the run which gets the command.
	given, current uint64
	// fromStart is the command with cursor 0. It replaces length bytes at offset in the request.
	fromStart      []byte
	offset, length int
}

// stampOf is never zero, which is the stamp of a cursor that has none.
func stampOf(runID string) uint64 { return 1 + xxhash.Sum64String(runID)%(1<<stampBits-1) }

func (s *session) prepareMemberScan() (refusal string) {
	number, err := strconv.ParseUint(string(s.Args[2]), 10, 64)
	c, args := &memberCursor{}, slices.Clone(s.Args)
	if err == nil && number>>positionBits != 0 { // the node refuses what is no number
		args[2] = []byte("0")
		c.given, c.fromStart = number>>positionBits, resp.AppendCommand(nil, args...)
		args[2] = strconv.AppendUint(nil, number%(1<<positionBits), 10)
		s.Command = resp.NewCommand(args...)
	}
	c.length = len(s.Frame)
	s.cursor, s.editReply = c, c.stamp
	s.request.Bind = func(runID string) []byte { return bindCursors(s.request.Commands, runID, c) }
	return ""
}

// bindCursors returns the commands to send to a run of a node.
func bindCursors(commands []byte, runID string, cursors ...*memberCursor) []byte {
	var bound []byte
	current, copied := stampOf(runID), 0
	for _, c := range cursors {
		c.current = current
		if c.given != 0 && c.given != current {
			bound, copied = append(append(bound, commands[copied:c.offset]...), c.fromStart...), c.offset+c.length
		}
	}
	if bound == nil {
		return commands
	}
	return append(bound, commands[copied:]...)
}

func (c *memberCursor) stamp(reply resp.Value) []byte {
	parts := reply.Elements()
	if len(parts) != 2 || parts[0].Int() == 0 {
		return reply
	}
	stamped := c.current<<positionBits | uint64(parts[0].Int())
	return resp.AppendValues(nil, resp.AppendBulk(nil, strconv.FormatUint(stamped, 10)), parts[1])
}
