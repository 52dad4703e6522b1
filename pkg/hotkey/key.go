package hotkey

import (
	"cmp"
	"slices"
)

// Key is a hot key and its use.
type Key struct {
	// Name is the key's bytes, which need not be text. If Cut is set it is only the first MaxName of them.
	Name string
	Cut  bool
	// Slot is the one that was given with the key's accesses.
	Slot          uint32
	Reads, Writes float64
}

// Total returns the reads and writes together.
func (k Key) Total() float64 { return k.Reads + k.Writes }

// Merge sums the uses of each key over the lists, and returns up to n keys, the most used first. A key
// gets nothing from a list that it is not on, so merge lists that are longer than the one you want.
func Merge(n int, lists ...[]Key) []Key {
	var merged []Key
	places := map[Key]int{}
	for _, list := range lists {
		for _, key := range list {
			identity := Key{Name: key.Name, Cut: key.Cut, Slot: key.Slot}
			place, seen := places[identity]
			if !seen {
				place, places[identity] = len(merged), len(merged)
				merged = append(merged, identity)
			}
			merged[place].Reads += key.Reads
			merged[place].Writes += key.Writes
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
