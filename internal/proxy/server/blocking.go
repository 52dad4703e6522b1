package server

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
)

// A blockingCmd is a command such as BLPOP, which never blocks on a node. The proxy sends its non-blocking form,
// and again whenever one of its keys may have changed. So a waiting client has no command in flight that would
// delay a freeze, or pop an element after the client has disconnected.
type blockingCmd struct {
	nonBlocking [][]byte
	// timeout is in the command's unit. It is nil if the command does not ask to block.
	timeout []byte
	unit    time.Duration
	// waitQueue names the clients that compete for the same elements. It is empty for XREAD, which consumes nothing.
	waitQueue string
	// flatten is set if the non-blocking form returns nested arrays where the command returns a flat one.
	flatten bool
	// moves is set if the second key is where the element goes.
	moves bool
}

const listPops, setPops = "list", "sorted set"

// parseBlocking splits the current command into its non-blocking form and its timeout.
func (s *session) parseBlocking() blockingCmd {
	args, name, last := s.Args, s.spec.Name, len(s.Args)-1
	nonBlocking, waitQueue := [][]byte{[]byte(name[1:])}, listPops
	if strings.HasPrefix(name, "bz") {
		waitQueue = setPops
	}
	switch name {
	case "blmove", "brpoplpush":
		return blockingCmd{nonBlocking: append(nonBlocking, args[1:last]...), timeout: args[last], unit: time.Second, waitQueue: listPops, moves: true}
	case "blmpop", "bzmpop":
		return blockingCmd{nonBlocking: append(nonBlocking, args[2:]...), timeout: args[1], unit: time.Second, waitQueue: waitQueue}
	case "xread", "xreadgroup":
		return parseBlockingRead(args)
	}
	words := strings.Fields(map[string]string{"blpop": "lmpop left", "brpop": "lmpop right", "bzpopmin": "zmpop min", "bzpopmax": "zmpop max"}[name])
	nonBlocking = slices.Concat([][]byte{[]byte(words[0]), strconv.AppendInt(nil, int64(last-1), 10)}, args[1:last], [][]byte{[]byte(words[1])})
	return blockingCmd{nonBlocking: nonBlocking, timeout: args[last], unit: time.Second, waitQueue: waitQueue, flatten: true}
}

func parseBlockingRead(args [][]byte) blockingCmd {
	b := blockingCmd{unit: time.Millisecond}
	timeouts, _ := command.StreamOptions(args)
	from := 0
	for _, at := range timeouts {
		b.nonBlocking, b.timeout, from = append(b.nonBlocking, args[from:at-1]...), args[at], at+1
	}
	b.nonBlocking = append(b.nonBlocking, args[from:]...)
	if command.Is(args[0], "xreadgroup") && command.IsOption(args[1], "group") {
		b.waitQueue = "group " + string(args[2])
	}
	return b
}

// parseTimeout returns zero for no timeout. The error texts are Redis's.
func (b *blockingCmd) parseTimeout() (parseTimeout time.Duration, refusal string) {
	amount, err := strconv.ParseFloat(string(b.timeout), 64)
	if _, intErr := strconv.ParseInt(string(b.timeout), 10, 64); intErr != nil && b.unit == time.Millisecond {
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
	b := s.parseBlocking()
	if b.timeout == nil {
		s.route()
		return
	}
	timeout, refusal := b.parseTimeout()
	if refusal != "" {
		s.refuse(refusal)
		return
	}
	if !s.locate() {
		return
	}
	var timedOut <-chan time.Time
	if timeout > 0 {
		timedOut = time.After(timeout)
	}
	reply, err := s.awaitElement(&b, timedOut)
	if err == nil && b.flatten && !reply.Null() {
		reply = resp.AppendValues(nil, appendFlattened(nil, reply)...)
	}
	// As on Redis, a wait that ends with its connection gets no reply, and the commands behind it do not run. Workers
	// connect again after a closed connection, where an error would end some of them.
	s.quitting = err != nil && s.inputCtx.Err() != nil
	if s.quitting && !errors.As(err, new(resp.Error)) {
		return
	}
	if err != nil {
		reply = s.metrics.failure(err)
	}
	t := s.replies.reserve(0, s.firstInPipeline)
	s.addAccesses(&t.call, 0)
	for i := range t.call.accesses {
		t.call.accesses[i].sent = command.Lookup(b.nonBlocking)
	}
	t.complete(reply)
	s.now = s.Now()
}

var errClientGone = errors.New("the connection is closing")

func (s *session) awaitElement(b *blockingCmd, timedOut <-chan time.Time) (resp.Value, error) {
	if err := s.resolveLastIDs(b); err != nil {
		return nil, err
	}
	if reply, err := s.tryInTurn(b, s.tryKeys); err != nil || !reply.Null() {
		return reply, err
	}
	awaited := s.keys
	if b.moves {
		awaited = awaited[:1]
	}
	w := s.waiters.join(s.Args, awaited, b.waitQueue)
	defer s.waiters.leave(w)
	s.setBlocked(true)
	defer s.setBlocked(false)
	for {
		select {
		case <-w.woken:
		case <-s.inputCtx.Done():
		case <-timedOut:
			return s.null(nullArray), nil
		}
		if s.inputCtx.Err() != nil {
			return nil, errClientGone
		}
		s.findSlots() // the fleet's prefixes may have changed
		if s.multiSlot && !s.handler.has(popsFirst) {
			return nil, resp.Error(s.crossSlotRefusal())
		}
		if reply, err := s.tryInTurn(b, s.retryKeys); err != nil || !reply.Null() {
			return reply, err
		}
	}
}

// resolveLastIDs replaces each $ of an XREAD by the stream's last id, or every attempt would begin at a later one.
func (s *session) resolveLastIDs(b *blockingCmd) error {
	if s.spec.Name != "xread" {
		return nil
	}
	ids := b.nonBlocking[len(b.nonBlocking)-len(s.keys):]
	for i, key := range s.keys {
		if string(ids[i]) != "$" {
			continue
		}
		reply, err := s.attempt(s.slots[0], resp.AppendCommand(nil, "XREVRANGE", string(s.Args[key.At]), "+", "-", "COUNT", "1"))
		if err != nil {
			return err
		}
		ids[i] = []byte("0-0")
		if len(reply.Elements()) > 0 {
			ids[i] = appendFlattened(nil, reply)[0].Bytes()
		}
	}
	return nil
}

// appendFlattened appends the values in v that are not arrays, at any depth.
func appendFlattened(found []resp.Value, v resp.Value) []resp.Value {
	if v[0] != '*' {
		return append(found, v)
	}
	for _, element := range v.Elements() {
		found = appendFlattened(found, element)
	}
	return found
}
