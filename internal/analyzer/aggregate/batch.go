package aggregate

import (
	"bytes"
	"slices"

	"github.com/foreshard/foreshard/internal/event/arrowbatch"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Batch is the events of one record, with the hashes and slots that several analyses need computed once.
// The zero Batch is empty.
type Batch struct {
	arrowbatch.Batch
	// hashes and keySlots are computed from the keys, even for an event that names a slot of its own.
	hashes   []uint64
	keySlots []ring.Slot
	// accesses have the events' slots, which may be outside the space.
	accesses []hotkey.Access
	// hasCached says whether any event is a read that a near cache answered.
	hasCached bool
}

// Read decodes a record into b. After an error b is empty.
func (b *Batch) Read(space ring.Space, record []byte) error {
	err := b.Decode(record)
	n := b.Len()
	if cap(b.hashes) < n {
		b.hashes, b.keySlots, b.accesses = make([]uint64, n+n/4), make([]ring.Slot, n+n/4), make([]hotkey.Access, n+n/4)
	}
	keySlots, accesses, counts, ops, hasSlot := b.keySlots[:n], b.accesses[:n], b.Counts[:n], b.Ops[:n], b.HasSlot[:n]
	space.HashKeys(b.Keys, b.KeyStarts, b.hashes, keySlots)
	// From the last key to the first, since each ends where the next starts.
	keys, starts := b.Keys, b.KeyStarts[:n]
	for i := n - 1; i >= 0; i-- {
		key, a := slices.Clip(keys[starts[i]:]), &accesses[i]
		keys = keys[:starts[i]]
		a.Key, a.Count, a.Slot, a.Kind = key, counts[i], uint32(keySlots[i]), kindOfOp[ops[i]]
		if hasSlot[i] {
			a.Slot, a.Count = b.Slots[i], keyCount(key, counts[i])
		}
	}
	b.hasCached = bytes.IndexByte(ops, byte(events.Cached)) >= 0
	return err
}

var kindOfOp = [...]hotkey.Kind{
	events.Read: hotkey.Read, events.Write: hotkey.Write, events.Create: hotkey.Write, events.Delete: hotkey.Write, events.Cached: hotkey.Cached,
}

// keyCount returns what an event that names its slot adds to its key's count: nothing if it has no key.
func keyCount(key []byte, count float64) float64 {
	if len(key) == 0 {
		return 0
	}
	return count
}

func accessOf(e *events.Event, slot ring.Slot) hotkey.Access {
	a := hotkey.Access{Key: e.Key, Count: e.Weight(), Slot: uint32(slot), Kind: kindOfOp[e.Op]}
	if e.Rare {
		a.Key = nil
	}
	if e.HasSlot {
		a.Count = keyCount(a.Key, a.Count)
	}
	return a
}
