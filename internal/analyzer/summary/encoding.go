package summary

import (
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxFigure is far above any real sum, and low enough that sums of figures stay finite.
const maxFigure = 1e100

var current = packed.Versioned{Version: 1}

func validFigure(x float64) bool { return x >= 0 && x <= maxFigure }

func (s *SlotLoad) figures() [5]*float64 {
	return [...]*float64{&s.Load, &s.Writes, &s.Creates, &s.Deletes, &s.Bytes}
}

// packLoads writes six varints for each slot: its distance from the one before, then its figures. A figure's
// bytes are reversed, which makes a small whole number short. As JSON a busy window is five times the size.
func packLoads(slots []SlotLoad) []byte {
	data := make([]byte, 0, 12*len(slots))
	var next ring.Slot
	for _, slot := range slots {
		data = binary.AppendUvarint(data, uint64(slot.Slot-next))
		next = slot.Slot + 1
		for _, figure := range slot.figures() {
			data = binary.AppendUvarint(data, bits.ReverseBytes64(math.Float64bits(*figure)))
		}
	}
	return data
}

func unpackLoads(data []byte, space int) ([]SlotLoad, error) {
	damaged := false
	varint := func() uint64 {
		value, n := binary.Uvarint(data)
		if n <= 0 {
			damaged, n = true, len(data)
		}
		data = data[n:]
		return value
	}
	var slots []SlotLoad
	for next := uint64(0); len(data) > 0 && !damaged; {
		distance := varint()
		damaged = damaged || distance >= uint64(space)-next
		slot := SlotLoad{Slot: ring.Slot(next + distance)}
		next += distance + 1
		for _, figure := range slot.figures() {
			*figure = math.Float64frombits(bits.ReverseBytes64(varint()))
			damaged = damaged || !validFigure(*figure)
		}
		slots = append(slots, slot)
	}
	if damaged {
		return nil, errors.New("the slot loads are damaged")
	}
	return slots, nil
}

// storedKey has the name as text where it is text, because JSON would replace the bytes that are not.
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
		if !validFigure(s.Reads) || !validFigure(s.Writes) || !validFigure(s.Cached) || int64(s.Slot) >= int64(slots) {
			return nil, errors.New("a key's slot or counts are out of range")
		}
		keys = append(keys, hotkey.Key{
			Name: s.Text + string(s.Bytes), Cut: s.Cut, Slot: s.Slot, Index: s.Index, Reads: s.Reads, Writes: s.Writes, Cached: s.Cached,
		})
	}
	return keys, nil
}
