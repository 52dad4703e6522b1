// Package hotkey finds the most used keys of a stream, by name and in fixed memory.
//
// A [Detector] has two levels. An array of counters, each shared by many keys, keeps cold keys out of
// a small table in which the others are counted one by one. [Merge] joins the results of several
// detectors that each saw a part of the stream.
//
// Nothing here reads a clock or depends on a random seed: the same input gives the same result.
package hotkey

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

const (
	// DefaultKeys is the number of keys that a detector follows by default.
	DefaultKeys = 512
	// MaxName is the number of bytes kept of a key's name. Longer keys are still counted apart.
	MaxName = 192

	maxKeys        = 1 << 20
	ways           = 8
	countersPerKey = 8
)

// Access is one use of a key, or several.
type Access struct {
	Key []byte
	// Slot is any number to report with the key, such as where it is stored.
	Slot uint32
	// Count is the number of uses. An access whose count is not positive is ignored.
	Count float64
	Write bool
}

// Detector counts the uses of the hottest keys. It is not safe for concurrent use.
type Detector struct {
	// counters[i] is at least the use of any key that hashes to i and is not in the table.
	counters []float64
	buckets  []bucket
	entries  []entry // ways for each bucket
}

// bucket holds what every access reads, apart from the names, which few do.
type bucket struct {
	hashes [ways]uint64 // zero where empty
	// ranks are upper bounds: the counted uses, plus what the key's counter held when it came in.
	ranks [ways]float64
	// floor is at most the lowest rank.
	floor float64
}

type entry struct {
	reads, writes float64
	slot          uint32
	length        uint32
	name          [MaxName]byte
}

// New returns a detector that follows at least the given number of keys, in 300 bytes each. Zero means
// DefaultKeys. Follow about five times as many keys as you will ask [Detector.Top] for.
func New(keys int) *Detector {
	if keys <= 0 {
		keys = DefaultKeys
	}
	size := 1 << bits.Len(uint(min(max(keys, ways), maxKeys)-1))
	return &Detector{
		counters: make([]float64, size*countersPerKey),
		buckets:  make([]bucket, size/ways),
		entries:  make([]entry, size),
	}
}

// Observe counts an access. It does not allocate, and keeps no reference to the key.
func (d *Detector) Observe(a Access) {
	if !(a.Count > 0) {
		return
	}
	hash := max(1, xxhash.Sum64(a.Key))
	index := int(hash>>32) & (len(d.buckets) - 1)
	b := &d.buckets[index]
	for way := range b.hashes {
		if b.hashes[way] == hash {
			b.ranks[way] += a.Count
			d.entries[index*ways+way].add(a)
			return
		}
	}

	counter := d.counter(hash)
	rank := *counter + a.Count
	if rank > b.floor {
		way := b.coldest()
		if b.floor = b.ranks[way]; rank > b.floor {
			evicted := d.counter(b.hashes[way])
			*evicted = max(*evicted, b.ranks[way])
			b.hashes[way], b.ranks[way] = hash, rank
			d.entries[index*ways+way].start(a)
			return
		}
	}
	*counter = rank
}

// counter uses the hash's low bits, and buckets its high ones, so that keys which share one rarely share the other.
func (d *Detector) counter(hash uint64) *float64 {
	return &d.counters[hash&uint64(len(d.counters)-1)]
}

func (b *bucket) coldest() int {
	coldest := 0
	for way := range b.ranks {
		if b.ranks[way] < b.ranks[coldest] {
			coldest = way
		}
	}
	return coldest
}

func (e *entry) start(a Access) {
	e.reads, e.writes, e.slot, e.length = 0, 0, a.Slot, uint32(len(a.Key))
	copy(e.name[:], a.Key)
	e.add(a)
}

func (e *entry) add(a Access) {
	if a.Write {
		e.writes += a.Count
	} else {
		e.reads += a.Count
	}
}

// Top returns up to n keys, the most used first. Counts are never too high: they miss only the uses
// that a key had while it was too cold to be followed.
func (d *Detector) Top(n int) []Key {
	var keys []Key
	for i := range d.entries {
		if e := &d.entries[i]; d.buckets[i/ways].hashes[i%ways] != 0 {
			keys = append(keys, Key{
				Name: string(e.name[:min(e.length, MaxName)]), Cut: e.length > MaxName,
				Slot: e.slot, Reads: e.reads, Writes: e.writes,
			})
		}
	}
	return hottest(keys, n)
}

// Reset forgets every key.
func (d *Detector) Reset() {
	clear(d.counters)
	clear(d.buckets)
}
