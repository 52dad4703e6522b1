package reuse

import "math/bits"

const ways = 8

// A historyTable is a set-associative table of the histories of recently used keys, whether cached or not.
type historyTable []historySet

type historySet struct {
	tags      [ways]uint32 // zero where empty
	histories [ways]History
}

func (t historyTable) setOf(hash uint64) (*historySet, uint32) {
	// Use the hash's low bits, since callers sample keys by the high ones.
	index, _ := bits.Mul64(hash<<32, uint64(len(t)))
	return &t[index], uint32(hash>>24) | 1
}

func (t historyTable) find(hash uint64) *History {
	s, tag := t.setOf(hash)
	for way := range s.tags {
		if s.tags[way] == tag {
			return &s.histories[way]
		}
	}
	return nil
}

// insert gives a new key the stalest entry of its set. The returned entry still holds the replaced key's history.
func (t historyTable) insert(hash uint64, now int64) *History {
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

// staleness is a key's idle time, doubled if it was used only once, so that reused keys outlast a scan.
func (h *History) staleness(now int64) int64 {
	if h.count == 1 {
		return 2 * (now - h.last)
	}
	return now - h.last
}
