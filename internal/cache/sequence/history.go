// Package sequence learns the order in which clients use keys, and tells which keys come next.
//
// A [Model] is a graph in fixed memory. Each node is a context, which is a client's last one to three keys,
// or its last one or two steps between numbered keys, and its edges count what followed. Nodes leave the graph
// when a sliding window of accesses has passed without them. Nothing here reads a clock or is random.
package sequence

import (
	"math"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

const (
	// MaxKey is the length of the longest key that can be predicted.
	MaxKey = 192

	keyOrders, strideOrders = 3, 2
	maxDigits               = 18
	maxStride               = 1 << 29
)

// A ClientKind of client has a model of its own.
type ClientKind uint8

// The kinds, by the share of writes in a client's recent accesses: under a quarter, over three quarters, or between.
const (
	ReadHeavy ClientKind = iota
	Mixed
	WriteHeavy
	kinds
)

// A ClientHistory is a client's last few accesses. The zero value has none.
type ClientHistory struct {
	// keys and strides have the latest first. A zero ends each list.
	keys    [keyOrders]uint32
	strides [strideOrders]int32
	last    numberedKey

	accesses, writeShare float32
}

// A numberedKey is a key split around its last run of digits. width is zero if it has none.
type numberedKey struct {
	before, after string
	number        int64
	width         int
	padded        bool
}

func cutNumber(key string) (n numberedKey) {
	end := len(key)
	for end > 0 && key[end-1]-'0' > 9 {
		end--
	}
	begin := end
	for scale := int64(1); begin > 0 && key[begin-1]-'0' <= 9 && end-begin < maxDigits; scale *= 10 {
		begin--
		n.number += scale * int64(key[begin]-'0')
	}
	n.before, n.after, n.width = key[:begin], key[end:], end-begin
	n.padded = n.width > 1 && key[begin] == '0'
	return n
}

// strideTo returns zero unless the keys differ in their number alone.
func (n *numberedKey) strideTo(next *numberedKey) int32 {
	stride := next.number - n.number
	if n.width == 0 || next.width == 0 || stride <= -maxStride || stride >= maxStride || n.before != next.before || n.after != next.after {
		return 0
	}
	return int32(stride)
}

// plus returns the key whose number is further by stride, or "" if there is none.
func (n *numberedKey) plus(stride int32) string {
	if n.number+int64(stride) < 0 {
		return ""
	}
	var buffer [maxDigits + 2]byte
	digits := strconv.AppendInt(buffer[:0], n.number+int64(stride), 10)
	var zeros string
	if n.padded {
		zeros = strings.Repeat("0", max(0, n.width-len(digits)))
	}
	return n.before + zeros + string(digits) + n.after
}

// A step is an access in the form that a ClientHistory and the graph use.
type step struct {
	id     uint32
	key    numberedKey
	stride int32
	write  bool
}

// idOf returns a key's non-zero id. Its lowest bit is zero, and is used to mark a write.
func idOf(key string) uint32 { return max(2, uint32(xxhash.Sum64String(key))&^1) }

func (t *ClientHistory) stepTo(key string, write bool) step {
	s := step{id: idOf(key), write: write}
	if len(key) <= MaxKey {
		s.key = cutNumber(key)
		s.stride = t.last.strideTo(&s.key)
	}
	return s
}

// Add appends an access.
func (t *ClientHistory) Add(key string, write bool) {
	s := t.stepTo(key, write)
	t.push(&s)
}

func (t *ClientHistory) push(s *step) {
	const memory = 64
	t.accesses = min(t.accesses+1, memory)
	t.writeShare += (float32(bit(s.write)) - t.writeShare) / t.accesses
	if s.id == t.keys[0] {
		return // asking for a key's type and then for its value is one step
	}
	t.keys = [...]uint32{s.id, t.keys[0], t.keys[1]}
	t.strides = [...]int32{s.stride, t.strides[0]}
	t.last = s.key
}

// Kind classifies the client by its recent share of writes.
func (t *ClientHistory) Kind() ClientKind {
	switch {
	case t.writeShare < 0.25:
		return ReadHeavy
	case t.writeShare > 0.75:
		return WriteHeavy
	}
	return Mixed
}

// contexts returns the hashes of the history's contexts in the model of a kind, shortest first. A zero ends each list.
func (t *ClientHistory) contexts(kind ClientKind) (keys [keyOrders]uint32, strides [strideOrders]uint32) {
	hash := uint64(kind) + 1
	for i := 0; i < keyOrders && t.keys[i] != 0; i++ {
		hash = mix(hash, t.keys[i])
		keys[i] = uint32(hash>>32) | 1
	}
	hash = math.MaxUint64 - uint64(kind)
	for i := 0; i < strideOrders && t.strides[i] != 0; i++ {
		hash = mix(hash, uint32(t.strides[i]))
		strides[i] = uint32(hash>>32) | 1
	}
	return keys, strides
}

func mix(hash uint64, next uint32) uint64 {
	hash = (hash*0x9e3779b97f4a7c15 ^ uint64(next)) * 0xbf58476d1ce4e5b9
	return (hash ^ hash>>29) * 0x94d049bb133111eb
}

func bit(b bool) uint32 {
	if b {
		return 1
	}
	return 0
}
