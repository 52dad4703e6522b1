package nearcache

import (
	"encoding/binary"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const maxQueryBytes = 1024

// A queryKind says how a command's reply is obtained.
type queryKind uint8

const (
	// A stored reply is the one that the node gave to the same command.
	stored queryKind = iota + 1
	get
	typeOf
	// These are computed from the key's expiry.
	exists
	ttl
	pttl
)

// queryKinds holds the commands whose reply depends only on the value of their first key. Stream commands are left
// out, since a stream's groups change without an invalidation.
var queryKinds = func() map[string]queryKind {
	byName := map[string]queryKind{"get": get, "type": typeOf, "exists": exists, "ttl": ttl, "pttl": pttl}
	for _, name := range []string{
		"mget", "getrange", "strlen", "getbit", "bitcount", "bitpos",
		"hget", "hmget", "hgetall", "hkeys", "hvals", "hlen", "hexists", "hstrlen",
		"lindex", "llen", "lrange", "lpos", "scard", "sismember", "smismember", "smembers",
		"zcard", "zcount", "zlexcount", "zmscore", "zscore", "zrank", "zrevrank",
		"zrange", "zrangebyscore", "zrangebylex", "zrevrange", "zrevrangebyscore", "zrevrangebylex",
		"geodist", "geohash", "geopos",
	} {
		byName[name] = stored
	}
	return byName
}()

// A query is a command without its key.
type query struct {
	kind     queryKind
	protocol store.Protocol
	// text identifies the query within an entry: its protocol, name and arguments.
	text []byte
}

// parseQuery builds the query's text in buffer. It reports false if the command cannot be cached.
func parseQuery(buffer []byte, protocol store.Protocol, args [][]byte) (query, bool) {
	spec := command.Lookup(args)
	if spec == nil || queryKinds[spec.Name] == 0 || !spec.Takes(len(args)) {
		return query{}, false
	}
	q := query{queryKinds[spec.Name], protocol, appendName(buffer, protocol, spec.Name)}
	for _, arg := range args[2:] {
		if q.kind != stored || len(q.text)+len(arg) > maxQueryBytes {
			return query{}, false
		}
		q.text = append(binary.AppendUvarint(q.text, uint64(len(arg))), arg...)
	}
	return q, true
}

func appendName(text []byte, protocol store.Protocol, name string) []byte {
	return append(append(text, byte(protocol), byte(len(name))), name...)
}
