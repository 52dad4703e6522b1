package redisstore

import (
	"bytes"
	"context"
	"errors"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// needed has every command that a move may come to use, each with arguments that change nothing.
// Scripts are held to the same ACL and renamings as the connection that runs them.
var needed = []struct{ name, args string }{
	{"CLIENT LIST", "ID 1"}, {"CLIENT KILL", "ID 9223372036854775807"}, {"CLIENT TRACKING", "OFF"}, {"HELLO", "2"},
	{"SCRIPT LOAD", "return"}, {"EVALSHA", strings.Repeat("0", 40) + " 0"}, {"INFO", "server"}, {"SCAN", "0 COUNT 1"},
	{"MEMORY USAGE", probeKey}, {"DUMP", probeKey}, {"PEXPIRETIME", probeKey}, {"RESTORE", probeKey + " 0 none"},
	{"SET", probeKey + " none XX"}, {"UNLINK", probeKey}, {"GET", probeKey}, {"TYPE", probeKey},
	{"HGET", probeKey + " none"}, {"HSET", probeKey + " odd number of"}, {"HDEL", probeKey + " none"}, {"HGETALL", probeKey},
	{"MGET", probeKey}, {"MSET", probeKey + " odd number"}, {"EXISTS", probeKey},
	{"LRANGE", probeKey + " 0 0"}, {"SMEMBERS", probeKey}, {"ZRANGE", probeKey + " 0 0"}, {"XINFO STREAM", probeKey},
}

func (c *conn) Probe(ctx context.Context) ([]byte, error) {
	var missing []string
	for _, command := range needed {
		_, err := c.do(ctx, strings.Fields(command.name+" "+command.args)...)
		switch answered := errors.As(err, new(resp.Error)); {
		case answered && errors.Is(err, store.ErrUnsupported):
			missing = append(missing, command.name)
		case !answered && err != nil && !errors.Is(err, store.ErrFull):
			return nil, err
		}
	}
	if len(missing) > 0 {
		return nil, store.Unsupported("%s does not allow %s: a move needs Redis 7 or later, and the ACL in docs/migration.md",
			c.addr, strings.Join(missing, ", "))
	}
	// A user who may not see every key is told of no change to the others.
	if _, err := c.do(ctx, "TYPE", "\x00any key"); err != nil {
		return nil, err
	}
	dump, err := c.runWith(ctx, probeScript, []string{probeKey}, "DUMP", probeKey)
	return bytes.Clone(dump.Bytes()), err
}

func (c *conn) ProbeRestore(ctx context.Context, dump []byte) error {
	_, err := c.runWith(ctx, probeScript, []string{probeKey}, "RESTORE", probeKey, "0", string(dump), "REPLACE")
	if refusal := resp.Error(""); errors.As(err, &refusal) && strings.Contains(string(refusal), "payload version") {
		return store.Unsupported("%s cannot read the other node's dump format", c.addr)
	}
	return err
}
