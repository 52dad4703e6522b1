package server

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

// tryInTurn calls try with each run of keys that share a slot, until one has an element or an error.
func (s *session) tryInTurn(b *blockingCmd, try func(b *blockingCmd, from, to int) (resp.Value, error)) (reply resp.Value, err error) {
	for from, to := 0, 1; to <= len(s.keys); to++ {
		if to < len(s.keys) && s.slots[to] == s.slots[from] {
			continue
		}
		reply, err = try(b, from, to)
		if err != nil || !reply.Null() {
			break
		}
		from = to
	}
	return reply, err
}

// tryKeys sends the non-blocking form with some of the keys.
func (s *session) tryKeys(b *blockingCmd, from, to int) (resp.Value, error) {
	args, n := b.nonBlocking, len(s.keys)
	switch {
	case to-from == n:
	case s.handler.has(popsFirst): // the name, the number of keys, the keys, and options
		args = slices.Concat(args[:1], [][]byte{strconv.AppendInt(nil, int64(to-from), 10)}, args[2:][from:to], args[2+n:])
	default: // the name, options, the streams, and an id for each
		streams := len(args) - 2*n
		args = slices.Concat(args[:streams], args[streams:][from:to], args[streams+n:][from:to])
	}
	return s.attempt(s.slots[from], resp.AppendCommand(nil, args...))
}

// retryKeys is tryKeys for a client that is waiting already. As on Redis, a key of another type ends only a group's wait.
func (s *session) retryKeys(b *blockingCmd, from, to int) (resp.Value, error) {
	reply, err := s.tryKeys(b, from, to)
	switch {
	case s.spec.Name == "xreadgroup" && hasCode(err, "WRONGTYPE", "NOGROUP"):
		return nil, s.groupLost(err)
	case !hasCode(err, "WRONGTYPE"):
		return reply, err
	case b.moves && s.hasType(0, "list"):
		if s.hasType(1, "list") || s.hasType(1, "none") { // the key of another type has been replaced since
			return s.tryKeys(b, from, to)
		}
		return reply, err
	case b.moves || to-from == 1:
		return s.null(nullArray), nil
	}
	for at := from; at < to; at++ {
		reply, err = s.retryKeys(b, at, at+1)
		if err != nil || !reply.Null() {
			break
		}
	}
	return reply, err
}

// groupLost returns the error with which the key's node ends a wait for a stream or a group that has gone. From
// Redis 7.2 on, that is the one which a new command gets.
func (s *session) groupLost(err error) error {
	info, _ := s.attempt(s.slots[0], resp.AppendCommand(nil, "INFO", "server")) // without it, err is as good
	if !strings.HasPrefix(infoFields(info)["redis_version"], "7.0.") {
		return err
	}
	for at := range s.keys {
		if !s.hasType(at, "stream") {
			return resp.Error("UNBLOCKED the stream key no longer exists")
		}
	}
	return resp.Error("NOGROUP the consumer group this client was blocked on no longer exists")
}

// hasType reports true also if the node cannot tell.
func (s *session) hasType(keyIndex int, name string) bool {
	reply, err := s.attempt(s.slots[keyIndex], resp.AppendCommand(nil, []byte("TYPE"), s.Args[s.keys[keyIndex].At]))
	return err != nil || reply.Text() == name
}

func hasCode(err error, codes ...string) bool {
	var refusal resp.Error
	return errors.As(err, &refusal) && slices.Contains(codes, refusal.Code())
}

// attempt sends a command once. It stops waiting for a frozen slot if the client disconnects, so that
// no element is popped and lost.
func (s *session) attempt(slot ring.Slot, frame []byte) (resp.Value, error) {
	if s.cache != nil {
		if done := s.announceWrites(); done != nil {
			defer done()
		}
	}
	m := make(replyChan, 1)
	return s.await(m.orSendError(s.sender.Send(s.inputCtx, &routing.Request{Slot: slot, Commands: frame, To: m})))
}
