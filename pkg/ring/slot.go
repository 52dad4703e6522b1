// Package ring maps keys to slots and slots to nodes.
//
// A [Space] hashes a key to its [Slot]. A [Ring] gives each slot a base node and an ordered
// list of alternatives by weighted consistent hashing. A [Placement] is the table that says
// where each slot is now: it starts as a ring's and changes as ranges move. All of them are
// immutable and safe for concurrent use.
package ring

import (
	"bytes"
	"fmt"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// A Slot is the unit of placement: all keys of one slot are on one node.
type Slot uint32

const (
	// DefaultSlots is the size of the zero [Space], and the smallest there is.
	DefaultSlots = 1 << 14
	// MaxSlots is the size of the largest [Space].
	MaxSlots = 1 << 18
)

// A Space divides all keys among a fixed number of slots. The zero Space has [DefaultSlots].
// Spaces that have a [Hashing] are == only if one is a copy of the other: compare those with [Space.Equal].
type Space struct {
	extraBits uint8
	cluster   bool
	custom    *customHashing // nil for the zero Hashing
}

// NewSpace returns the space with the given number of slots,
// a power of two from [DefaultSlots] to [MaxSlots].
func NewSpace(slots int) (Space, error) {
	if slots < DefaultSlots || slots > MaxSlots || slots&(slots-1) != 0 {
		return Space{}, fmt.Errorf("%d slots: use a power of two from %d to %d", slots, DefaultSlots, MaxSlots)
	}
	return Space{extraBits: uint8(bits.TrailingZeros(uint(slots / DefaultSlots)))}, nil
}

// Len returns the number of slots.
func (s Space) Len() int { return DefaultSlots << s.extraBits }

// Slot returns the slot of key: the top bits of the xxhash64 of its [Tag], except in a [ClusterSpace]
// and where a [Hashing] says otherwise.
func (s Space) Slot(key []byte) Slot {
	switch {
	case s.custom != nil:
		return s.customSlot(key)
	case s.cluster:
		return Slot(crc16(Tag(key)) % DefaultSlots)
	}
	return s.slotOfHash(xxhash.Sum64(Tag(key)))
}

// HashKeys sets hashes[i] to the xxhash64 of the whole of key i, and slots[i] to its [Space.Slot]. It is
// faster than computing the two separately. The keys lie one after another in keys: key i begins at starts[i]
// and ends where the next begins, or at the end of keys. It panics if hashes or slots is shorter than starts.
func (s Space) HashKeys(keys []byte, starts []int32, hashes []uint64, slots []Slot) {
	// By default, the slot of a key without a tag comes from the hash of the whole key.
	slotFromHash := !s.cluster && s.custom == nil && bytes.IndexByte(keys, '{') < 0
	for i := len(starts) - 1; i >= 0; i-- {
		key := keys[starts[i]:]
		keys = keys[:starts[i]]
		hash := xxhash.Sum64(key)
		hashes[i], slots[i] = hash, s.slotOfHash(hash)
		if !slotFromHash {
			slots[i] = s.Slot(key)
		}
	}
}

func (s Space) slotOfHash(hash uint64) Slot { return Slot(hash >> (s.shift() & 63)) }

func (s Space) shift() uint8 { return 64 - 14 - s.extraBits }

// Tag returns the part of key that decides its slot. By Redis's rule, that is the text
// between the first "{" and the first "}" after it, or the whole key if there is no such text.
// A fleet may have other rules, which [Space.Tag] follows.
func Tag(key []byte) []byte { return between(key, '{', '}') }

func between(key []byte, opening, closing byte) []byte {
	if open := bytes.IndexByte(key, opening); open >= 0 {
		if length := bytes.IndexByte(key[open+1:], closing); length > 0 {
			return key[open+1 : open+1+length]
		}
	}
	return key
}
