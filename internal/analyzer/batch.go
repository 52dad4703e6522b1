package analyzer

import (
	"bytes"
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Batch is the events of one record, with what several analyses need of each worked out once.
// The zero Batch is empty.
type Batch struct {
	events []events.Event
	times  []int64  // Unix microseconds
	hashes []uint64 // of the whole keys
	// accesses have the events' slots, which may be outside the space.
	accesses []hotkey.Access
	// cached says whether any event is a read that a near cache answered.
	cached bool
}

// Set makes b the batch of the given valid events, to which it keeps referring. It returns b.
func (b *Batch) Set(space ring.Space, all []events.Event) *Batch {
	if cap(b.times) < len(all) {
		room := len(all) + len(all)/4
		b.times, b.hashes, b.accesses = make([]int64, room), make([]uint64, room), make([]hotkey.Access, room)
	}
	times, hashes, accesses, cached := b.times[:len(all)], b.hashes[:len(all)], b.accesses[:len(all)], false
	// A key without a tag has its slot in the top bits of the hash that is needed anyway.
	hashed, shift := space != ring.ClusterSpace(), bits.LeadingZeros64(uint64(space.Len()-1))&63
	for i := range all {
		e := &all[i]
		hash := xxhash.Sum64(e.Key)
		slot := ring.Slot(hash >> shift)
		if e.HasSlot || !hashed || bytes.IndexByte(e.Key, '{') >= 0 {
			slot, _ = SlotOf(space, e)
		}
		times[i], hashes[i] = e.Time.UnixMicro(), hash
		a := &accesses[i]
		a.Key, a.Count, a.Slot, a.Kind = e.Key, countOf(e), uint32(slot), kinds[e.Op]
		cached = cached || e.Op == events.Cached
	}
	*b = Batch{all, times, hashes, accesses, cached}
	return b
}

var kinds = [...]hotkey.Kind{
	events.Read: hotkey.Read, events.Write: hotkey.Write, events.Create: hotkey.Write, events.Delete: hotkey.Write, events.Cached: hotkey.Cached,
}

// countOf gives no count to an event that has a slot in place of a key.
func countOf(e *events.Event) float64 {
	if e.HasSlot && len(e.Key) == 0 {
		return 0
	}
	return e.Weight()
}

func accessOf(e *events.Event, slot ring.Slot) hotkey.Access {
	return hotkey.Access{Key: e.Key, Count: countOf(e), Slot: uint32(slot), Kind: kinds[e.Op]}
}
