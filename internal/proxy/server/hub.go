package server

import (
	"bytes"
	"errors"
	"slices"
	"sync"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// maxLanes is how many of one topic's subscribers a node can tell apart on one proxy.
const maxLanes = 32

// A hub subscribes on every node. So it does not matter where a message is published, be it from
// a script or a transaction, and a move changes nothing.
type hub struct {
	proxy *Proxy
	mu    sync.Mutex
	lanes []*lane
}

// A lane is a connection to each node. Subscribers of different topics share one. Those of the same
// topic do not while there are lanes left, because nodes count subscribers by their connections.
type lane struct {
	*listeners
	sessions map[topic][]*session
}

type topic struct {
	kind kind
	name string
}

type kind uint8

const (
	channels kind = iota
	patterns
	shardChannels
)

// prefixes begin the names of each kind's commands and messages.
var prefixes = [...]string{channels: "", patterns: "p", shardChannels: "s"}

func (t topic) command(verb string) []byte {
	return resp.AppendCommand(nil, prefixes[t.kind]+verb, t.name)
}

// subscriptions are one client's, by kind and name.
type subscriptions [len(prefixes)]map[string]*lane

func (s *subscriptions) of(k kind) (topics []topic) {
	for name := range s[k] {
		topics = append(topics, topic{k, name})
	}
	return topics
}

func (s *subscriptions) all() []topic {
	return slices.Concat(s.of(channels), s.of(patterns), s.of(shardChannels))
}

// An errand is a command for every node on a lane.
type errand struct {
	lane    *lane
	command []byte
}

// receipts are where the replies to errands come.
type receipts struct {
	mailbox
	count int
}

var errNoNode = errors.New("no node can be reached")

// run must be called under the hub's lock, which keeps the nodes' subscriptions in step with the lanes'.
func run(errands []errand) (r receipts) {
	for _, e := range errands {
		r.count += max(1, len(e.lane.pipes))
	}
	r.mailbox = make(mailbox, r.count)
	for _, e := range errands {
		if len(e.lane.pipes) == 0 {
			r.expect(errNoNode)
		}
		for _, pipe := range e.lane.pipes {
			r.expect(pipe.Send(e.command, r.mailbox))
		}
	}
	return r
}

// join subscribes a client to topics that are new to it.
func (h *hub) join(s *session, topics []topic) receipts {
	h.mu.Lock()
	var errands []errand
	for _, t := range topics {
		l := h.laneFor(t)
		if s.topics[t.kind] == nil {
			s.topics[t.kind] = map[string]*lane{}
		}
		l.sessions[t], s.topics[t.kind][t.name] = append(l.sessions[t], s), l
		errands = append(errands, errand{l, t.command("subscribe")})
	}
	h.mu.Unlock()
	for _, e := range errands {
		<-e.lane.ready
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return run(errands)
}

func (h *hub) laneFor(t topic) *lane {
	var emptiest *lane
	for _, l := range h.lanes {
		if emptiest == nil || len(l.sessions[t]) < len(emptiest.sessions[t]) {
			emptiest = l
		}
	}
	if emptiest != nil && (len(emptiest.sessions[t]) == 0 || len(h.lanes) == maxLanes) {
		return emptiest
	}
	l := &lane{sessions: map[topic][]*session{}}
	l.listeners, h.lanes = h.proxy.listen("foreshard-subscriber", &h.mu, l.resubscribe, l.deliver), append(h.lanes, l)
	return l
}

// leave ends subscriptions that the client has.
func (h *hub) leave(s *session, topics []topic) receipts {
	h.mu.Lock()
	defer h.mu.Unlock()
	var errands []errand
	for _, t := range topics {
		l := s.topics[t.kind][t.name]
		delete(s.topics[t.kind], t.name)
		l.sessions[t] = slices.DeleteFunc(l.sessions[t], func(other *session) bool { return other == s })
		if len(l.sessions[t]) == 0 {
			delete(l.sessions, t)
			errands = append(errands, errand{l, t.command("unsubscribe")})
		}
	}
	return run(errands)
}

// drain has its receipts come after every message that has been published to the client so far.
func (h *hub) drain(s *session, topics []topic) receipts {
	h.mu.Lock()
	defer h.mu.Unlock()
	var errands []errand
	for _, t := range topics {
		if l := s.topics[t.kind][t.name]; !slices.ContainsFunc(errands, func(e errand) bool { return e.lane == l }) {
			errands = append(errands, errand{l, pingFrame})
		}
	}
	return run(errands)
}

func (l *lane) resubscribe(_ string, pipe store.Pipe) {
	for t := range l.sessions {
		_ = pipe.Queue(t.command("subscribe"), 1, store.Discard) // a broken pipe is replaced
	}
	pipe.Flush()
}

func (l *lane) deliver(node string, push resp.Value) {
	parts := push.Elements()
	if len(parts) < 3 {
		return
	}
	k := slices.Index(prefixes[:], string(bytes.TrimSuffix(parts[0].Bytes(), []byte("message"))))
	if k < 0 || l.hidden(node, parts[len(parts)-2].Bytes(), parts[len(parts)-1].Bytes()) {
		return
	}
	var asArray []byte
	for _, s := range l.sessions[topic{kind(k), parts[1].Text()}] {
		if s.protocol == store.RESP3 {
			s.replies.push(push)
			continue
		}
		if asArray == nil {
			asArray = append([]byte{'*'}, push[1:]...)
		}
		s.replies.push(asArray)
	}
}

// hidden reports whether a message is Foreshard's own, or a keyspace notification about a shadow copy.
func (l *lane) hidden(node string, channel, message []byte) bool {
	key, aboutKey := bytes.CutPrefix(channel, []byte("__keyspace@0__:"))
	if bytes.HasPrefix(channel, []byte("__keyevent@0__:")) {
		key, aboutKey = message, true
	}
	return isOwn(channel) || aboutKey && (isOwn(key) || l.proxy.Control.State().Placement.Lookup(key) != node)
}
