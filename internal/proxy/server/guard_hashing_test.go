package server_test

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy/lua"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestTheGuardPinsAKeyUnlessTheFleetsHashingKeepsItInTheSlot(t *testing.T) {
	t.Parallel()
	c, random := dial(t, testenv.Redis(t).Addr), rand.New(rand.NewPCG(3, 0))
	sha := c.do("SCRIPT LOAD %q", lua.Guard("return redis.call('EXISTS', ARGV[#ARGV])", "digest"))
	pool := func(tag string) *ring.Twemproxy {
		return &ring.Twemproxy{Hash: "murmur", Distribution: ring.Modula, HashTag: tag, Servers: []ring.PoolServer{{Name: "a", Node: "a", Weight: 1}}}
	}
	randomKey := func() (key []byte) {
		for range 1 + random.IntN(3) {
			key = append(key, []string{"a", "b", "ab", "é", "{a}", "{}", "$a$", "%a]", "{", "$"}[random.IntN(10)]...)
		}
		return key
	}
	for _, hashing := range []ring.Hashing{
		{}, {Twemproxy: pool("")}, {Twemproxy: pool("$$")}, {Twemproxy: pool("%]"), Colocate: []ring.Prefix{{Text: "b"}}},
		{Colocate: must.Get(ring.AddPrefixes(nil, "ab,é", "{a}b"))},
		{Colocate: []ring.Prefix{{Text: "b", Via: map[ring.Slot]ring.Ranges{7: {{First: 0, Last: 8191}}, 8: {{First: 8192, Last: 16383}}}}}},
	} {
		space := must.Get(ring.Space{}.With(hashing))
		for range 500 {
			declared, used := randomKey(), randomKey()
			args := [][]byte{[]byte("EVALSHA"), []byte(sha), []byte("1"), declared, used}
			if last := lua.HashingArgument(space); last != nil {
				args = append(args, last)
			}
			must.Get(c.Write(resp.AppendCommand(nil, args...)))
			pinned := c.gets("0").send("DEL %s", store.TokensKey).reply().Int() == 1
			sameSlot := space.Slot(declared) == space.Slot(used)
			if !pinned && !sameSlot || pinned && sameSlot && bytes.Equal(space.Tag(declared), space.Tag(used)) {
				t.Fatalf("with %+v, %q beside %q is pinned: %t", hashing, used, declared, pinned)
			}
		}
	}
}
