package cachesim

import (
	"container/heap"
	"math"
	"slices"
)

const neverRead = math.MaxInt

// Belady returns the most that a cache can hit without prefetching: it evicts the key whose next read is
// furthest off, which may be the key just fetched.
func (t *Trace) Belady(size int) PolicyResult {
	// A read that comes after a write of its key cannot be a hit, so the key is then as good as never read.
	nextRead, upcoming := make([]int, len(t.accesses)), slices.Repeat([]int{neverRead}, len(t.keys))
	for i, a := range slices.Backward(t.accesses) {
		nextRead[i], upcoming[a.key] = upcoming[a.key], i
		if a.write {
			upcoming[a.key] = neverRead
		}
	}

	// The heap holds each cached key as the position of its next read. Past positions are removed in bulk.
	var awaited furthestFirst
	willHit := make([]bool, len(t.accesses))
	hits, cached := 0, 0
	for i, a := range t.accesses {
		if willHit[i] {
			hits, cached = hits+1, cached-1
		}
		if a.write || nextRead[i] == neverRead {
			continue
		}
		heap.Push(&awaited, nextRead[i])
		willHit[nextRead[i]], cached = true, cached+1
		if cached > size {
			willHit[heap.Pop(&awaited).(int)], cached = false, cached-1
		}
		if len(awaited) > 2*size+1024 {
			awaited = slices.DeleteFunc(awaited, func(read int) bool { return read <= i })
			heap.Init(&awaited)
		}
	}
	return PolicyResult{Name: "belady", HitRatio: float64(hits) / float64(t.reads), Fetches: t.reads - hits}
}

type furthestFirst []int

func (h furthestFirst) Len() int           { return len(h) }
func (h furthestFirst) Less(i, j int) bool { return h[i] > h[j] }
func (h furthestFirst) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *furthestFirst) Push(read any)     { *h = append(*h, read.(int)) }

func (h *furthestFirst) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
