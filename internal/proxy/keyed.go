package proxy

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/pkg/events"
)

// A command is one that is routed by its keys.
type command struct {
	op   events.Op
	keys keyFinder
	// join is set if the keys may be in different slots. It makes one reply of the slots' replies.
	join joiner
}

// A keyFinder appends a command's keys. It finds none if there are too few arguments, and may
// give a reason why the command is refused.
type keyFinder func(keys, args [][]byte) (found [][]byte, refusal string)

var keyed = index(map[string]command{
	`BITCOUNT BITFIELD_RO BITPOS DUMP EXPIRETIME GEODIST GEOHASH GEOPOS GEORADIUS_RO GEORADIUSBYMEMBER_RO
	GEOSEARCH GET GETBIT GETRANGE HEXISTS HGET HGETALL HKEYS HLEN HMGET HRANDFIELD HSCAN HSTRLEN HVALS LINDEX
	LLEN LPOS LRANGE PEXPIRETIME PTTL SCARD SISMEMBER SMEMBERS SMISMEMBER SRANDMEMBER SSCAN STRLEN SUBSTR TTL
	TYPE XLEN XPENDING XRANGE XREVRANGE ZCARD ZCOUNT ZLEXCOUNT ZMSCORE ZRANDMEMBER ZRANGE ZRANGEBYLEX
	ZRANGEBYSCORE ZRANK ZREVRANGE ZREVRANGEBYLEX ZREVRANGEBYSCORE ZREVRANK ZSCAN ZSCORE`: {op: events.Read, keys: at(1, 1)},

	`APPEND BITFIELD DECR DECRBY EXPIRE EXPIREAT GEOADD GETEX GETSET HDEL HINCRBY HINCRBYFLOAT HMSET HSET
	HSETNX INCR INCRBY INCRBYFLOAT LINSERT LPOP LPUSH LPUSHX LREM LSET LTRIM PERSIST PEXPIRE PEXPIREAT PFADD
	PSETEX RESTORE RPOP RPUSH RPUSHX SADD SET SETBIT SETEX SETNX SETRANGE SPOP SREM XACK XADD XAUTOCLAIM
	XCLAIM XDEL XSETID XTRIM ZADD ZINCRBY ZPOPMAX ZPOPMIN ZREM ZREMRANGEBYLEX ZREMRANGEBYRANK
	ZREMRANGEBYSCORE`: {op: events.Write, keys: at(1, 1)},

	"GETDEL":       {op: events.Delete, keys: at(1, 1)},
	"OBJECT XINFO": {op: events.Read, keys: at(2, 2)},
	"XGROUP":       {op: events.Write, keys: at(2, 2)},
	"LCS":          {op: events.Read, keys: at(1, 2)},

	"GEOSEARCHSTORE LMOVE RENAME RENAMENX RPOPLPUSH SMOVE ZRANGESTORE": {op: events.Write, keys: at(1, 2)},

	"PFCOUNT SDIFF SINTER SUNION":                {op: events.Read, keys: every(1, 1)},
	"PFMERGE SDIFFSTORE SINTERSTORE SUNIONSTORE": {op: events.Write, keys: every(1, 1)},
	"BITOP":  {op: events.Write, keys: every(2, 1)},
	"MSETNX": {op: events.Write, keys: every(1, 2)},

	"SINTERCARD ZDIFF ZINTER ZINTERCARD ZUNION": {op: events.Read, keys: counted(1)},
	"LMPOP ZMPOP":                        {op: events.Write, keys: counted(1)},
	"EVAL_RO EVALSHA_RO FCALL_RO":        {op: events.Read, keys: counted(2)},
	"EVAL EVALSHA FCALL":                 {op: events.Write, keys: counted(2)},
	"ZDIFFSTORE ZINTERSTORE ZUNIONSTORE": {op: events.Write, keys: destinationAndCounted},
	"XREAD":                              {op: events.Read, keys: streams},
	"XREADGROUP":                         {op: events.Write, keys: streams},

	"MGET":         {op: events.Read, keys: every(1, 1), join: joinValues},
	"MSET":         {op: events.Write, keys: every(1, 2), join: joinAlike},
	"DEL UNLINK":   {op: events.Delete, keys: every(1, 1), join: joinCounts},
	"EXISTS TOUCH": {op: events.Read, keys: every(1, 1), join: joinCounts},
})

// index gives each of the space-separated names an entry of its own.
func index[T any](groups map[string]T) map[string]T {
	byName := map[string]T{}
	for names, value := range groups {
		for name := range strings.FieldsSeq(names) {
			byName[name] = value
		}
	}
	return byName
}

func at(first, last int) keyFinder {
	return func(keys, args [][]byte) ([][]byte, string) {
		if len(args) <= last {
			return nil, ""
		}
		return append(keys, args[first:last+1]...), ""
	}
}

func every(first, step int) keyFinder {
	return func(keys, args [][]byte) ([][]byte, string) {
		if (len(args)-first)%step != 0 {
			return nil, ""
		}
		for i := first; i < len(args); i += step {
			keys = append(keys, args[i])
		}
		return keys, ""
	}
}

// counted finds the keys that follow their number.
func counted(countAt int) keyFinder {
	return func(keys, args [][]byte) ([][]byte, string) {
		if len(args) <= countAt {
			return nil, ""
		}
		count, err := strconv.Atoi(string(args[countAt]))
		if err != nil || count < 1 || count >= len(args)-countAt {
			return nil, "the command must name at least one key, and as many as it says: keys decide which node runs it"
		}
		return append(keys, args[countAt+1:countAt+1+count]...), ""
	}
}

func destinationAndCounted(keys, args [][]byte) ([][]byte, string) {
	if len(args) < 2 {
		return nil, ""
	}
	return counted(2)(append(keys, args[1]), args)
}

func streams(keys, args [][]byte) ([][]byte, string) {
	for i := 1; i < len(args); i++ {
		switch rest := args[i+1:]; {
		case is(args[i], "GROUP"):
			i += 2
		case is(args[i], "BLOCK"):
			return nil, "BLOCK is not supported by the Foreshard proxy"
		case is(args[i], "STREAMS") && len(rest)%2 == 0:
			return append(keys, rest[:len(rest)/2]...), ""
		}
	}
	return nil, ""
}

func is(arg []byte, word string) bool {
	return len(arg) == len(word) && bytes.EqualFold(arg, []byte(word))
}
