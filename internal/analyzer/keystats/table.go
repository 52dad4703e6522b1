package keystats

import (
	"cmp"
	"math"
	"slices"
)

const (
	// MaxKeys is the most keys that a table counts.
	MaxKeys = 2048

	chains   = 8 * MaxKeys
	counters = 8 * MaxKeys
	// decayEvery is the number of accesses after which all recent use is halved.
	decayEvery = 1 << 18
)

// A Table counts the first keys that it sees. Once it is full, a key that is used much more than one of
// those replaces it. It is not safe for concurrent use.
type Table struct {
	// heads and links are the chains of a hash table. A key's number in them is its index plus one. The number
	// zero ends a chain, and is a valid index into links and hashes, which saves a branch.
	heads  [chains]uint16
	links  [1 + MaxKeys]uint16
	hashes [1 + MaxKeys]uint64
	keys   []keyCounts

	// partial says that some access is in no key's counts.
	partial bool

	// counters hold, by hash, the recent use of the keys that are not in the table. uncounted is their sum, and
	// uncountedEvents the number of events in it.
	counters        [counters]float32
	uncounted       float64
	uncountedEvents float64
	sinceDecay      int
	cursor          int
}

// Observe counts accesses to a key, whose xxhash64 is given. It keeps no reference to name.
func (t *Table) Observe(hash uint64, name []byte, at int64, count float64) {
	t.sinceDecay++
	if t.sinceDecay == decayEvery {
		t.decay()
	}
	// The CPU cannot predict whether a chain is empty, so compare the hash before testing for that.
	for number := t.heads[hash%chains]; ; {
		if t.hashes[number] == hash && number != 0 {
			t.keys[number-1].add(at, count)
			return
		}
		number = t.links[number]
		if number == 0 {
			break
		}
	}
	index := len(t.keys)
	if index < MaxKeys {
		t.keys = append(t.keys, keyCounts{})
	} else {
		index = t.tryEvict(hash, count)
		if index < 0 {
			return
		}
	}
	k := &t.keys[index]
	hour, day := k.hour.reset(hourBuckets), k.day.reset(dayBuckets)
	*k = newKeyCounts(string(name[:min(len(name), MaxName)]))
	k.hour, k.day = hour, day
	k.complete, k.cut = !t.partial, len(name) > MaxName
	t.link(index, hash)
	k.add(at, count)
	if counter := t.counter(hash); *counter > 0 {
		mean := float32(t.uncounted / counters)
		k.recentUse, *counter = max(k.recentUse, *counter-mean), min(*counter, mean)
	}
}

func (t *Table) counter(hash uint64) *float32 { return &t.counters[hash>>32%counters] }

// tryEvict counts an access to a key that is not in the full table. If that key is used much more than one of the
// next few in the table, it evicts that one and returns its index. Otherwise it returns -1.
func (t *Table) tryEvict(hash uint64, count float64) int {
	counter := t.counter(hash)
	*counter += float32(count)
	t.partial, t.uncounted, t.uncountedEvents = true, t.uncounted+count, t.uncountedEvents+1

	// The counter must be about four standard deviations above the mean.
	mean := t.uncounted / counters
	excess := float64(*counter) - mean
	if excess*math.Abs(excess)*t.uncountedEvents*t.uncountedEvents <= 16*(mean*t.uncountedEvents+t.uncounted)*t.uncounted {
		return -1
	}
	const candidates = 4
	for range candidates {
		t.cursor = (t.cursor + 1) % MaxKeys
		if excess > 2*float64(t.keys[t.cursor].recentUse) {
			t.unlink(t.cursor)
			return t.cursor
		}
	}
	return -1
}

func (t *Table) link(index int, hash uint64) {
	head := &t.heads[hash%chains]
	t.hashes[index+1], t.links[index+1], *head = hash, *head, uint16(index+1)
}

func (t *Table) unlink(index int) {
	link := &t.heads[t.hashes[index+1]%chains]
	for int(*link) != index+1 {
		link = &t.links[*link]
	}
	*link = t.links[index+1]
}

func (t *Table) decay() {
	const negligible = 1e-6
	halve := func(x float32) float32 {
		if x < negligible {
			return 0
		}
		return min(x, math.MaxFloat32) / 2
	}
	for i, use := range &t.counters {
		t.counters[i] = halve(use)
	}
	for i := range t.keys {
		t.keys[i].recentUse = halve(t.keys[i].recentUse)
	}
	t.sinceDecay, t.uncounted, t.uncountedEvents = 0, t.uncounted/2, t.uncountedEvents/2
}

// MarkIncomplete notes that some accesses, of any keys, will never be counted.
func (t *Table) MarkIncomplete() {
	t.partial = true
	for i := range t.keys {
		t.keys[i].complete = false
	}
}

// byRecentUse returns the indexes of the keys, the most used first.
func (t *Table) byRecentUse() []int {
	indexes := make([]int, len(t.keys))
	for i := range indexes {
		indexes[i] = i
	}
	slices.SortStableFunc(indexes, func(a, b int) int { return cmp.Compare(t.keys[b].recentUse, t.keys[a].recentUse) })
	return indexes
}
