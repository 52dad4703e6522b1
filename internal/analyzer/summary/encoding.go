package summary

import (
	"errors"
	"slices"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

var currentVersion = packed.Versioned{Version: 1}

func (s *SlotLoad) sums() [5]*float64 {
	return [...]*float64{&s.Load, &s.Writes, &s.Creates, &s.Deletes, &s.Bytes}
}

// packLoads writes six varints for each slot: the number of slots skipped before it, then its five sums.
// As JSON a busy window is five times the size.
func packLoads(slots []SlotLoad) []byte {
	w := make(packed.Writer, 0, 12*len(slots))
	var next ring.Slot
	for _, slot := range slots {
		w.Uint(uint64(slot.Slot - next))
		next = slot.Slot + 1
		for _, sum := range slot.sums() {
			w.Sum(*sum)
		}
	}
	return w
}

func unpackLoads(data []byte, slotCount int) ([]SlotLoad, error) {
	r := packed.NewReader(data)
	var slots []SlotLoad
	for next := 0; r.More(); next++ {
		next += r.Count(slotCount)
		r.Require(next < slotCount)
		slot := SlotLoad{Slot: ring.Slot(next)}
		for _, sum := range slot.sums() {
			*sum = r.Sum()
		}
		slots = append(slots, slot)
	}
	if !r.OK() {
		return nil, errors.New("the slot loads are damaged")
	}
	return slots, nil
}

func (c *Costs) sums() [5]*float64 {
	return [...]*float64{&c.CPU, &c.BytesIn, &c.BytesOut, &c.Written, &c.KeyMemory}
}

// packCosts writes five varints for each slot of packLoads, or nothing if no slot has a cost. The costs are
// apart from the loads so that releases without them can read the rest.
func packCosts(slots []SlotLoad) []byte {
	if !slices.ContainsFunc(slots, func(s SlotLoad) bool { return s.Costs != Costs{} }) {
		return nil
	}
	w := make(packed.Writer, 0, 20*len(slots))
	for _, slot := range slots {
		for _, sum := range slot.Costs.sums() {
			w.Sum(packed.Shortened(*sum))
		}
	}
	return w
}

func unpackCosts(data []byte, slots []SlotLoad) error {
	if len(data) == 0 {
		return nil
	}
	r := packed.NewReader(data)
	for i := range slots {
		for _, sum := range slots[i].Costs.sums() {
			*sum = r.Sum()
		}
	}
	if r.End() != nil {
		return errors.New("the slot costs are damaged")
	}
	return nil
}

// storedKey has a UTF-8 name as text and any other in base64, because JSON would replace invalid bytes.
type storedKey struct {
	Text   string  `json:"key,omitempty"`
	Bytes  []byte  `json:"key_base64,omitempty"`
	Cut    bool    `json:"cut,omitempty"`
	Slot   uint32  `json:"slot"`
	Reads  float64 `json:"reads,omitempty"`
	Writes float64 `json:"writes,omitempty"`
	Cached float64 `json:"cached,omitempty"`
	Index  uint8   `json:"index,omitempty"`
}

func storeKeys(keys []hotkey.Key) []storedKey {
	stored := make([]storedKey, len(keys))
	for i, key := range keys {
		stored[i] = storedKey{Text: key.Name, Cut: key.Cut, Slot: key.Slot, Reads: key.Reads, Writes: key.Writes, Cached: key.Cached, Index: key.Index}
		if !utf8.ValidString(key.Name) {
			stored[i].Text, stored[i].Bytes = "", []byte(key.Name)
		}
	}
	return stored
}

func restoreKeys(stored []storedKey, slots int) ([]hotkey.Key, error) {
	var keys []hotkey.Key
	for _, s := range stored[:min(len(stored), TopKeys)] {
		if !packed.ValidSum(s.Reads) || !packed.ValidSum(s.Writes) || !packed.ValidSum(s.Cached) || int64(s.Slot) >= int64(slots) {
			return nil, errors.New("a key's slot or counts are out of range")
		}
		keys = append(keys, hotkey.Key{
			Name: s.Text + string(s.Bytes), Cut: s.Cut, Slot: s.Slot, Index: s.Index, Reads: s.Reads, Writes: s.Writes, Cached: s.Cached,
		})
	}
	return keys, nil
}
