package server_test

import (
	"fmt"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A recordingCache has the key "hot", and notes what it is told.
type recordingCache struct{ eventLog }

func (c *recordingCache) Read(_ uint64, _ store.Protocol, _ ring.Slot, args [][]byte) ([]byte, store.Receiver) {
	if string(args[1]) == "hot" {
		return []byte("+cached\r\n"), nil
	}
	return nil, store.ReceiverFunc(func(reply []byte, _ error) { c.note("fill " + show(reply)) })
}

func (c *recordingCache) Writing(_ uint64, keys [][]byte) func() {
	text := fmt.Sprintf("wrote %s", keys)
	return func() { c.note(text) }
}

func TestANearCacheHearsOfEveryWrite(t *testing.T) {
	var cache recordingCache
	var recorded eventLog
	c := dial(t, newFleet(t).proxy(server.World{
		Events: &recorded, Rules: server.Rules{AllowAdmin: true}, NearCache: func(*routing.Router) server.NearCache { return &cache },
	}))
	c.send("GET hot").gets("cached")
	recorded.holds(t, "cached hot")
	for _, command := range []string{
		"SET a 1", "GET a", "MSET a 2 b 2", "MGET a b", "COPY a {a}2", "EVAL return(1) 1 a", "RPUSH q x", "BLPOP q 0", "MULTI", "INCR a", "EXEC", "FLUSHALL",
	} {
		c.do("%s", command)
	}
	c.send("WATCH hot\nGET hot").gets("OK", "nil")
	cache.holds(t, "wrote [a]", "fill 1", "wrote [a b]", "wrote [{a}2]", "wrote [a]", "wrote [q]", "wrote [q]", "wrote [a]", "wrote []")
}
