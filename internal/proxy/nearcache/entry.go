package nearcache

import (
	"bytes"
	"math"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	maxAnswers = 64
	// answerOverhead is about what an answer takes beside its bytes.
	answerOverhead = 48
	never          = time.Duration(math.MaxInt64)
)

var (
	nulls    = map[store.Protocol][]byte{store.RESP2: []byte("$-1\r\n"), store.RESP3: []byte("_\r\n")}
	typeNone = []byte("+none\r\n")
)

// An entry is what is known of one key. Nothing of it is served until its expiry is known.
type entry struct {
	stamp stamp

	mu      sync.Mutex
	life    life
	expires time.Duration
	answers []answer
	room    int
}

type life uint8

const (
	unknown life = iota
	probing
	present
	absent
)

type answer struct {
	question string
	reply    []byte
}

func (e *entry) expired(now time.Duration) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.life == present && now >= e.expires
}

// claimProbe reports whether the caller is to ask for the key's expiry.
func (e *entry) claimProbe() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.life != unknown {
		return false
	}
	e.life = probing
	return true
}

// setExpiry takes the reply to a PTTL that was sent at the given time, so that the key is never thought to live longer than it does.
func (e *entry) setExpiry(reply resp.Value, sent time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(reply) == 0 || reply[0] != ':' {
		e.life = unknown
		return
	}
	switch left := reply.Int(); {
	case left == -2:
		e.life, e.answers = absent, nil // they may be from before it expired
	case left == -1:
		e.life, e.expires = present, never
	case left > int64((never-sent)/time.Millisecond)-1:
		e.life = probing // it is beyond a Duration, and is not asked for again
	default:
		// The node counts in whole milliseconds.
		e.life, e.expires = present, sent+time.Duration(left-1)*time.Millisecond
	}
}

// answer returns the reply to a question, or else a receiver for the node's, if that is worth keeping.
func (e *entry) answer(q question, now time.Duration) (reply []byte, fill store.Receiver) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.life == absent || e.life == present && now < e.expires {
		if reply := e.derive(q, now); reply != nil {
			return reply, nil
		}
		if at := e.find(q.text); at >= 0 {
			return e.answers[at].reply, nil
		}
	}
	if q.kind >= exists || len(e.answers) == maxAnswers {
		return nil, nil
	}
	text, wasAbsent := string(q.text), e.life == absent
	return nil, store.ReceiverFunc(func(reply []byte, err error) {
		e.mu.Lock()
		defer e.mu.Unlock()
		if err == nil && resp.Value(reply).Err() == nil && wasAbsent == (e.life == absent) {
			e.keep(text, reply)
		}
	})
}

func (e *entry) derive(q question, now time.Duration) []byte {
	if e.life == absent {
		switch q.kind {
		case get:
			return nulls[q.protocol]
		case typeOf:
			return typeNone
		case exists:
			return resp.AppendInt(nil, 0)
		case ttl, pttl:
			return resp.AppendInt(nil, -2)
		}
	}
	switch left := e.expires - now; {
	case q.kind < exists:
		return nil
	case q.kind == exists:
		return resp.AppendInt(nil, 1)
	case e.expires == never:
		return resp.AppendInt(nil, -1)
	case q.kind == ttl:
		return resp.AppendInt(nil, (left.Milliseconds()+500)/1000)
	default:
		return resp.AppendInt(nil, left.Milliseconds())
	}
}

func (e *entry) find(text []byte) int {
	for i := range e.answers {
		if e.answers[i].question == string(text) {
			return i
		}
	}
	return -1
}

// keep stores a copy of the reply, if there is room. The first reply to a question stays.
func (e *entry) keep(text string, reply []byte) {
	if size := len(text) + len(reply) + answerOverhead; size <= e.room && len(e.answers) < maxAnswers && e.find([]byte(text)) < 0 {
		e.answers, e.room = append(e.answers, answer{text, bytes.Clone(reply)}), e.room-size
	}
}

// keepForAll stores the reply to a command without arguments that is the same in both protocols.
func (e *entry) keepForAll(name string, reply []byte) {
	had := len(e.answers)
	e.keep(string(appendName(nil, store.RESP2, name)), reply)
	if len(e.answers) > had {
		e.answers = append(e.answers, answer{string(appendName(nil, store.RESP3, name)), e.answers[had].reply})
	}
}
