package server

import (
	"cmp"
	"math"
	"time"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A call keeps buffers for this many accesses, and bytes of keys, for its next use.
const maxKeptAccesses, maxKeptKeyBytes = 8, 512

// A call is the key accesses of one command or transaction. They become events once its reply's size is known.
type call struct {
	accesses []access
	keys     []byte
	// elements is the length of the reply, if that is an array with an element for each key or command.
	elements int
}

type access struct {
	// spec is the command as the client named it, and sent as the node knows it.
	spec, sent *command.Spec
	slot       ring.Slot
	op         events.Op
	// published is set for a channel, whose message the node sends on to each subscriber.
	published bool
	// keyEnd is where the key ends in the call's keys.
	keyEnd int
	// element is the part of the reply that is for this access, and sharers the number of accesses that it is for.
	element, sharers  int
	bytesIn, bytesOut uint32
	// calls is the access's part of one call on its node.
	calls float32
}

func clampBytes(n int) uint32 { return uint32(min(int64(n), math.MaxUint32)) }

func (c *call) add(key []byte, a access) {
	// A key too long for an event still counts toward its slot.
	if len(key) > events.MaxKeyBytes {
		key, a.keyEnd = nil, -1
	} else {
		a.keyEnd = len(c.keys) + len(key)
	}
	c.keys, c.accesses = append(c.keys, key...), append(c.accesses, a)
}

// addAccesses adds the current command's keys to a call. element is the command's place in a transaction.
func (s *session) addAccesses(c *call, element int) {
	n, sent := len(s.keys), s.spec
	if n == 0 {
		return
	}
	if s.handler.prepare != nil { // it may have chosen the command's read-only form
		sent = cmp.Or(command.Lookup(s.Args), sent)
	}
	a := access{spec: s.spec, sent: sent, element: element, sharers: n, bytesIn: clampBytes(s.size), calls: 1}
	if n > 1 {
		a.bytesIn, a.calls = clampBytes(s.size/n), 1/float32(n)
	}
	switch {
	case !s.multiSlot:
	case s.handler.join != nil && s.multi == nil:
		a.calls *= float32(min(n, len(s.Control.State().Nodes)))
	default: // it is sent slot by slot
		a.calls = 1
	}
	eachHasElement := s.multi == nil && s.spec.Name == "mget"
	for i, key := range s.keys {
		a.slot, a.op = s.slots[i], key.Op.Event()
		if eachHasElement {
			a.element, a.sharers, c.elements = i, 1, n
		}
		c.add(s.Args[key.At], a)
	}
}

// addChannel counts a published message as a read of its channel, since it is load on the owner of the channel's slot.
func (s *session) addChannel(c *call, slot ring.Slot) {
	c.add(s.Args[1], access{spec: s.spec, sent: s.spec, slot: slot, published: true, bytesIn: clampBytes(s.size), calls: 1})
}

// divideReply gives each access its part of the reply's bytes.
func (c *call) divideReply(reply resp.Value) {
	if len(c.accesses) == 1 {
		a := &c.accesses[0]
		a.bytesOut = clampBytes(len(reply))
		if a.published && reply[0] == ':' {
			a.bytesOut = clampBytes(len(reply) + int(reply.Int())*int(a.bytesIn))
		}
		return
	}
	var elements []resp.Value
	if c.elements > 0 && reply[0] == '*' {
		elements = reply.Elements()
	}
	for i := range c.accesses {
		a := &c.accesses[i]
		if c.elements > 0 && len(elements) == c.elements {
			a.bytesOut = clampBytes(len(elements[a.element]) / a.sharers)
		} else {
			a.bytesOut = clampBytes(len(reply) / len(c.accesses))
		}
	}
}

func (c *call) reset() {
	if cap(c.accesses) > maxKeptAccesses || cap(c.keys) > maxKeptKeyBytes {
		*c = call{}
	}
	c.accesses, c.keys, c.elements = c.accesses[:0], c.keys[:0], 0
}

// A callRecorder turns one client's calls into events.
type callRecorder struct {
	proxy   *Proxy
	client  uint64
	address string
	events  []events.Event
	// now is the time of the replies that will be written together, or zero before the first of them.
	now time.Time
}

// record needs the reply queue's lock, which also keeps the events in the order of the client's commands.
func (r *callRecorder) record(c *call) {
	if r.now.IsZero() {
		r.now = r.proxy.Now()
	}
	all, keyStart := r.events[:0], 0
	for i := range c.accesses {
		a := &c.accesses[i]
		all = append(all, events.Event{})
		e := &all[i]
		e.Time, e.Client, e.ClientAddress, e.Op, e.Command = r.now, r.client, r.address, a.op, a.spec.Name
		if a.keyEnd < 0 {
			e.Slot, e.HasSlot = uint32(a.slot), true
		} else {
			e.Key, keyStart = c.keys[keyStart:a.keyEnd], a.keyEnd
		}
		if a.op == events.Write {
			e.Size = a.bytesIn
		}
		if a.op != events.Cached {
			e.BytesIn, e.BytesOut, e.CPU = a.bytesIn, a.bytesOut, r.proxy.costs.cpuOf(a)
		}
	}
	if len(all) == 1 {
		r.proxy.Events.Record(all[0])
	} else {
		r.proxy.Events.RecordRequest(all)
	}
	if cap(all) <= 8*maxKeptAccesses {
		r.events = all
	}
	c.reset()
}
