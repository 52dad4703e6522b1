package hotkey

import (
	"cmp"
	"slices"
)

// Key is a key and its use.
type Key struct {
	// Name is the key's bytes, which need not be text. If Cut is set it is only the start of them.
	Name string
	Cut  bool
	// Slot is the one that was given with the key's accesses.
	Slot uint32
	// Index is the hot index: 0 if the key is cold now.
	Index uint8
	// The counts are since they were last cleared. They are never too high: they miss only the uses that
	// the key had while it was too cold to be a candidate.
	Reads, Writes, Cached float64
}

// Total returns the uses of all kinds.
func (k Key) Total() float64 { return k.Reads + k.Writes + k.Cached }

// Top returns up to n keys that are hot now, the most used first.
func (d *Detector) Top(n int) []Key {
	return hottest(slices.DeleteFunc(d.keys(), func(k Key) bool { return k.Index == 0 }), n)
}

// Candidates returns up to n keys, hot or not, the most used first. These are the lists to [Merge]:
// a key that is hot in one part of a stream has uses in the others too.
func (d *Detector) Candidates(n int) []Key { return hottest(d.keys(), n) }

func (d *Detector) keys() []Key {
	d.estimateDistinct()
	keys, threshold := make([]Key, 0, d.size), d.hotThreshold()
	for position, c := range d.table {
		if length := int(d.lengths[position]); c.hash != 0 && (c.count() > 0 || c.recentUse >= threshold) {
			keys = append(keys, Key{
				Name: string(d.name(position)[:min(length, d.nameBytes)]), Cut: length > d.nameBytes, Slot: c.slot,
				Index: hotIndex(c.recentUse, threshold), Reads: c.counts[Read], Writes: c.counts[Write], Cached: c.counts[Cached],
			})
		}
	}
	return keys
}

// ClearCounts resets the counts, so that they become those of a period. Keys stay as hot as they are.
func (d *Detector) ClearCounts() {
	for i := range d.table {
		clear(d.table[i].counts[:])
	}
	d.counted = -d.total
}

// Merge sums the uses of each key over the lists, and returns up to n keys, the most used first, each with its
// highest index. A key gets nothing from a list that it is not on, so merge lists that are longer than the one you want.
func Merge(n int, lists ...[]Key) []Key {
	var merged []Key
	entries := map[Key]int{}
	for _, list := range lists {
		for _, key := range list {
			identity := Key{Name: key.Name, Cut: key.Cut, Slot: key.Slot}
			position, seen := entries[identity]
			if !seen {
				position, entries[identity] = len(merged), len(merged)
				merged = append(merged, identity)
			}
			sum := &merged[position]
			sum.Index = max(sum.Index, key.Index)
			sum.Reads += key.Reads
			sum.Writes += key.Writes
			sum.Cached += key.Cached
		}
	}
	return hottest(merged, n)
}

func hottest(keys []Key, n int) []Key {
	slices.SortFunc(keys, func(a, b Key) int {
		if order := cmp.Compare(b.Total(), a.Total()); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Slot, b.Slot))
	})
	return keys[:max(0, min(n, len(keys)))]
}
