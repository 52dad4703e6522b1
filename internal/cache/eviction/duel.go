package eviction

import "math"

const (
	minMiniature, maxMiniature = 256, 4096
	// duelMemory is about how many of the reads on which the two differ are remembered.
	duelMemory = 512
	// losingMargin is in standard deviations.
	losingMargin = 3
)

// A duel plays the model against LRU in two miniature caches, which see the same sample of the keys and hold no values.
type duel struct {
	// Keys whose hash is at most limit are in the sample.
	limit        uint64
	learned, lru miniature
	// lead sums the cost of the reads that only the model would have hit, less those that only LRU would.
	// squares sums their squares. Both fade.
	lead, squares float32
	losing        bool
}

func newDuel(m *model, size int) *duel {
	small := min(size, max(minMiniature, min(size/32, maxMiniature)))
	d := &duel{limit: math.MaxUint64 / uint64(size) * uint64(small), learned: newMiniature(small), lru: newMiniature(small)}
	d.learned.ranking = &ranking{model: m, entries: make([]rankedEntry, small)}
	return d
}

func (d *duel) access(hash uint64, cost float32) {
	if hash > d.limit {
		return
	}
	learned, lru := d.learned.access(hash, cost), d.lru.access(hash, cost)
	if learned == lru {
		return
	}
	if lru {
		cost = -cost
	}
	const keep = 1 - 1.0/duelMemory
	d.lead, d.squares = d.lead*keep+cost, d.squares*keep*keep+cost*cost
	// The model must be behind by more than chance explains, and is back as soon as it is ahead. A long lead
	// either way is forgotten, so that a change of traffic shows soon.
	margin := losingMargin * float32(math.Sqrt(float64(d.squares)))
	d.lead = min(max(d.lead, -2*margin), 2*margin)
	d.losing = d.lead < -margin || d.losing && d.lead < 0
}

type miniature struct {
	places  map[uint64]int32
	hashes  []uint64
	lru     *LRU
	ranking *ranking // nil for LRU alone
}

func newMiniature(size int) miniature {
	return miniature{places: make(map[uint64]int32, size), hashes: make([]uint64, 0, size), lru: NewLRU(size)}
}

func (m *miniature) access(hash uint64, cost float32) (hit bool) {
	place, hit := m.places[hash]
	switch {
	case hit:
		m.lru.Touch(place)
	case len(m.hashes) < cap(m.hashes):
		place, m.hashes = int32(len(m.hashes)), append(m.hashes, hash)
		m.places[hash] = place
		m.lru.Add(place, hash, cost)
	default:
		place = m.victim()
		delete(m.places, m.hashes[place])
		m.places[hash], m.hashes[place] = place, hash
		m.lru.Touch(place)
	}
	if m.ranking != nil {
		m.ranking.Add(place, hash, cost)
	}
	return hit
}

func (m *miniature) victim() int32 {
	if m.ranking != nil {
		if place := m.ranking.Victim(); place >= 0 {
			return place
		}
	}
	return m.lru.Victim()
}
