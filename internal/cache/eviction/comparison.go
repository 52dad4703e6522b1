package eviction

import "math"

const (
	minShadowSize, maxShadowSize = 256, 4096
	// comparisonMemory is about how many of the latest reads on which the two differ are counted.
	comparisonMemory = 512
	// losingMargin is in standard deviations.
	losingMargin = 3
)

// An lruComparison runs the model and LRU in two small shadow caches, to detect when the model does worse.
type lruComparison struct {
	// Keys whose hash is at most maxHash are in the sample.
	maxHash      uint64
	learned, lru shadowCache
	// advantage sums the cost of the reads that only the model would have hit, less those that only LRU would.
	// squares sums their squares. Both decay.
	advantage, squares float32
	losing             bool
}

func newLRUComparison(m *reuseModel, size int) *lruComparison {
	small := min(size, max(minShadowSize, min(size/32, maxShadowSize)))
	d := &lruComparison{maxHash: math.MaxUint64 / uint64(size) * uint64(small), learned: newShadowCache(small), lru: newShadowCache(small)}
	d.learned.ranking = &ranking{reuseModel: m, entries: make([]rankedEntry, small)}
	return d
}

func (d *lruComparison) access(hash uint64, cost float32) {
	if hash > d.maxHash {
		return
	}
	learned, lru := d.learned.access(hash, cost), d.lru.access(hash, cost)
	if learned == lru {
		return
	}
	if lru {
		cost = -cost
	}
	const keep = 1 - 1.0/comparisonMemory
	d.advantage, d.squares = d.advantage*keep+cost, d.squares*keep*keep+cost*cost
	// The model is turned off when it is behind by more than the margin, and on again as soon as it is ahead.
	// The advantage is clamped both ways, so that a change of traffic shows soon.
	margin := losingMargin * float32(math.Sqrt(float64(d.squares)))
	d.advantage = min(max(d.advantage, -2*margin), 2*margin)
	d.losing = d.advantage < -margin || d.losing && d.advantage < 0
}

// A shadowCache simulates a cache on a sample of the keys. It holds their hashes and no values.
type shadowCache struct {
	indexes map[uint64]int32
	hashes  []uint64
	lru     *LRU
	ranking *ranking // nil for LRU alone
}

func newShadowCache(size int) shadowCache {
	return shadowCache{indexes: make(map[uint64]int32, size), hashes: make([]uint64, 0, size), lru: NewLRU(size)}
}

func (m *shadowCache) access(hash uint64, cost float32) (hit bool) {
	index, hit := m.indexes[hash]
	switch {
	case hit:
		m.lru.Touch(index)
	case len(m.hashes) < cap(m.hashes):
		index, m.hashes = int32(len(m.hashes)), append(m.hashes, hash)
		m.indexes[hash] = index
		m.lru.Add(index, hash, cost)
	default:
		index = m.victim()
		delete(m.indexes, m.hashes[index])
		m.indexes[hash], m.hashes[index] = index, hash
		m.lru.Touch(index)
	}
	if m.ranking != nil {
		m.ranking.Add(index, hash, cost)
	}
	return hit
}

func (m *shadowCache) victim() int32 {
	if m.ranking != nil {
		if index := m.ranking.Victim(); index >= 0 {
			return index
		}
	}
	return m.lru.Victim()
}
