package redisstore

import (
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// forbidden is how Redis and Valkey say that a command is renamed away or not in the user's ACL.
var forbidden = []string{
	"NOPERM", "unknown command", "unknown subcommand", "command called from script",
	"can't run this command", "ACL failure",
}

var errNoPassword = store.Unsupported("the node wants a password: set FORESHARD_REDIS_PASSWORD")

// classify turns a node's refusal into the error that callers act on.
func classify(refusal resp.Error) error {
	text, _, _ := strings.Cut(string(refusal), " script: ") // the rest locates it in our Lua
	switch refusal.Code() {
	case "REVOKED":
		return store.ErrRevoked
	case "OOM":
		return store.ErrFull
	case "NOAUTH":
		return errNoPassword
	case "READONLY":
		return store.Unsupported("the node is a replica")
	}
	for _, words := range forbidden {
		if strings.Contains(strings.ToLower(text), strings.ToLower(words)) {
			return fmt.Errorf("%w: %w", store.Unsupported("the node does not allow it"), resp.Error(text))
		}
	}
	return resp.Error(text)
}
