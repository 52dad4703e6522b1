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
	// fadeEvery is the number of accesses after which heat is halved.
	fadeEvery = 1 << 18
)

// A Table counts the first keys that it sees. Once it is full, a key that is used much more than one of
// those takes its place. It is not safe for concurrent use.
type Table struct {
	// heads and links chain the keys by their hashes. A key's number in them is its place plus one, and
	// the number zero, which ends a chain, can be looked at like any other.
	heads  [chains]uint16
	links  [1 + MaxKeys]uint16
	hashes [1 + MaxKeys]uint64
	keys   []key

	// partial says that some access is in no key's counts.
	partial bool

	// counters hold the recent use of the keys that are not counted, uncounted is their sum, and draws the number of events in it.
	counters  [counters]float32
	uncounted float64
	draws     float64
	sinceFade int
	hand      int
}

// Observe counts accesses to a key, whose xxhash64 is given. It keeps no reference to name.
func (t *Table) Observe(hash uint64, name []byte, at int64, count float64) {
	t.sinceFade++
	if t.sinceFade == fadeEvery {
		t.fade()
	}
	// Whether a chain is empty cannot be predicted, so that is not asked first.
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
	place := len(t.keys)
	if place < MaxKeys {
		t.keys = append(t.keys, key{})
	} else if place = t.displaced(hash, count); place < 0 {
		return
	}
	k := &t.keys[place]
	hour, day := k.hour.emptied(hourBuckets), k.day.emptied(dayBuckets)
	*k = newKey(string(name[:min(len(name), MaxName)]))
	k.hour, k.day = hour, day
	k.whole, k.cut = !t.partial, len(name) > MaxName
	t.link(place, hash)
	k.add(at, count)
	if counter := t.counter(hash); *counter > 0 {
		mean := float32(t.uncounted / counters)
		k.heat, *counter = max(k.heat, *counter-mean), min(*counter, mean)
	}
}

func (t *Table) counter(hash uint64) *float32 { return &t.counters[hash>>32%counters] }

// displaced counts an access to a key that is not in the full table, and returns the place that it has won, or -1.
func (t *Table) displaced(hash uint64, count float64) int {
	counter := t.counter(hash)
	*counter += float32(count)
	t.partial, t.uncounted, t.draws = true, t.uncounted+count, t.draws+1

	// Its counter must be above the mean by more than chance explains.
	mean := t.uncounted / counters
	excess := float64(*counter) - mean
	if excess*math.Abs(excess)*t.draws*t.draws <= 16*(mean*t.draws+t.uncounted)*t.uncounted {
		return -1
	}
	const looks = 4
	for range looks {
		t.hand = (t.hand + 1) % MaxKeys
		if excess > 2*float64(t.keys[t.hand].heat) {
			t.unlink(t.hand)
			return t.hand
		}
	}
	return -1
}

func (t *Table) link(place int, hash uint64) {
	head := &t.heads[hash%chains]
	t.hashes[place+1], t.links[place+1], *head = hash, *head, uint16(place+1)
}

func (t *Table) unlink(place int) {
	link := &t.heads[t.hashes[place+1]%chains]
	for int(*link) != place+1 {
		link = &t.links[*link]
	}
	*link = t.links[place+1]
}

func (t *Table) fade() {
	const faint = 1e-6
	halve := func(x float32) float32 {
		if x < faint {
			return 0
		}
		return min(x, math.MaxFloat32) / 2
	}
	for i, use := range &t.counters {
		t.counters[i] = halve(use)
	}
	for i := range t.keys {
		t.keys[i].heat = halve(t.keys[i].heat)
	}
	t.sinceFade, t.uncounted, t.draws = 0, t.uncounted/2, t.draws/2
}

// Missed says that some accesses, of any keys, will never be counted.
func (t *Table) Missed() {
	t.partial = true
	for i := range t.keys {
		t.keys[i].whole = false
	}
}

// byHeat returns the places of the keys, the hottest first.
func (t *Table) byHeat() []int {
	places := make([]int, len(t.keys))
	for i := range places {
		places[i] = i
	}
	slices.SortStableFunc(places, func(a, b int) int { return cmp.Compare(t.keys[b].heat, t.keys[a].heat) })
	return places
}
