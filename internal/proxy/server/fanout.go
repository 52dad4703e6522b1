package server

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A joiner makes one reply of the parts' replies, none of which is an error.
type joiner func(parts []*part) []byte

// A fan is a command that was sent in parts. It is not atomic: if a part fails, the others may have run.
type fan struct {
	turn    *turn
	join    joiner
	parts   []*part
	writes  bool
	waiting atomic.Int32 // parts, and one more while they are being sent
}

type part struct {
	fan *fan
	// places are those of the part's keys among the command's.
	places []int
	reply  resp.Value
	err    error
}

// fanOut sends each node its keys as one command.
func (s *session) fanOut() {
	s.record(s.appendAccesses(s.accesses[:0]))
	f := &fan{turn: s.takeTurn(), join: s.handler.join, writes: s.spec.Flags&command.Writes != 0}
	f.waiting.Store(1)
	defer f.partEnded()

	every := make([]int, len(s.keys))
	for place := range every {
		every[place] = place
	}
	placement := s.Control.State().Placement
	for pending := groupBy(every, func(place int) string { return placement.Owner(s.slots[place]) }); len(pending) > 0; {
		p := &part{fan: f, places: pending[0]}
		pending = pending[1:]
		f.waiting.Add(1)
		err := s.sendPart(p)
		if err != nil {
			f.waiting.Add(-1)
		}
		if errors.Is(err, routing.ErrApart) {
			// Some of its slots are frozen or have moved, and each can do that alone.
			pending = append(pending, groupBy(p.places, func(place int) ring.Slot { return s.slots[place] })...)
			continue
		}
		f.parts = append(f.parts, p)
		if err != nil {
			p.err = err
			return
		}
	}
}

// groupBy keeps the order within each group, since the last value of a key is the one that counts.
func groupBy[K comparable](places []int, key func(place int) K) (groups [][]int) {
	index := map[K]int{}
	for _, place := range places {
		k := key(place)
		at, seen := index[k]
		if !seen {
			at, index[k], groups = len(groups), len(groups), append(groups, make([]int, 0, min(len(places), 8)))
		}
		groups[at] = append(groups[at], place)
	}
	return groups
}

func (s *session) sendPart(p *part) error {
	width := (len(s.Args) - 1) / len(s.keys)
	request := routing.Request{Slot: s.slots[p.places[0]], To: p, Commands: make([]byte, 0, 256)}
	request.Commands = resp.AppendBulk(resp.AppendArray(request.Commands, 1+width*len(p.places)), s.Args[0])
	for _, place := range p.places {
		for _, arg := range s.Args[s.keys[place].At:][:width] {
			request.Commands = resp.AppendBulk(request.Commands, arg)
		}
		if s.slots[place] != request.Slot {
			request.Others = append(request.Others, s.slots[place])
		}
	}
	return s.sender.Send(s.routing, &request)
}

func (p *part) Receive(reply []byte, err error) {
	p.reply, p.err = bytes.Clone(reply), resp.Value(reply).Err()
	if err != nil {
		p.err = unanswered{err}
	}
	p.fan.partEnded()
}

func (f *fan) partEnded() {
	if f.waiting.Add(-1) > 0 {
		return
	}
	if err := f.failure(); err != nil {
		f.turn.give(f.turn.replies.metrics.failure(err))
		return
	}
	f.turn.give(f.join(f.parts))
}

// failure passes a refusal on as it is only if no part can have changed anything.
func (f *fan) failure() error {
	failed := slices.IndexFunc(f.parts, func(p *part) bool { return p.err != nil })
	if failed < 0 {
		return nil
	}
	mayHaveRun := func(p *part) bool { return p.err == nil || errors.As(p.err, &unanswered{}) }
	if p := f.parts[failed]; f.writes && !mayHaveRun(p) && slices.ContainsFunc(f.parts, mayHaveRun) {
		return unanswered{fmt.Errorf("a part of it failed: %w", p.err)}
	}
	return f.parts[failed].err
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
	count, size := 0, 0
	for _, p := range parts {
		count, size = count+len(p.places), size+len(p.reply)
	}
	values := make([]resp.Value, count)
	for _, p := range parts {
		for i, value := range p.reply.Elements() {
			values[p.places[i]] = value
		}
	}
	return resp.AppendValues(make([]byte, 0, size), values...)
}
