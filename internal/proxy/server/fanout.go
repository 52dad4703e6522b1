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

	allKeys := make([]int, len(s.keys))
	for keyIndex := range allKeys {
		allKeys[keyIndex] = keyIndex
	}
	placement := s.Control.State().Placement
	for pending := groupBy(allKeys, func(keyIndex int) string { return placement.Owner(s.slots[keyIndex]) }); len(pending) > 0; {
		p := &splitPart{cmd: f, keyIndexes: pending[0]}
		pending = pending[1:]
		f.outstanding.Add(1)
		err := s.sendPart(p)
		if err != nil {
			f.outstanding.Add(-1)
		}
		if errors.Is(err, routing.ErrDifferentNodes) {
			// Some of its slots are frozen or have moved: send one part for each slot.
			pending = append(pending, groupBy(p.keyIndexes, func(keyIndex int) ring.Slot { return s.slots[keyIndex] })...)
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
func groupBy[K comparable](keyIndexes []int, key func(keyIndex int) K) (groups [][]int) {
	index := map[K]int{}
	for _, keyIndex := range keyIndexes {
		k := key(keyIndex)
		at, seen := index[k]
		if !seen {
			at, index[k], groups = len(groups), len(groups), append(groups, make([]int, 0, min(len(keyIndexes), 8)))
		}
		groups[at] = append(groups[at], keyIndex)
	}
	return groups
}

func (s *session) sendPart(p *splitPart) error {
	width := (len(s.Args) - 1) / len(s.keys)
	request := routing.Request{Slot: s.slots[p.keyIndexes[0]], To: p, Commands: make([]byte, 0, 256)}
	request.Commands = resp.AppendBulk(resp.AppendArray(request.Commands, 1+width*len(p.keyIndexes)), s.Args[0])
	for _, keyIndex := range p.keyIndexes {
		for _, arg := range s.Args[s.keys[keyIndex].At:][:width] {
			request.Commands = resp.AppendBulk(request.Commands, arg)
		}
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
	if f.outstanding.Add(-1) > 0 {
		return
	}
	if err := f.failure(); err != nil {
		f.pending.complete(f.pending.queue.metrics.failure(err))
		return
	}
	f.pending.complete(f.join(f.parts))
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
