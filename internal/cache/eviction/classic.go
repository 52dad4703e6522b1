package eviction

import "math"

// LRU evicts the entry that has been unused longest.
type LRU struct{ Queues }

// NewLRU returns the policy for a cache of the given size.
func NewLRU(size int) *LRU { return &LRU{NewQueues(size, 1)} }

// Add implements [Policy].
func (p *LRU) Add(place int32, _ uint64, _ float32) { p.Push(0, place) }

// Touch implements [Policy].
func (p *LRU) Touch(place int32) {
	p.Remove(place)
	p.Push(0, place)
}

// Victim implements [Policy].
func (p *LRU) Victim() int32 {
	place, _ := p.First(0)
	return place
}

// LFU evicts the entry with the fewest uses since it came in, and among equals the one unused longest.
type LFU struct {
	Queues // one for each number of uses
	uses   []uint8
}

// NewLFU returns the policy for a cache of the given size.
func NewLFU(size int) *LFU { return &LFU{NewQueues(size, math.MaxUint8+1), make([]uint8, size)} }

// Add implements [Policy].
func (p *LFU) Add(place int32, _ uint64, _ float32) {
	p.uses[place] = 0
	p.Push(0, place)
}

// Touch implements [Policy].
func (p *LFU) Touch(place int32) {
	p.uses[place] = min(p.uses[place], math.MaxUint8-1) + 1
	p.Remove(place)
	p.Push(int(p.uses[place]), place)
}

// Victim implements [Policy].
func (p *LFU) Victim() int32 {
	for uses := 0; ; uses++ {
		if place, ok := p.First(uses); ok {
			return place
		}
	}
}
