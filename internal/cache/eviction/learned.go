package eviction

import (
	"github.com/foreshard/foreshard/internal/cache/reuse"
)

// Time passes mostly with misses, since only they make room scarce.
const missTicks, hitTicks = 8, 1

// Learned evicts by a model of reuse that it trains as it goes. While the model is untrained, or does
// worse than LRU would, it is LRU.
type Learned struct {
	model
	ranking ranking
	lru     *LRU
	duel    *duel
}

// NewLearned returns the policy for a cache of the given size.
func NewLearned(size int) *Learned {
	// A turnover is the time in which misses alone would replace every entry.
	turnover := int64(size) * missTicks
	p := &Learned{lru: NewLRU(size)}
	p.scale, p.youth = reuse.NewScale(max(1, turnover/32), turnover*16), turnover/128
	p.Learner = reuse.NewLearner(reuse.Config{Scale: p.scale, Keys: max(4*size, min(16*size, 1<<20)), Horizon: turnover})
	p.ranking = ranking{model: &p.model, entries: make([]rankedEntry, size)}
	p.duel = newDuel(&p.model, size)
	return p
}

// Observe notes a read of any key. It comes before the Touch or Add that the read leads to.
// hit says that the key was among this policy's entries.
func (p *Learned) Observe(hash uint64, group uint8, when reuse.When, hit bool) {
	p.now += hitTicks
	if !hit {
		p.now += missTicks - hitTicks
	}
	p.Learner.Observe(hash, reuse.Access{Tick: p.now, Group: group, When: when})
}

// Leading reports whether the model chooses the victims.
func (p *Learned) Leading() bool { return p.Forest() != nil && !p.duel.losing }

// Add implements [Policy].
func (p *Learned) Add(place int32, hash uint64, cost float32) {
	p.lru.Add(place, hash, cost)
	p.ranking.Add(place, hash, cost)
	p.duel.access(hash, cost)
}

// Touch implements [Policy].
func (p *Learned) Touch(place int32) {
	p.lru.Touch(place)
	p.ranking.Touch(place)
	e := &p.ranking.entries[place]
	p.duel.access(e.hash, e.cost)
}

// Remove implements [Policy].
func (p *Learned) Remove(place int32) {
	p.lru.Remove(place)
	p.ranking.Remove(place)
}

// Victim implements [Policy].
func (p *Learned) Victim() int32 {
	if p.Leading() {
		if place := p.ranking.Victim(); place >= 0 {
			return place
		}
	}
	return p.lru.Victim()
}
