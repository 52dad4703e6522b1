package server

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"sync"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// maxConnSets is the most subscribers of one topic on one proxy that a node counts separately.
const maxConnSets = 32

// A pubsubHub subscribes on every node. So a message arrives wherever it is published, even from a script or a
// transaction, and moves do not affect subscriptions.
type pubsubHub struct {
	proxy    *Proxy
	mu       sync.Mutex
	connSets []*connSet
}

// A connSet is one connection to each node. Subscribers of different topics share a set. Subscribers of the same
// topic get separate sets, up to maxConnSets, because a node counts subscribers by connection.
type connSet struct {
	*pushConns
	sessions map[topic][]*session
}

type topic struct {
	kind topicKind
	name string
}

type topicKind uint8

const (
	channels topicKind = iota
	patterns
	shardChannels
)

// prefixes begin the names of each kind's commands and messages.
var prefixes = [...]string{channels: "", patterns: "p", shardChannels: "s"}

func (t topic) command(verb string) []byte {
	return resp.AppendCommand(nil, prefixes[t.kind]+verb, t.name)
}

// subscriptions are one client's, by kind and name.
type subscriptions [len(prefixes)]map[string]*connSet

func (s *subscriptions) of(k topicKind) (topics []topic) {
	for name := range s[k] {
		topics = append(topics, topic{k, name})
	}
	return topics
}

func (s *subscriptions) all() []topic {
	return slices.Concat(s.of(channels), s.of(patterns), s.of(shardChannels))
}

// A subscribeCmd is a SUBSCRIBE, UNSUBSCRIBE or PING for every node of a connSet.
type subscribeCmd struct {
	conns   *connSet
	command []byte
}

// nodeAcks collects the nodes' replies to subscribeCmds.
type nodeAcks struct {
	replyChan
	count int
}

var errNoNode = errors.New("no node can be reached")

// sendToNodes must be called under the hub's lock, which keeps the nodes' subscriptions consistent with the connSets'.
func sendToNodes(cmds []subscribeCmd) (r nodeAcks) {
	for _, e := range cmds {
		r.count += max(1, len(e.conns.pipes))
	}
	r.replyChan = make(replyChan, r.count)
	for _, e := range cmds {
		if len(e.conns.pipes) == 0 {
			r.orSendError(errNoNode)
		}
		for _, pipe := range e.conns.pipes {
			r.orSendError(pipe.Send(e.command, r.replyChan))
		}
	}
	return r
}

// subscribe subscribes a client to topics that are new to it.
func (h *pubsubHub) subscribe(s *session, topics []topic) nodeAcks {
	h.mu.Lock()
	var cmds []subscribeCmd
	for _, t := range topics {
		l := h.connSetFor(t)
		if s.topics[t.kind] == nil {
			s.topics[t.kind] = map[string]*connSet{}
		}
		l.sessions[t], s.topics[t.kind][t.name] = append(l.sessions[t], s), l
		cmds = append(cmds, subscribeCmd{l, t.command("subscribe")})
	}
	h.mu.Unlock()
	for _, e := range cmds {
		<-e.conns.ready
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return sendToNodes(cmds)
}

func (h *pubsubHub) connSetFor(t topic) *connSet {
	var emptiest *connSet
	for _, l := range h.connSets {
		if emptiest == nil || len(l.sessions[t]) < len(emptiest.sessions[t]) {
			emptiest = l
		}
	}
	if emptiest != nil && (len(emptiest.sessions[t]) == 0 || len(h.connSets) == maxConnSets) {
		return emptiest
	}
	l := &connSet{sessions: map[topic][]*session{}}
	l.pushConns, h.connSets = h.proxy.openPushConns("foreshard-subscriber", &h.mu, l.resubscribe, l.deliver), append(h.connSets, l)
	return l
}

// unsubscribe ends subscriptions that the client has.
func (h *pubsubHub) unsubscribe(s *session, topics []topic) nodeAcks {
	h.mu.Lock()
	defer h.mu.Unlock()
	var cmds []subscribeCmd
	for _, t := range topics {
		l := s.topics[t.kind][t.name]
		delete(s.topics[t.kind], t.name)
		l.sessions[t] = slices.DeleteFunc(l.sessions[t], func(other *session) bool { return other == s })
		if len(l.sessions[t]) == 0 {
			delete(l.sessions, t)
			cmds = append(cmds, subscribeCmd{l, t.command("unsubscribe")})
		}
	}
	return sendToNodes(cmds)
}

// barrier pings the client's connections, so that the acks arrive after every message published to it so far.
func (h *pubsubHub) barrier(s *session, topics []topic) nodeAcks {
	h.mu.Lock()
	defer h.mu.Unlock()
	var cmds []subscribeCmd
	for _, t := range topics {
		if l := s.topics[t.kind][t.name]; !slices.ContainsFunc(cmds, func(e subscribeCmd) bool { return e.conns == l }) {
			cmds = append(cmds, subscribeCmd{l, pingFrame})
		}
	}
	return sendToNodes(cmds)
}

func (l *connSet) resubscribe(_ string, pipe store.Pipe) {
	for t := range l.sessions {
		_ = pipe.Queue(t.command("subscribe"), 1, store.Discard) // a broken pipe is replaced
	}
	pipe.Flush()
}

func (l *connSet) deliver(node string, push resp.Value) {
	parts := push.Elements()
	if len(parts) < 3 {
		return
	}
	k := slices.Index(prefixes[:], string(bytes.TrimSuffix(parts[0].Bytes(), []byte("message"))))
	if k < 0 || l.hidden(node, parts[len(parts)-2].Bytes(), parts[len(parts)-1].Bytes()) {
		return
	}
	var asArray []byte
	for _, s := range l.sessions[topic{topicKind(k), parts[1].Text()}] {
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
func (l *connSet) hidden(node string, channel, message []byte) bool {
	database := strconv.Itoa(l.proxy.Control.State().Database)
	key, aboutKey := bytes.CutPrefix(channel, []byte("__keyspace@"+database+"__:"))
	if bytes.HasPrefix(channel, []byte("__keyevent@"+database+"__:")) {
		key, aboutKey = message, true
	}
	return isOwn(channel) || aboutKey && (isOwn(key) || l.proxy.Control.State().Placement.Lookup(key) != node)
}
