// Package events is how a service tells Foreshard which keys it uses.
//
// A [Producer] takes events without ever blocking its caller, and sends them to Kafka in batches.
// The two forms that events travel in are here too: Arrow IPC batches ([AppendBatch], [DecodeBatch])
// and JSON ([Event.MarshalJSON]). Values never appear in either.
package events

import (
	"errors"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/event/arrowbatch"
)

const (
	// MaxKeyBytes is the length of the longest key that an event can carry: 64 KiB.
	MaxKeyBytes = arrowbatch.MaxKeyBytes
	// MaxCount is the largest count: 1e15. Below it, sums of whole numbers stay exact.
	MaxCount = arrowbatch.MaxCount
	// MaxCPU is the most processor time that one access can take: an hour.
	MaxCPU = arrowbatch.MaxCPU
	// MaxLabelBytes is the length of the longest command name or client address: 255.
	MaxLabelBytes = arrowbatch.MaxLabelBytes
	// ZeroCount is the Count of an [Event] whose key was measured and had no accesses.
	ZeroCount = -1
)

// Event is one access to a key, or several summed. Only Time and Key are required.
type Event struct {
	// Time is kept to the microsecond.
	Time time.Time
	// Key is any bytes. The empty key is a key too, unless HasSlot is set.
	Key []byte
	// Count is the number of accesses that the event stands for. Zero means one: see [Event.Weight].
	Count float64
	// Request is shared by keys that were fetched together. Zero means none; [ID] makes one of a name.
	Request uint64
	// Client is shared by the events of one sequence, such as a connection's. Zero means none.
	Client uint64
	// Size is the number of bytes that one access read or wrote. Zero means unknown.
	Size uint32
	// BytesIn and BytesOut are what one access sent to its node and got back, protocol included. Zero means unknown,
	// and Size then stands in for them.
	BytesIn, BytesOut uint32
	// Memory is the number of bytes that the key takes on its node. Zero means unknown.
	Memory uint32
	// CPU is the processor time that one access took on its node, up to [MaxCPU]. Zero means unknown.
	CPU time.Duration
	// Command is the name of the command, such as "get", without its arguments. ClientAddress is the host that
	// sent it, without a port. Each has up to [MaxLabelBytes], and is empty if unknown.
	Command, ClientAddress string
	// SampleWeight is the number of accesses that a sample stands for in the shares of tags, patterns, keys, commands
	// and clients, if that is not Count. It is for a source that samples keys, but knows each slot's load exactly.
	SampleWeight float64
	// RedactedTag stands for the hash tag of a redacted key. A [Redactor] sets it.
	RedactedTag uint64
	// Slot, if HasSlot is set, is used in place of the key's own: for a key that is redacted or unknown.
	Slot    uint32
	HasSlot bool
	// Rare says that the key was sampled too seldom for Count to be its own: it stands for other keys like it too.
	// The event counts for its slot, hash tag and pattern, and never makes the key hot. It needs HasSlot.
	Rare bool
	Op   Op
}

// HasDetails reports whether the event has a cost, a command, a client address, a sample weight, a redacted tag or
// a rare key.
func (e *Event) HasDetails() bool {
	return uint64(e.BytesIn|e.BytesOut|e.Memory)|uint64(e.CPU)|e.RedactedTag|uint64(len(e.Command)|len(e.ClientAddress)) != 0 ||
		e.Rare || e.SampleWeight != 0
}

// Weight returns the number of accesses that the event stands for.
func (e *Event) Weight() float64 {
	switch e.Count {
	case 0:
		return 1
	case ZeroCount:
		return 0
	}
	return e.Count
}

// SetWeight sets Count so that Weight returns n, also when n is zero.
func (e *Event) SetWeight(n float64) {
	e.Count = n
	if n == 0 {
		e.Count = ZeroCount
	}
}

// Validate reports why the event cannot be sent.
func (e *Event) Validate() error {
	switch {
	case e.Time.IsZero():
		return errors.New("the event has no time")
	case e.Op > Cached:
		return fmt.Errorf("unknown op %d", e.Op)
	case e.CPU < 0 || e.CPU > MaxCPU:
		return fmt.Errorf("a CPU time of %s is not from 0 to %s", e.CPU, MaxCPU)
	case len(e.Command) > MaxLabelBytes || len(e.ClientAddress) > MaxLabelBytes:
		return fmt.Errorf("the command name or the client address is over the limit of %d bytes", MaxLabelBytes)
	case !(e.SampleWeight >= 0 && e.SampleWeight <= MaxCount):
		return fmt.Errorf("a sample weight of %v is not from 0 to %v", e.SampleWeight, MaxCount)
	case e.Rare && !e.HasSlot:
		return errors.New("an event with a rare key needs a slot")
	}
	return arrowbatch.Check(e.Time.Unix(), len(e.Key), e.Weight())
}

// ID returns the number that stands for a request's or a client's name. It is never zero.
func ID(name string) uint64 { return max(1, xxhash.Sum64String(name)) }

// Op is what an access did.
type Op uint8

// The ops. Create and Delete are writes that change the number of keys. Cached is a read that a near
// cache answered: it shows among the hot keys, and is no load on any node.
const (
	Read Op = iota
	Write
	Create
	Delete
	Cached
)

var opNames = [...]string{"read", "write", "create", "delete", "cached"}

// ParseOp returns the op with the given name, as [Op.String] writes it.
func ParseOp(name string) (Op, error) {
	for op, known := range opNames {
		if name == known {
			return Op(op), nil
		}
	}
	return 0, fmt.Errorf("op %.40q is not read, write, create, delete or cached", name)
}

func (op Op) String() string {
	if op > Cached {
		return fmt.Sprintf("op(%d)", uint8(op))
	}
	return opNames[op]
}
