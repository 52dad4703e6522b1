package server

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
)

// A blocking command never blocks on a node. The proxy sends its twin that does not block, and
// again whenever a key's doorbell rings. So a waiting client has nothing under way that a freeze
// would have to wait for, and nothing that could take an element after it has gone.
type blocking struct {
	twin [][]byte
	// timeout is in the command's unit. It is nil if the command does not ask to block.
	timeout []byte
	unit    time.Duration
	// rivals take what they find away from each other. Those of plain readers are empty.
	rivals string
	// flat is set if the twin nests what the command lists.
	flat bool
	// patient is set if the command goes on waiting when a key of another type appears.
	patient bool
}

const listPops, setPops = "list", "sorted set"

// unblocked takes the command at hand apart.
func (s *session) unblocked() blocking {
	args, name, last := s.Args, s.spec.Name, len(s.Args)-1
	twin, rivals := [][]byte{[]byte(name[1:])}, listPops
	if strings.HasPrefix(name, "bz") {
		rivals = setPops
	}
	switch name {
	case "blmove", "brpoplpush":
		return blocking{twin: append(twin, args[1:last]...), timeout: args[last], unit: time.Second, rivals: listPops}
	case "blmpop", "bzmpop":
		return blocking{twin: append(twin, args[2:]...), timeout: args[1], unit: time.Second, rivals: rivals, patient: true}
	case "xread", "xreadgroup":
		return unblockedRead(args)
	}
	words := strings.Fields(map[string]string{"blpop": "lmpop left", "brpop": "lmpop right", "bzpopmin": "zmpop min", "bzpopmax": "zmpop max"}[name])
	twin = slices.Concat([][]byte{[]byte(words[0]), strconv.AppendInt(nil, int64(last-1), 10)}, args[1:last], [][]byte{[]byte(words[1])})
	return blocking{twin: twin, timeout: args[last], unit: time.Second, rivals: rivals, flat: true, patient: true}
}

func unblockedRead(args [][]byte) blocking {
	b := blocking{unit: time.Millisecond}
	timeouts, _ := command.StreamOptions(args)
	from := 0
	for _, at := range timeouts {
		b.twin, b.timeout, from = append(b.twin, args[from:at-1]...), args[at], at+1
	}
	b.twin = append(b.twin, args[from:]...)
	if command.Is(args[0], "xreadgroup") && command.IsOption(args[1], "group") {
		b.rivals = "group " + string(args[2])
	}
	return b
}

// patience returns zero for a wait without end. The refusals are in Redis's words.
func (b *blocking) patience() (patience time.Duration, refusal string) {
	amount, err := strconv.ParseFloat(string(b.timeout), 64)
	if _, fraction := strconv.ParseInt(string(b.timeout), 10, 64); fraction != nil && b.unit == time.Millisecond {
		return 0, "ERR timeout is not an integer or out of range"
	}
	switch nanoseconds := amount * float64(b.unit); {
	case err != nil || math.IsNaN(amount):
		return 0, "ERR timeout is not a float or out of range"
	case amount < 0:
		return 0, "ERR timeout is negative"
	case nanoseconds/1e6 >= math.MaxInt64:
		return 0, "ERR timeout is out of range"
	default:
		return time.Duration(math.Ceil(min(nanoseconds, math.MaxInt64/2))), ""
	}
}

func (s *session) block() {
	b := s.unblocked()
	if b.timeout == nil {
		s.route()
		return
	}
	patience, refusal := b.patience()
	if refusal != "" {
		s.refuse(refusal)
		return
	}
	if !s.locate() {
		return
	}
	s.record(s.appendAccesses(s.accesses[:0]))
	var timeUp <-chan time.Time
	if patience > 0 {
		timeUp = time.After(patience)
	}
	reply, err := s.awaitElement(&b, timeUp)
	if err == nil && b.flat && !reply.Null() {
		reply = resp.AppendValues(nil, leaves(nil, reply)...)
	}
	// As in Redis, what a client has sent behind a wait does not run once it has gone.
	s.quitting = err != nil && s.live.Err() != nil
	s.report(reply, err)
	s.now = s.Now()
}

var errGone = errors.New("the connection is closing")

func (s *session) awaitElement(b *blocking, timeUp <-chan time.Time) (resp.Value, error) {
	if err := s.fixStreamEnds(b); err != nil {
		return nil, err
	}
	frame := resp.AppendCommand(nil, b.twin...)
	if reply, err := s.attempt(frame); err != nil || !reply.Null() {
		return reply, err
	}
	w := s.doorbells.join(s.Args, s.keys, b.rivals)
	defer s.doorbells.leave(w)
	s.setBlocked(true)
	defer s.setBlocked(false)
	for {
		select {
		case <-w.rung:
		case <-s.live.Done():
		case <-timeUp:
			return s.null(nullArray), nil
		}
		if s.live.Err() != nil {
			return nil, errGone
		}
		reply, err := s.attempt(frame)
		var refusal resp.Error
		if otherType := errors.As(err, &refusal) && refusal.Code() == "WRONGTYPE"; !reply.Null() && (!otherType || !b.patient) {
			return reply, err
		}
	}
}

// attempt gives up on a frozen slot when the client goes, so that nothing is taken for nobody.
func (s *session) attempt(frame []byte) (resp.Value, error) {
	if s.cache != nil {
		if done := s.announceWrites(); done != nil {
			defer done()
		}
	}
	m := make(mailbox, 1)
	return s.await(m.expect(s.sender.Send(s.live, &routing.Request{Slot: s.slots[0], Commands: frame, To: m})))
}

// fixStreamEnds replaces each $ of an XREAD by the stream's last id, or every attempt would begin at a later one.
func (s *session) fixStreamEnds(b *blocking) error {
	if s.spec.Name != "xread" {
		return nil
	}
	ids := b.twin[len(b.twin)-len(s.keys):]
	for i, key := range s.keys {
		if string(ids[i]) != "$" {
			continue
		}
		reply, err := s.attempt(resp.AppendCommand(nil, "XREVRANGE", string(s.Args[key.At]), "+", "-", "COUNT", "1"))
		if err != nil {
			return err
		}
		ids[i] = []byte("0-0")
		if len(reply.Elements()) > 0 {
			ids[i] = leaves(nil, reply)[0].Bytes()
		}
	}
	return nil
}

// leaves appends the values in v that are not arrays, however deep they lie.
func leaves(found []resp.Value, v resp.Value) []resp.Value {
	if v[0] != '*' {
		return append(found, v)
	}
	for _, element := range v.Elements() {
		found = leaves(found, element)
	}
	return found
}
