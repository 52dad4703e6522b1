package eviction

import "math"

// LRU evicts the entry that has been unused longest.
type LRU struct{ Queues }

// NewLRU returns the policy for a cache of the given size.
func NewLRU(size int) *LRU { return &LRU{NewQueues(size, 1)} }

// Add implements [Policy].
func (p *LRU) Add(index int32, _ uint64, _ float32) { p.Push(0, index) }

// Touch implements [Policy].
func (p *LRU) Touch(index int32) {
	p.Remove(index)
	p.Push(0, index)
}

// Victim implements [Policy].
func (p *LRU) Victim() int32 {
	index, _ := p.First(0)
	return index
}

// LFU evicts the entry with the fewest uses since it came in, and among equals the one unused longest.
type LFU struct {
	Queues // one for each number of uses
	uses   []uint8
}

// NewLFU returns the policy for a cache of the given size.
func NewLFU(size int) *LFU { return &LFU{NewQueues(size, math.MaxUint8+1), make([]uint8, size)} }

// Add implements [Policy].
func (p *LFU) Add(index int32, _ uint64, _ float32) {
	p.uses[index] = 0
	p.Push(0, index)
}

// Touch implements [Policy].
func (p *LFU) Touch(index int32) {
	p.uses[index] = min(p.uses[index], math.MaxUint8-1) + 1
	p.Remove(index)
	p.Push(int(p.uses[index]), index)
}

// Victim implements [Policy].
func (p *LFU) Victim() int32 {
	for uses := 0; ; uses++ {
		if index, ok := p.First(uses); ok {
			return index
		}
	}
}
