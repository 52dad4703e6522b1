package eviction

import (
	"github.com/foreshard/foreshard/internal/cache/reuse"
)

// The model's clock advances mostly on misses, since only they cause evictions.
const missTicks, hitTicks = 8, 1

// Learned evicts by a model of reuse that it trains as it goes. While the model is untrained, or does
// worse than LRU would, it is LRU.
type Learned struct {
	reuseModel
	ranking    ranking
	lru        *LRU
	comparison *lruComparison
}

// NewLearned returns the policy for a cache of the given size.
func NewLearned(size int) *Learned {
	// A turnover is the time in which misses alone would replace every entry.
	turnover := int64(size) * missTicks
	p := &Learned{lru: NewLRU(size)}
	p.scale, p.minAge = reuse.NewScale(max(1, turnover/32), turnover*16), turnover/128
	p.Learner = reuse.NewLearner(reuse.Config{Scale: p.scale, Keys: max(4*size, min(16*size, 1<<20)), Horizon: turnover})
	p.ranking = ranking{reuseModel: &p.reuseModel, entries: make([]rankedEntry, size)}
	p.comparison = newLRUComparison(&p.reuseModel, size)
	return p
}

// Observe notes a read of any key. It comes before the Touch or Add that the read leads to.
// hit says that the key was among this policy's entries.
func (p *Learned) Observe(hash uint64, group uint8, hour reuse.HourOfWeek, hit bool) {
	p.now += hitTicks
	if !hit {
		p.now += missTicks - hitTicks
	}
	p.Learner.Observe(hash, reuse.Access{Tick: p.now, Group: group, HourOfWeek: hour})
}

// ModelInUse reports whether the model chooses the victims.
func (p *Learned) ModelInUse() bool { return p.Forest() != nil && !p.comparison.losing }

// Add implements [Policy].
func (p *Learned) Add(index int32, hash uint64, cost float32) {
	p.lru.Add(index, hash, cost)
	p.ranking.Add(index, hash, cost)
	p.comparison.access(hash, cost)
}

// Touch implements [Policy].
func (p *Learned) Touch(index int32) {
	p.lru.Touch(index)
	p.ranking.Touch(index)
	e := &p.ranking.entries[index]
	p.comparison.access(e.hash, e.cost)
}

// Remove implements [Policy].
func (p *Learned) Remove(index int32) {
	p.lru.Remove(index)
	p.ranking.Remove(index)
}

// Victim implements [Policy].
func (p *Learned) Victim() int32 {
	if p.ModelInUse() {
		if index := p.ranking.Victim(); index >= 0 {
			return index
		}
	}
	return p.lru.Victim()
}
