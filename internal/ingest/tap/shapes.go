package tap

import (
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
)

// A costShape says how a command's cost grows with its key. It only ranks the calls of one server: their sum is exact.
type costShape struct {
	// doubling is the size of key, in bytes, at which the command takes twice its least time. It is zero if size does not matter.
	doubling float64
	reply    replyShape
}

type replyShape uint8

const (
	// replyStatus is a few bytes, replyElement is of a size that nothing tells, replyString is the key's value, and
	// replyGrows is in proportion to the key. replyMessage goes to each of a channel's subscribers.
	replyStatus replyShape = iota
	replyElement
	replyString
	replyGrows
	replyMessage
)

const (
	statusBytes, elementBytes = 5, 100
	// keyOverhead is about what MEMORY USAGE counts for a string, beside its name and value.
	keyOverhead = 40
	// doublingRequest is the size of request at which any command takes twice its least time.
	doublingRequest = 4 << 10
)

var shapes = func() map[string]costShape {
	shapes := map[string]costShape{}
	for names, shape := range map[string]costShape{
		"get getex getdel getset mget":                                                             {16 << 10, replyString},
		"getrange substr":                                                                          {16 << 10, replyGrows},
		"bitcount bitpos bitop pfcount pfmerge copy":                                               {2 << 10, replyStatus},
		"lpos lrem linsert lset sintercard zintercard":                                             {256, replyStatus},
		"sunionstore sinterstore sdiffstore zrangestore":                                           {256, replyStatus},
		"zunionstore zinterstore zdiffstore":                                                       {256, replyStatus},
		"hgetall hkeys hvals smembers sunion sinter sdiff":                                         {256, replyGrows},
		"sort sort_ro lcs zunion zinter zdiff json.get json.mget":                                  {256, replyGrows},
		"lrange zrange zrevrange zrangebyscore zrevrangebyscore zrangebylex zrevrangebylex":        {1 << 10, replyGrows},
		"xrange xrevrange geosearch georadius georadius_ro georadiusbymember georadiusbymember_ro": {1 << 10, replyGrows},
		"lpop rpop blpop brpop lmove blmove rpoplpush brpoplpush lmpop blmpop spop":                {0, replyElement},
		"zpopmin zpopmax bzpopmin bzpopmax zmpop bzmpop xreadgroup xclaim xautoclaim":              {0, replyElement},
		"eval evalsha fcall":                                                                       {0, replyElement},
		"exists ttl pttl strlen llen hlen scard zcard xlen hexists sismember zscore zrank zrevrank zcount getbit touch watch": {0, replyStatus},
		shardPublish: {0, replyMessage},
	} {
		for name := range strings.FieldsSeq(names) {
			shapes[name] = shape
		}
	}
	return shapes
}()

func shapeOf(spec *command.Spec) costShape {
	if shape, listed := shapes[spec.Name]; listed || spec.Flags&command.Writes != 0 {
		return shape
	}
	return costShape{reply: replyElement}
}

// with returns the shape of a script that has run another command.
func (s costShape) with(inner costShape) costShape {
	if s.doubling == 0 || inner.doubling > 0 && inner.doubling < s.doubling {
		s.doubling = inner.doubling
	}
	if inner.reply == replyString || inner.reply == replyGrows {
		s.reply = replyGrows
	}
	return s
}

func (s costShape) needsSize() bool { return s.doubling > 0 || s.reply >= replyString }

// relativeTime is the access's time, as a multiple of the least that its command takes.
func (a *access) relativeTime() float64 {
	time := a.part + a.bytesIn/doublingRequest
	if a.shape.doubling > 0 {
		time += a.size / a.shape.doubling
	}
	return time
}

// replyBytes returns the bytes that the access is known to get back, or else a guess that holds only beside other guesses.
func (a *access) replyBytes() (known, guessed float64) {
	switch a.shape.reply {
	case replyElement:
		return 0, elementBytes * a.part
	case replyString:
		return max(a.size-keyOverhead-float64(len(a.key)), 0) + statusBytes, 0
	case replyGrows:
		return 0, a.size + statusBytes
	case replyMessage:
		return statusBytes, a.bytesIn * max(a.size, 1)
	}
	return statusBytes * a.part, 0
}
