// Package hotkey finds the hot keys of a stream, by name, in fixed memory and with no goroutine.
//
// A [Detector] is a filter of two levels. The first is an array of counters, each shared by many keys, at which
// a cold key is filtered out. The second is a small table in which candidates are counted one by one.
// [Merge] joins the results of several detectors that each saw a part of the stream.
//
// A key is hot if its recent use is well above that of the average key, by more than chance explains, or if
// it is a fifth of all use. So uniform traffic has no hot keys.
//
// Nothing here reads a clock or is random: the same input gives the same result.
package hotkey

import (
	"cmp"
	"math"
	"math/bits"
	"time"
	"unsafe"

	"github.com/zeebo/xxh3"
)

const (
	countersPerEntry       = 8
	minEntries, maxEntries = 64, 1 << 20
	maxCount               = 1e18

	// occupied is a counter's sign bit. It says that a candidate hashes to the counter.
	occupied = 1 << 31
)

// Config sizes a detector. The zero Config is enough for the top 100 keys of a million.
type Config struct {
	// Memory is the most bytes that the detector takes, down to what 64 candidates need. The default is 64 KiB.
	Memory int
	// NameBytes is how much of a key's name is kept, up to 65,534. Longer keys are still counted apart. The default is 48.
	NameBytes int
}

// A Kind is what an access did.
type Kind uint8

// The kinds.
const (
	Read Kind = iota
	Write
	// Cached is a read that a cache in front of the store answered.
	Cached
)

// Access is one use of a key, or several.
type Access struct {
	Key []byte
	// Count is the number of uses. An access whose count is not from 1e-18 to 1e18 is ignored.
	Count float64
	// Slot is any number to report with the key, such as where it is stored.
	Slot uint32
	Kind Kind
}

// Detector finds hot keys. It is not safe for concurrent use.
type Detector struct {
	// counters hold, as float32 bits, the recent use of keys that are not candidates. A hash's low bits pick its
	// counter and its high bits its position in table, so keys that share one rarely share the other.
	counters []uint32
	table    []candidate
	// A key becomes a candidate when its counter reaches admitThreshold. A candidate is hot from hotShare of total.
	admitThreshold, hotShare float32
	// total is the recent use of all keys, and coldUse the part of it that is in the counters.
	total, coldUse float64
	countdown      int

	names     []byte
	lengths   []uint16
	nameBytes int
	size      int

	maintenance
}

type candidate struct {
	hash uint64 // zero where empty
	// recentUse is the use since the key was admitted, and decays. counts do not decay.
	recentUse float32
	slot      uint32
	counts    [Cached + 1]float64
}

func (c *candidate) add(a *Access) {
	c.recentUse += float32(a.Count)
	c.counts[min(a.Kind, Cached)] += a.Count
}

// New returns a detector. It does not allocate again, except for the results of [Detector.Top] and [Detector.Candidates].
func New(cfg Config) *Detector {
	nameBytes := min(cmp.Or(max(0, cfg.NameBytes), 48), math.MaxUint16-1)
	perEntry := int(unsafe.Sizeof(candidate{})) + nameBytes + 2 + 4*countersPerEntry
	fit := (cmp.Or(cfg.Memory, 64<<10) - int(unsafe.Sizeof(Detector{}))) / perEntry
	entries := 1 << (bits.Len(uint(min(max(fit, minEntries), maxEntries))) - 1)
	d := &Detector{
		counters: make([]uint32, entries*countersPerEntry), table: make([]candidate, entries),
		names: make([]byte, entries*nameBytes), lengths: make([]uint16, entries), nameBytes: nameBytes,
	}
	d.Reset()
	return d
}

// Reset forgets everything.
func (d *Detector) Reset() {
	clear(d.counters)
	clear(d.table)
	d.admitThreshold, d.hotShare, d.total, d.coldUse, d.countdown, d.size = 0, math.MaxFloat32, 0, 0, 1, 0
	d.maintenance = maintenance{period: minPeriod * len(d.counters), stride: 1}
}

// Observe counts an access, and returns the key's hot index: 0 if it is cold, and otherwise from 1 to 255,
// rising by 16 with each doubling of its use. It keeps no reference to the key.
func (d *Detector) Observe(a Access) uint8 {
	if !(a.Count >= 1/maxCount && a.Count <= maxCount) {
		return 0
	}
	hash := hashOf(a.Key)
	d.total += a.Count
	d.countdown--
	if d.countdown == 0 {
		d.maintain()
	}
	counter := &d.counters[hash&uint64(len(d.counters)-1)]
	if *counter&occupied != 0 {
		if c := &d.table[d.probe(hash)]; c.hash != 0 {
			c.add(&a)
			return hotIndex(c.recentUse, d.hotShare*float32(d.total))
		}
	}
	d.coldUse += a.Count
	use := math.Float32frombits(*counter&^occupied) + float32(a.Count)
	*counter = *counter&occupied | math.Float32bits(use)
	if use >= d.admitThreshold {
		d.admit(hash, &a)
	}
	return 0
}

// ObserveRare counts a sample of a key that was sampled too seldom for the count to be its own. It tells the detector
// how many keys are in use, and how much the average one is, but never makes the key a candidate or adds to its counts.
func (d *Detector) ObserveRare(key []byte, count float64) {
	if !(count >= 1/maxCount && count <= maxCount) {
		return
	}
	hash := hashOf(key)
	d.total += count
	d.countdown--
	if d.countdown == 0 {
		d.maintain()
	}
	if c := &d.table[d.probe(hash)]; c.hash != 0 {
		c.recentUse += float32(count)
		return
	}
	d.coldUse += count
	counter := &d.counters[hash&uint64(len(d.counters)-1)]
	*counter = *counter&occupied | math.Float32bits(math.Float32frombits(*counter&^occupied)+float32(count))
}

func hashOf(key []byte) uint64 { return max(1, xxh3.Hash(key)) }

func (d *Detector) homePosition(hash uint64) int { return int(hash>>32) & (len(d.table) - 1) }

// probe returns the position in the table that has the hash, or else the empty one where it would go.
func (d *Detector) probe(hash uint64) int {
	position := d.homePosition(hash)
	for d.table[position].hash != hash && d.table[position].hash != 0 {
		position = (position + 1) & (len(d.table) - 1)
	}
	return position
}

// hotIndex returns 0 below the threshold, 1 at it, and 16 more for each doubling. It takes the logarithm from the floats' bits.
func hotIndex(use, threshold float32) uint8 {
	steps := (int32(math.Float32bits(use)) - int32(math.Float32bits(threshold))) >> 19
	return uint8(min(max(steps+1, 0), math.MaxUint8))
}

func (d *Detector) admit(hash uint64, a *Access) {
	if 4*d.size >= 3*len(d.table) {
		d.evictWeakest()
	}
	position := d.probe(hash)
	d.table[position] = candidate{hash: hash, recentUse: float32(a.Count), slot: a.Slot}
	d.table[position].counts[min(a.Kind, Cached)] = a.Count
	d.lengths[position] = uint16(min(len(a.Key), d.nameBytes+1))
	copy(d.name(position), a.Key)
	d.size++
	d.admitted++

	// What the counter holds above the others was most likely this key's.
	counter := &d.counters[hash&uint64(len(d.counters)-1)]
	use := math.Float32frombits(*counter &^ occupied)
	d.coldUse = max(0, d.coldUse-a.Count)
	*counter = occupied | math.Float32bits(min(max(0, use-float32(a.Count)), float32(d.meanCounter())))
}

func (d *Detector) name(position int) []byte { return d.names[position*d.nameBytes:][:d.nameBytes] }

// Index returns a key's hot index, as [Detector.Observe] does, without counting an access.
func (d *Detector) Index(key []byte) uint8 {
	return hotIndex(d.table[d.probe(hashOf(key))].recentUse, d.hotThreshold())
}

// Advance tells the detector the time. Keys cool by it as well as by the accesses of others, so that
// none stays hot for 30 seconds after its traffic has stopped. Call it about once a second, and before asking
// for results after a pause.
func (d *Detector) Advance(now time.Time) {
	const halfLife, often = 1250 * time.Millisecond, 100 * time.Millisecond
	elapsed := now.Sub(d.lastAdvance)
	switch {
	case d.lastAdvance.IsZero() || elapsed < 0:
		d.lastAdvance = now
	case elapsed >= often:
		d.lastAdvance = now
		d.decay(math.Exp2(-float64(elapsed) / float64(halfLife)))
	}
}
