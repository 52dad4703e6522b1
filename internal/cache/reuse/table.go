package reuse

import "math/bits"

const ways = 8

// A table holds the histories of the keys used most recently, resident in a cache or not, by their hashes.
type table []set

type set struct {
	tags      [ways]uint32 // zero where empty
	histories [ways]History
}

func (t table) setOf(hash uint64) (*set, uint32) {
	// The low bits, since callers sample keys by the high ones.
	index, _ := bits.Mul64(hash<<32, uint64(len(t)))
	return &t[index], uint32(hash>>24) | 1
}

func (t table) find(hash uint64) *History {
	s, tag := t.setOf(hash)
	for way := range s.tags {
		if s.tags[way] == tag {
			return &s.histories[way]
		}
	}
	return nil
}

// claim gives a key that is not in the table a place, which still holds the history that it displaces.
func (t table) claim(hash uint64, now int64) *History {
	s, tag := t.setOf(hash)
	oldest := 0
	for way := range s.tags {
		if s.tags[way] == 0 {
			oldest = way
			break
		}
		if s.histories[way].staleness(now) > s.histories[oldest].staleness(now) {
			oldest = way
		}
	}
	s.tags[oldest] = tag
	return &s.histories[oldest]
}

// staleness lets keys that have been reused outlast a scan.
func (h *History) staleness(now int64) int64 {
	if h.count == 1 {
		return 2 * (now - h.last)
	}
	return now - h.last
}
