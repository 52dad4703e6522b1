package redishook

import (
	"math"

	"github.com/redis/go-redis/v9"
)

// smallReplyBytes stands for a reply that is a number or a status, or of a type whose size is not known.
const smallReplyBytes = 5

func sizeOf(bytes int) uint32 { return uint32(min(int64(max(bytes, 0)), math.MaxUint32)) }

// headerBytes returns the size of the line that gives a string's or an array's length in the protocol.
func headerBytes(length int) int {
	bytes := len("$0\r\n")
	for ; length >= 10; length /= 10 {
		bytes++
	}
	return bytes
}

// A replySize is the bytes of a reply's values, and of the whole reply in the protocol.
type replySize struct{ values, whole int }

func (s *replySize) addString(length int) {
	s.values, s.whole = s.values+length, s.whole+headerBytes(length)+length+len("\r\n")
}

// add counts a value as go-redis gives it for a reply of any type.
func (s *replySize) add(value any) {
	switch v := value.(type) {
	case string:
		s.addString(len(v))
	case []any:
		s.whole += headerBytes(len(v))
		for _, element := range v {
			s.add(element)
		}
	case map[any]any:
		s.whole += headerBytes(len(v))
		for key, element := range v {
			s.add(key)
			s.add(element)
		}
	case map[string]any:
		s.whole += headerBytes(len(v))
		for key, element := range v {
			s.addString(len(key))
			s.add(element)
		}
	default:
		s.whole += smallReplyBytes
	}
}

func (s *replySize) addMembers(members []redis.Z) {
	const scoreBytes = 16
	for _, z := range members {
		s.add(z.Member)
		s.whole += scoreBytes
	}
}

func (s *replySize) addMessages(messages []redis.XMessage) {
	for _, message := range messages {
		s.addString(len(message.ID))
		s.add(message.Values)
	}
}

// sizeOfReply works from what go-redis has parsed, since a hook does not see the reply's bytes.
func sizeOfReply(cmd redis.Cmder) (s replySize) {
	addStrings := func(all []string) {
		s.whole += headerBytes(len(all))
		for _, value := range all {
			s.addString(len(value))
		}
	}
	switch c := cmd.(type) {
	case *redis.StringCmd:
		s.addString(len(c.Val()))
	case *redis.JSONCmd:
		s.addString(len(c.Val()))
	case *redis.Cmd:
		s.add(c.Val())
	case *redis.SliceCmd:
		s.whole += headerBytes(len(c.Val()))
		for _, value := range c.Val() {
			s.add(value)
		}
	case *redis.StringSliceCmd:
		addStrings(c.Val())
	case *redis.ScanCmd:
		page, _ := c.Val()
		addStrings(page)
	case *redis.KeyValuesCmd:
		_, values := c.Val()
		addStrings(values)
	case *redis.MapStringStringCmd:
		s.whole += headerBytes(len(c.Val()))
		for field, value := range c.Val() {
			s.addString(len(field))
			s.addString(len(value))
		}
	case *redis.StringStructMapCmd:
		for member := range c.Val() {
			s.addString(len(member))
		}
	case *redis.ZSliceCmd:
		s.addMembers(c.Val())
	case *redis.XMessageSliceCmd:
		s.addMessages(c.Val())
	case *redis.XStreamSliceCmd:
		for _, stream := range c.Val() {
			s.addMessages(stream.Messages)
		}
	}
	s.whole = max(s.whole, smallReplyBytes)
	return s
}

// partOfReply returns the part of a command's reply that is for the ith of its keys.
func partOfReply(cmd redis.Cmder, reply replySize, i, keys int) (part replySize) {
	if c, isSlice := cmd.(*redis.SliceCmd); isSlice && keys > 1 && len(c.Val()) == keys {
		part.add(c.Val()[i])
		return part
	}
	return replySize{reply.values / keys, reply.whole / keys}
}
