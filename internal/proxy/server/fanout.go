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
type joiner func(parts []*splitPart) []byte

// A splitCmd is a multi-key command sent in parts, one for each node. It is not atomic: if a part fails, the
// others may have run.
type splitCmd struct {
	pending     *pendingReply
	join        joiner
	parts       []*splitPart
	writes      bool
	outstanding atomic.Int32 // parts, and one more while they are being sent
}

type splitPart struct {
	cmd *splitCmd
	// keyIndexes are the indexes of this part's keys among the command's keys.
	keyIndexes []int
	reply      resp.Value
	err        error
}

// fanOut sends each node its keys as one command.
func (s *session) fanOut() {
	f := &splitCmd{pending: s.reserveReply(), join: s.handler.join, writes: s.spec.Flags&command.Writes != 0}
	f.outstanding.Store(1)
	defer f.partDone()

	placement := s.Control.State().Placement
	for pending := groupBy(s.keyIndexes(), func(keyIndex int) string { return placement.Owner(s.slots[keyIndex]) }); len(pending) > 0; {
		p := &splitPart{cmd: f, keyIndexes: pending[0]}
		pending = pending[1:]
		f.outstanding.Add(1)
		err := s.sendPart(p)
		if err != nil {
			f.outstanding.Add(-1)
		}
		if errors.Is(err, routing.ErrDifferentNodes) {
			// Some of its slots are frozen or have moved: send one part for each slot.
			pending = append(pending, groupBy(p.keyIndexes, s.slotOfKey)...)
			continue
		}
		f.parts = append(f.parts, p)
		if err != nil {
			p.err = err
			return
		}
	}
}

func (s *session) keyIndexes() []int {
	all := make([]int, len(s.keys))
	for keyIndex := range all {
		all[keyIndex] = keyIndex
	}
	return all
}

func (s *session) slotOfKey(keyIndex int) ring.Slot { return s.slots[keyIndex] }

// groupBy keeps the order within each group, since the last value of a key is the one that counts.
func groupBy[T any, K comparable](all []T, key func(T) K) (groups [][]T) {
	index := map[K]int{}
	for _, one := range all {
		k := key(one)
		at, seen := index[k]
		if !seen {
			at, index[k], groups = len(groups), len(groups), append(groups, make([]T, 0, min(len(all), 8)))
		}
		groups[at] = append(groups[at], one)
	}
	return groups
}

// appendPart appends the current command with only some of its keys.
func (s *session) appendPart(frame []byte, keyIndexes []int) []byte {
	trailing := s.Args[len(s.Args)-s.handler.trailing:]
	width := (len(s.Args) - 1 - len(trailing)) / len(s.keys)
	frame = resp.AppendBulk(resp.AppendArray(frame, 1+width*len(keyIndexes)+len(trailing)), s.Args[0])
	for _, keyIndex := range keyIndexes {
		for _, arg := range s.Args[s.keys[keyIndex].At:][:width] {
			frame = resp.AppendBulk(frame, arg)
		}
	}
	for _, arg := range trailing {
		frame = resp.AppendBulk(frame, arg)
	}
	return frame
}

func (s *session) sendPart(p *splitPart) error {
	request := routing.Request{Slot: s.slots[p.keyIndexes[0]], To: p, Commands: s.appendPart(make([]byte, 0, 256), p.keyIndexes)}
	for _, keyIndex := range p.keyIndexes {
		if s.slots[keyIndex] != request.Slot {
			request.Others = append(request.Others, s.slots[keyIndex])
		}
	}
	return s.sender.Send(s.routingCtx, &request)
}

func (p *splitPart) Receive(reply []byte, err error) {
	p.reply, p.err = bytes.Clone(reply), resp.Value(reply).Err()
	if err != nil {
		p.err = unknownOutcomeError{err}
	}
	p.cmd.partDone()
}

func (f *splitCmd) partDone() {
	if f.outstanding.Add(-1) == 0 {
		f.pending.complete(f.joined(f.pending.queue.metrics))
	}
}

func (f *splitCmd) joined(m *metrics) []byte {
	if err := f.failure(); err != nil {
		return m.failure(err)
	}
	return f.join(f.parts)
}

// failure returns a part's error unchanged only if no part can have written anything.
func (f *splitCmd) failure() error {
	failed := slices.IndexFunc(f.parts, func(p *splitPart) bool { return p.err != nil })
	if failed < 0 {
		return nil
	}
	mayHaveRun := func(p *splitPart) bool { return p.err == nil || errors.As(p.err, &unknownOutcomeError{}) }
	if p := f.parts[failed]; f.writes && !mayHaveRun(p) && slices.ContainsFunc(f.parts, mayHaveRun) {
		return unknownOutcomeError{fmt.Errorf("a part of it failed: %w", p.err)}
	}
	return f.parts[failed].err
}

func joinFirst(parts []*splitPart) []byte { return parts[0].reply }

func joinCounts(parts []*splitPart) []byte {
	var sum int64
	for _, p := range parts {
		sum += p.reply.Int()
	}
	return resp.AppendInt(nil, sum)
}

func joinValues(parts []*splitPart) []byte {
	count, size := 0, 0
	for _, p := range parts {
		count, size = count+len(p.keyIndexes), size+len(p.reply)
	}
	values := make([]resp.Value, count)
	for _, p := range parts {
		for i, value := range p.reply.Elements() {
			values[p.keyIndexes[i]] = value
		}
	}
	return resp.AppendValues(make([]byte, 0, size), values...)
}
