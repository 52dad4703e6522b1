package nearcache

import (
	"encoding/binary"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const maxQuestionBytes = 1024

// A kind of command says where its answer comes from.
type kind uint8

const (
	// A kept answer is the node's own to the same command.
	kept kind = iota + 1
	get
	typeOf
	// These are worked out from the key's expiry.
	exists
	ttl
	pttl
)

// kinds has the commands whose answer depends on nothing but the value of the key that comes first. Those of
// streams are not among them, since a stream's groups change without an invalidation.
var kinds = func() map[string]kind {
	kinds := map[string]kind{"get": get, "type": typeOf, "exists": exists, "ttl": ttl, "pttl": pttl}
	for _, name := range []string{
		"mget", "getrange", "strlen", "getbit", "bitcount", "bitpos",
		"hget", "hmget", "hgetall", "hkeys", "hvals", "hlen", "hexists", "hstrlen",
		"lindex", "llen", "lrange", "lpos", "scard", "sismember", "smismember", "smembers",
		"zcard", "zcount", "zlexcount", "zmscore", "zscore", "zrank", "zrevrank",
		"zrange", "zrangebyscore", "zrangebylex", "zrevrange", "zrevrangebyscore", "zrevrangebylex",
		"geodist", "geohash", "geopos",
	} {
		kinds[name] = kept
	}
	return kinds
}()

// A question is a command without its key.
type question struct {
	kind     kind
	protocol store.Protocol
	// text tells it from any other that may have another answer.
	text []byte
}

// questionOf builds the question's text in buffer. It is false if the command's answer is not to be cached.
func questionOf(buffer []byte, protocol store.Protocol, args [][]byte) (question, bool) {
	spec := command.Lookup(args)
	if spec == nil || kinds[spec.Name] == 0 || !spec.Takes(len(args)) {
		return question{}, false
	}
	q := question{kinds[spec.Name], protocol, appendName(buffer, protocol, spec.Name)}
	for _, arg := range args[2:] {
		if q.kind != kept || len(q.text)+len(arg) > maxQuestionBytes {
			return question{}, false
		}
		q.text = append(binary.AppendUvarint(q.text, uint64(len(arg))), arg...)
	}
	return q, true
}

func appendName(text []byte, protocol store.Protocol, name string) []byte {
	return append(append(text, byte(protocol), byte(len(name))), name...)
}
