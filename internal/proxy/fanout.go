package proxy

import (
	"bytes"
	"fmt"
	"sync"

	"github.com/foreshard/foreshard/internal/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A joiner makes one reply of the parts' replies, none of which is an error.
type joiner func(parts []*part) []byte

// A fan is a command that was sent in parts. It is not atomic: its reply is the first part's
// error if there is any, and the other parts may have run.
type fan struct {
	turn
	metrics *metrics
	join    joiner
	parts   []*part

	mu      sync.Mutex
	waiting int
}

type part struct {
	fan  *fan
	slot ring.Slot
	args [][]byte
	// places are those of the part's keys among the command's.
	places []int
	reply  resp.Value
}

// fanOut sends each slot's keys as a command of their own, since each slot can freeze or move alone.
func (s *session) fanOut(c command, args [][]byte) {
	f := &fan{metrics: &s.metrics, join: c.join}
	bySlot := make(map[ring.Slot]*part, len(s.keys))
	width := (len(args) - 1) / len(s.keys)
	for place, key := range s.keys {
		slot := s.space.Slot(key)
		p := bySlot[slot]
		if p == nil {
			p = &part{fan: f, slot: slot, args: [][]byte{args[0]}}
			bySlot[slot], f.parts = p, append(f.parts, p)
		}
		p.args, p.places = append(p.args, args[1+place*width:][:width]...), append(p.places, place)
	}
	var frame []byte
	s.send(f, func(p *part) error {
		frame = resp.AppendCommand(frame[:0], p.args...)
		return s.router.Send(s.routing, p.slot, s.protocol, frame, p)
	})
}

// broadcast sends a command to every node.
func (s *session) broadcast(frame []byte, join joiner) {
	f := &fan{metrics: &s.metrics, join: join}
	nodes := map[*part]string{}
	for _, node := range s.Control.State().Nodes {
		p := &part{fan: f}
		nodes[p], f.parts = node.Name, append(f.parts, p)
	}
	s.send(f, func(p *part) error { return s.router.SendTo(s.routing, nodes[p], s.protocol, frame, p) })
}

func (s *session) send(f *fan, sendPart func(*part) error) {
	f.waiting = len(f.parts)
	s.replies.take(&f.turn)
	for i, p := range f.parts {
		if err := sendPart(p); err != nil && i == 0 {
			f.give(s.metrics.notSent(err))
			return
		} else if err != nil {
			p.Receive(nil, fmt.Errorf("a part of it was not sent: %w", err))
		}
	}
}

func (p *part) Receive(reply []byte, err error) {
	f := p.fan
	if err != nil {
		reply = f.metrics.notAnswered(err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	p.reply = bytes.Clone(reply)
	if f.waiting--; f.waiting > 0 {
		return
	}
	for _, p := range f.parts {
		if p.reply.Err() != nil {
			f.give(p.reply)
			return
		}
	}
	f.give(f.join(f.parts))
}

func joinAlike(parts []*part) []byte { return parts[0].reply }

func joinCounts(parts []*part) []byte {
	var sum int64
	for _, p := range parts {
		sum += p.reply.Int()
	}
	return resp.AppendInt(nil, sum)
}

func joinValues(parts []*part) []byte {
	count := 0
	for _, p := range parts {
		count += len(p.places)
	}
	values := make([]resp.Value, count)
	for _, p := range parts {
		for i, value := range p.reply.Elements() {
			values[p.places[i]] = value
		}
	}
	return array(values)
}

// joinAll answers SCRIPT EXISTS: a script exists if every node has it.
func joinAll(parts []*part) []byte {
	exists := parts[0].reply.Elements()
	for _, p := range parts[1:] {
		for i, value := range p.reply.Elements() {
			if value.Int() == 0 {
				exists[i] = value
			}
		}
	}
	return array(exists)
}

func array(values []resp.Value) []byte {
	reply := resp.AppendArray(nil, len(values))
	for _, value := range values {
		reply = append(reply, value...)
	}
	return reply
}
