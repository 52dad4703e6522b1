package trace

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/pkg/events"
)

// memcachedOps are those that Redis has no command for, from Twitter's and Meta's traces.
var memcachedOps = map[string]events.Op{
	"gets": events.Read, "get_lease": events.Read,
	"add": events.Write, "replace": events.Write, "cas": events.Write, "prepend": events.Write, "set_lease": events.Write,
}

// op takes an op's name or number, or a command of Redis or memcached.
func (c *cells) op(text []byte) (events.Op, error) {
	const opsKept = 1024
	switch string(text) { // quicker than the map
	case "read", "get", "GET":
		return events.Read, nil
	case "write", "set", "SET":
		return events.Write, nil
	}
	op, known := c.ops[string(text)]
	if known {
		return op, nil
	}
	name := strings.ToLower(string(text))
	op, known = opNamed(name)
	if !known {
		return 0, fmt.Errorf("op %.40q is not read, write, create, delete, or a command that takes a key: give --column op= to take every row for a read", text)
	}
	if len(c.ops) < opsKept {
		c.ops[string(text)] = op
	}
	return op, nil
}

func opNamed(name string) (events.Op, bool) {
	if op, err := events.ParseOp(name); err == nil {
		return op, true
	}
	if n, err := strconv.ParseUint(name, 10, 8); err == nil {
		return events.Op(n), events.Op(n) <= events.Cached
	}
	if op, known := memcachedOps[name]; known {
		return op, true
	}
	// Arguments that are all 1 also serve the commands which count their keys.
	args := [][]byte{[]byte(name)}
	spec := command.Lookup(append(args, nil))
	if spec == nil || !spec.Keyed() {
		return 0, false
	}
	for range 7 {
		args = append(args, []byte("1"))
		if keys := spec.AppendKeys(nil, args); len(keys) > 0 {
			return keys[0].Op.Event(), true
		}
	}
	if spec.Flags&command.Writes != 0 {
		return events.Write, true
	}
	return events.Read, true
}
