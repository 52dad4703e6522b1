package breakdown

import (
	"maps"
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"
)

const (
	// A position with more than fewWords different words varies. There a word stays in patterns only if it has
	// minKeysUnder different keys and minWordShare of the position's use, as "cart" has in "shop:cart:7".
	fewWords, minKeysUnder, minWordShare = 32, 8, 0.02
	// After manyWords, the position is an id and no word stays. The first position is exempt: it names the kind of key.
	manyWords = 512
	// heldWords is the most words that are counted at one position, and maxPositions the most in all.
	heldWords, maxPositions = 128, 1 << 15
	// maxSegments and maxPatternBytes bound a pattern. The rest of a longer key is one "*".
	maxSegments, maxPatternBytes = 16, 128
)

// Patterns finds the patterns of keys, such as "user:*:cart", from their names alone. A segment becomes "*" if it
// looks like an id, or once many different words have been seen in its place. The zero value is ready to use.
// It is not safe for concurrent use.
type Patterns struct {
	root      *position
	positions int
	buffer    []byte
}

// A position is the place in keys that follows some segments. Together they form a tree.
type position struct {
	// words has the positions that follow each word with its separator, and ids those that follow "*" and a separator.
	words map[string]*position
	ids   map[byte]*position
	// added counts the words that were ever put in words.
	added int
	// uses counts the keys that came here, and keys has a bit set for each one's hash.
	uses, keys uint64
}

// Learn counts a key, and appends its pattern to dst.
func (p *Patterns) Learn(dst, key []byte) []byte {
	if p.root == nil || p.positions > maxPositions {
		p.root, p.positions = &position{}, 0
	}
	return p.walk(dst, key, 1<<(xxhash.Sum64(key)%64))
}

// Of appends the pattern of a key, or of a narrower pattern, to dst.
func (p *Patterns) Of(dst, key []byte) []byte { return p.walk(dst, key, 0) }

// walk learns only if keyBit is not zero.
func (p *Patterns) walk(dst, key []byte, keyBit uint64) []byte {
	at, start := p.root, len(dst)
	if keyBit != 0 {
		at.uses++
	}
	for depth := 0; len(key) > 0; depth++ {
		if depth == maxSegments || len(dst)-start > maxPatternBytes {
			return appendID(dst, start)
		}
		var s segment
		s, key = cutSegment(key)
		isID := s.numbered && len(s.word) == 0
		if at != nil {
			at, isID = p.step(at, s, isID, depth == 0, keyBit)
		}
		switch {
		case isID:
			dst = appendID(dst, start)
		case s.numbered:
			dst = append(append(dst, s.word...), '*')
		default:
			dst = append(dst, s.word...)
		}
		if s.separator != 0 {
			dst = append(dst, s.separator)
		}
	}
	return dst
}

// appendID adds "*". The parts of one id, such as a date or an IP address, share one.
func appendID(dst []byte, start int) []byte {
	if n := len(dst); n-start >= 2 && dst[n-2] == '*' && isJoiner(dst[n-1]) {
		return dst[:n-1]
	}
	return append(dst, '*')
}

// step returns the position after a segment, which may be nil if keyBit is zero, and whether the segment is an id.
func (p *Patterns) step(at *position, s segment, isID, first bool, keyBit uint64) (*position, bool) {
	if !isID && (first || at.added <= manyWords || len(s.word) == 0) {
		p.buffer = append(append(p.buffer[:0], s.word...), s.separator)
		next := at.words[string(p.buffer)]
		if keyBit != 0 {
			if next == nil {
				next = p.addWord(at, string(p.buffer))
			}
			next.uses, next.keys = next.uses+1, next.keys|keyBit
		}
		// A hash tag has a dimension of its own, so one large tenant does not split its pattern.
		if at.added <= fewWords || len(s.word) == 0 || s.separator != '}' && next != nil && next.standsOut(at) {
			return next, false
		}
	}
	if keyBit != 0 {
		if at.ids[s.separator] == nil {
			if at.ids == nil {
				at.ids = map[byte]*position{}
			}
			at.ids[s.separator] = &position{}
			p.positions++
		}
		at.ids[s.separator].uses++
	}
	return at.ids[s.separator], true
}

func (w *position) standsOut(parent *position) bool {
	return bits.OnesCount64(w.keys) >= minKeysUnder && float64(w.uses) >= minWordShare*float64(parent.uses)
}

// addWord makes room, if need be, by dropping the less used half of the words.
func (p *Patterns) addWord(at *position, word string) *position {
	if at.words == nil {
		at.words = map[string]*position{}
	}
	if len(at.words) == heldWords {
		uses := make([]uint64, 0, heldWords)
		for _, next := range at.words {
			uses = append(uses, next.uses)
		}
		slices.Sort(uses)
		maps.DeleteFunc(at.words, func(_ string, next *position) bool {
			if next.uses > uses[heldWords/2] {
				return false
			}
			p.positions -= next.size()
			return true
		})
	}
	at.words[word] = &position{}
	at.added++
	p.positions++
	return at.words[word]
}

func (w *position) size() int {
	size := 1
	for _, next := range w.words {
		size += next.size()
	}
	for _, next := range w.ids {
		size += next.size()
	}
	return size
}
