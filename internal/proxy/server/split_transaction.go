package server

import (
	"errors"
	"slices"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A splitTransaction is what it takes to run a transaction as several, each with the commands of one or more whole
// slots. So the commands of one slot stay atomic and in order.
type splitTransaction struct {
	pieces []*piece
	// commands are in the client's order. Each has one piece, or one for each slot of its keys.
	commands []splitCmd
	// pushing has the slots in which a command may wake a blocked client.
	pushing map[ring.Slot]bool
	writes  bool
}

// A piece is a command with the keys of one slot, or with none.
type piece struct {
	splitPart
	keyless bool
	slot    ring.Slot
	frame   []byte
	needs   []*routing.Setup
	cursor  *memberCursor
}

// The pieces run in rounds, each after the one before has succeeded. So whoever is told of something by a queue or a
// channel finds the keys that the transaction wrote for it.
const (
	plainRound = iota
	pushRound
	keylessRound
	rounds
)

var pushCommands = []string{"lpush", "rpush", "lpushx", "rpushx", "zadd", "xadd"}

func (t *splitTransaction) roundOf(p *piece) int {
	switch {
	case p.keyless:
		return keylessRound
	case t.pushing[p.slot]:
		return pushRound
	}
	return plainRound
}

// addPieces adds the current command.
func (s *session) addPieces(t *splitTransaction) {
	before := len(t.pieces)
	switch {
	case len(s.keys) == 0:
		t.pieces = append(t.pieces, &piece{keyless: true, frame: slices.Clone(s.Frame), needs: s.request.Needs})
	case !s.multiSlot:
		t.pieces = append(t.pieces, &piece{slot: s.slots[0], frame: slices.Clone(s.Frame), needs: s.request.Needs, cursor: s.cursor})
		t.pushing[s.slots[0]] = t.pushing[s.slots[0]] || slices.Contains(pushCommands, s.spec.Name)
	default:
		for _, keyIndexes := range groupBy(s.keyIndexes(), s.slotOfKey) {
			p := &piece{slot: s.slots[keyIndexes[0]], frame: s.appendPart(nil, keyIndexes)}
			p.keyIndexes, t.pieces = keyIndexes, append(t.pieces, p)
		}
	}
	writes := s.spec.Flags&command.Writes != 0 || slices.ContainsFunc(s.keys, func(key command.Key) bool { return key.Op != command.Read })
	t.commands, t.writes = append(t.commands, splitCmd{join: s.handler.join, writes: writes}), t.writes || writes
	added := &t.commands[len(t.commands)-1]
	for _, p := range t.pieces[before:] {
		added.parts = append(added.parts, &p.splitPart)
	}
}

// runSplit answers the EXEC. If a part fails it returns one error, since many clients would not look for errors in an array.
func (s *session) runSplit(t *splitTransaction, pending *pendingReply) error {
	var byRound [rounds][]*piece
	for _, p := range t.pieces {
		byRound[t.roundOf(p)] = append(byRound[t.roundOf(p)], p)
	}
	whole := splitCmd{writes: t.writes}
	for _, pieces := range byRound {
		whole.parts = append(whole.parts, s.runPieces(pieces)...)
		if err := whole.failure(); err != nil {
			return err
		}
	}
	reply := resp.AppendArray(nil, len(t.commands))
	for i := range t.commands {
		if c := &t.commands[i]; len(c.parts) == 1 {
			reply = append(reply, c.parts[0].reply...)
		} else {
			reply = append(reply, c.joined(&s.metrics)...)
		}
	}
	pending.Receive(reply, nil)
	return nil
}

// runPieces sends each node its pieces as one transaction, and returns how each of those has ended.
func (s *session) runPieces(pieces []*piece) (outcomes []*splitPart) {
	var sent [][]*piece
	var replies []replyChan
	placement := s.Control.State().Placement
	for pending := groupBy(pieces, func(p *piece) string { return placement.Owner(p.slot) }); len(pending) > 0; {
		part, m := pending[0], make(replyChan, 1)
		pending = pending[1:]
		err := s.sendPieces(part, m)
		if errors.Is(err, routing.ErrDifferentNodes) {
			// Some of its slots are frozen or have moved: send one transaction for each slot.
			pending = append(pending, groupBy(part, func(p *piece) ring.Slot { return p.slot })...)
			continue
		}
		sent, replies = append(sent, part), append(replies, m.orSendError(err))
		if err != nil {
			break
		}
	}
	for i, part := range sent {
		reply, err := s.await(replies[i])
		if reply.Err() != nil && !hasCode(err, "EXECABORT") {
			err = unknownOutcomeError{err}
		}
		for at, element := range reply.Elements() {
			part[at].reply, part[at].err = element, element.Err()
		}
		outcomes = append(outcomes, &splitPart{err: err})
	}
	return outcomes
}

func (s *session) sendPieces(pieces []*piece, m replyChan) error {
	request := routing.Request{Slot: pieces[0].slot, Commands: slices.Clone(multiFrame), More: len(pieces) + 1}
	var cursors []*memberCursor
	for _, p := range pieces {
		if p.cursor != nil {
			p.cursor.offset, cursors = len(request.Commands), append(cursors, p.cursor)
		}
		if p.slot != request.Slot {
			request.Others = append(request.Others, p.slot)
		}
		request.Commands, request.Needs = append(request.Commands, p.frame...), append(request.Needs, p.needs...)
	}
	request.Commands = append(request.Commands, execFrame...)
	request.Bind = func(runID string) []byte { return bindCursors(request.Commands, runID, cursors...) }
	request.To = &execReceiver{to: m, left: 1 + request.More}
	if pieces[0].keyless {
		return s.sendToAny(request)
	}
	return s.sender.Send(s.routingCtx, &request)
}
