package tap

import (
	"maps"
	"time"
)

const (
	// A time is a spike if it is above spikeFactor times what was expected, and by more than spikeMicros.
	spikeFactor, spikeMicros = 3, 1000
	// spikeMemory is how soon a second spike must follow for both to be real.
	spikeMemory = time.Minute
)

// A spikeFilter keeps a stall of the server from making one slot or command look costly. Commands are timed by the
// wall clock, so whichever runs while the server has no processor is charged for the wait.
type spikeFilter[K comparable] struct {
	last     map[K]time.Time
	prunedAt time.Time
}

// damp returns micros, or the expected time if micros is a spike that has not come before.
func (f *spikeFilter[K]) damp(k K, micros, expected float64, now time.Time) float64 {
	if micros <= spikeFactor*expected+spikeMicros {
		return micros
	}
	if f.last == nil {
		f.last = map[K]time.Time{}
	}
	if now.Sub(f.prunedAt) > spikeMemory {
		maps.DeleteFunc(f.last, func(_ K, at time.Time) bool { return now.Sub(at) > spikeMemory })
		f.prunedAt = now
	}
	before := f.last[k]
	f.last[k] = now
	if now.Sub(before) <= spikeMemory {
		return micros
	}
	return expected
}
