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
	maxReplies = 64
	// replyOverhead is roughly the memory that a cached reply takes beyond its bytes.
	replyOverhead = 48
	never         = time.Duration(math.MaxInt64)
)

var (
	nulls    = map[store.Protocol][]byte{store.RESP2: []byte("$-1\r\n"), store.RESP3: []byte("_\r\n")}
	typeNone = []byte("+none\r\n")
)

// An entry holds the cached replies for one key. None is served until the key's expiry is known.
type entry struct {
	validity validity

	mu        sync.Mutex
	state     keyState
	expires   time.Duration
	replies   []cachedReply
	bytesLeft int
}

type keyState uint8

const (
	unknown keyState = iota
	probing
	present
	absent
)

type cachedReply struct {
	query string
	reply []byte
}

func (e *entry) expired(now time.Duration) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.state == present && now >= e.expires
}

// claimProbe reports whether the caller should send PTTL for the key. Only one caller at a time gets true.
func (e *entry) claimProbe() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.state != unknown {
		return false
	}
	e.state = probing
	return true
}

// setExpiry takes the reply to a PTTL. It counts from when that was sent, so the expiry is never later than the node's.
func (e *entry) setExpiry(reply resp.Value, sent time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(reply) == 0 || reply[0] != ':' {
		e.state = unknown
		return
	}
	switch left := reply.Int(); {
	case left == -2:
		e.state, e.replies = absent, nil // they may be from before it expired
	case left == -1:
		e.state, e.expires = present, never
	case left > int64((never-sent)/time.Millisecond)-1:
		e.state = probing // the TTL overflows a Duration: never serve it, and do not ask again
	default:
		// The node counts in whole milliseconds.
		e.state, e.expires = present, sent+time.Duration(left-1)*time.Millisecond
	}
}

// lookup returns the cached reply to a query, or else a receiver that caches the node's reply, if it can be cached.
func (e *entry) lookup(q query, now time.Duration) (reply []byte, fill store.Receiver) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.state == absent || e.state == present && now < e.expires {
		if reply := e.derive(q, now); reply != nil {
			return reply, nil
		}
		if at := e.find(q.text); at >= 0 {
			return e.replies[at].reply, nil
		}
	}
	if q.kind >= exists || len(e.replies) == maxReplies {
		return nil, nil
	}
	text, wasAbsent := string(q.text), e.state == absent
	return nil, store.ReceiverFunc(func(reply []byte, err error) {
		e.mu.Lock()
		defer e.mu.Unlock()
		if err == nil && resp.Value(reply).Err() == nil && wasAbsent == (e.state == absent) {
			e.keep(text, reply)
		}
	})
}

func (e *entry) derive(q query, now time.Duration) []byte {
	if e.state == absent {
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
	for i := range e.replies {
		if e.replies[i].query == string(text) {
			return i
		}
	}
	return -1
}

// keep stores a copy of the reply, if it fits. It never replaces an earlier reply to the same query.
func (e *entry) keep(text string, reply []byte) {
	if size := len(text) + len(reply) + replyOverhead; size <= e.bytesLeft && len(e.replies) < maxReplies && e.find([]byte(text)) < 0 {
		e.replies, e.bytesLeft = append(e.replies, cachedReply{text, bytes.Clone(reply)}), e.bytesLeft-size
	}
}

// keepForBothProtocols stores the reply to a command without arguments that is the same in both protocols.
func (e *entry) keepForBothProtocols(name string, reply []byte) {
	had := len(e.replies)
	e.keep(string(appendName(nil, store.RESP2, name)), reply)
	if len(e.replies) > had {
		e.replies = append(e.replies, cachedReply{string(appendName(nil, store.RESP3, name)), e.replies[had].reply})
	}
}
