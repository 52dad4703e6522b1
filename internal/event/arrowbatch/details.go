package arrowbatch

import (
	"fmt"
	"math"
	"time"

	"github.com/apache/arrow/go/v15/arrow"
)

const (
	// MaxCPU is the most processor time that one access can take.
	MaxCPU = time.Hour
	// MaxLabelBytes is the length of the longest command name or client address.
	MaxLabelBytes = 255
	// DetailBytes is the most that the details add to each event of a batch, besides their texts.
	DetailBytes = 48
)

// Details are the fields that most events lack. The slices are empty until an event of the batch has one of the
// fields, and from then on have an element for each event. Releases that do not know their columns skip them.
type Details struct {
	CPU                       []int64 // nanoseconds
	BytesIn, BytesOut, Memory []uint32
	SampleWeights             []float64
	RedactedTags              []uint64
	Commands, Addresses       Texts
	// RareKeys has the keys that must not count as hot. Such an event names its slot, and has no key in Batch.Keys.
	RareKeys Texts
}

// Texts is a column of byte strings. Starts are offsets into Bytes, and a string ends where the next starts.
type Texts struct {
	Starts []int32
	Bytes  []byte
}

// At returns string i.
func (t *Texts) At(i int) []byte {
	end := len(t.Bytes)
	if i+1 < len(t.Starts) {
		end = int(t.Starts[i+1])
	}
	return t.Bytes[t.Starts[i]:end:end]
}

// AppendText adds a copy of a string to a column.
func AppendText[T string | []byte](t *Texts, text T) {
	t.Starts, t.Bytes = append(t.Starts, int32(len(t.Bytes))), append(t.Bytes, text...)
}

// HasDetails reports whether the batch has details.
func (d *Details) HasDetails() bool { return len(d.CPU) > 0 }

// PadDetails adds empty details until n events have some.
func (d *Details) PadDetails(n int) {
	more := n - len(d.CPU)
	if more == 0 {
		return
	}
	d.CPU, d.RedactedTags = repeat(d.CPU, 0, more), repeat(d.RedactedTags, 0, more)
	d.SampleWeights = repeat(d.SampleWeights, 0, more)
	d.BytesIn, d.BytesOut, d.Memory = repeat(d.BytesIn, 0, more), repeat(d.BytesOut, 0, more), repeat(d.Memory, 0, more)
	for _, t := range d.texts() {
		t.Starts = repeat(t.Starts, int32(len(t.Bytes)), more)
	}
}

func (d *Details) texts() [3]*Texts { return [...]*Texts{&d.Commands, &d.Addresses, &d.RareKeys} }

func (d *Details) size() int {
	if !d.HasDetails() {
		return 0
	}
	const headerBytes = 1024
	return headerBytes + len(d.CPU)*DetailBytes + len(d.Commands.Bytes) + len(d.Addresses.Bytes) + len(d.RareKeys.Bytes)
}

func (d *Details) reset() {
	d.CPU, d.RedactedTags, d.BytesIn, d.BytesOut, d.Memory = d.CPU[:0], d.RedactedTags[:0], d.BytesIn[:0], d.BytesOut[:0], d.Memory[:0]
	d.SampleWeights = d.SampleWeights[:0]
	for _, t := range d.texts() {
		t.Starts, t.Bytes = t.Starts[:0], t.Bytes[:0]
	}
}

// encode adds the columns in which some event has a value.
func (d *Details) encode(t *recordBuilder) {
	if anyDiffers(d.CPU, 0) {
		t.add("cpu_ns", arrow.PrimitiveTypes.Int64, nil, arrow.Int64Traits.CastToBytes(d.CPU))
	}
	addBytes := func(name string, values []uint32) {
		if anyDiffers(values, 0) {
			t.add(name, arrow.PrimitiveTypes.Uint32, nil, arrow.Uint32Traits.CastToBytes(values))
		}
	}
	addBytes("bytes_in", d.BytesIn)
	addBytes("bytes_out", d.BytesOut)
	addBytes("key_memory", d.Memory)
	if anyDiffers(d.RedactedTags, 0) {
		t.add("redacted_tag", arrow.PrimitiveTypes.Uint64, nil, arrow.Uint64Traits.CastToBytes(d.RedactedTags))
	}
	if anyDiffers(d.SampleWeights, 0) {
		t.add("sample_weight", arrow.PrimitiveTypes.Float64, nil, arrow.Float64Traits.CastToBytes(d.SampleWeights))
	}
	addTexts := func(name string, texts *Texts) {
		if len(texts.Bytes) > 0 {
			t.addBinary(name, &texts.Starts, texts.Bytes)
		}
	}
	addTexts("command_name", &d.Commands)
	addTexts("client_address", &d.Addresses)
	addTexts("rare_key", &d.RareKeys)
}

// decodeDetail is decodeColumn for the columns of the details.
func (b *Batch) decodeDetail(first int, name string, column arrow.Array) error {
	d := &b.Details
	padded := func() *Details {
		d.PadDetails(b.Len())
		return d
	}
	switch name {
	case "cpu_ns":
		return decodeIntegers(padded().CPU[first:], column, uint64(MaxCPU))
	case "bytes_in":
		return decodeIntegers(padded().BytesIn[first:], column, math.MaxUint32)
	case "bytes_out":
		return decodeIntegers(padded().BytesOut[first:], column, math.MaxUint32)
	case "key_memory":
		return decodeIntegers(padded().Memory[first:], column, math.MaxUint32)
	case "redacted_tag":
		return decodeIntegers(padded().RedactedTags[first:], column, math.MaxUint64)
	case "sample_weight":
		return decodeCounts(padded().SampleWeights[first:], column)
	case "command_name":
		return padded().Commands.decodeLabels(first, column)
	case "client_address":
		return padded().Addresses.decodeLabels(first, column)
	case "rare_key":
		return decodeTexts(&padded().RareKeys.Bytes, d.RareKeys.Starts[first:], column)
	}
	return nil
}

func (t *Texts) decodeLabels(first int, column arrow.Array) error {
	if err := decodeTexts(&t.Bytes, t.Starts[first:], column); err != nil {
		return err
	}
	for i := first; i < len(t.Starts); i++ {
		if n := len(t.At(i)); n > MaxLabelBytes {
			return fmt.Errorf("event %d: it has %d bytes, over the limit of %d", i-first, n, MaxLabelBytes)
		}
	}
	return nil
}

func (b *Batch) checkRareKeys() error {
	if len(b.RareKeys.Bytes) == 0 {
		return nil
	}
	for i := range b.Len() {
		if len(b.RareKeys.At(i)) > 0 && (!b.HasSlot[i] || len(b.Key(i)) > 0) {
			return fmt.Errorf("column rare_key: event %d: it must have a slot, and no other key", i)
		}
	}
	return nil
}
