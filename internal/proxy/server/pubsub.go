package server

import (
	"fmt"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const maxSubscriptions = 1 << 16

func (s *session) subscriberOnly() bool { return s.protocol == store.RESP2 && s.topics.count() > 0 }

func (s *subscriptions) count() int {
	return len(s[channels]) + len(s[patterns]) + len(s[shardChannels])
}

// topicArgs returns the topics that the current command names, and their kind.
func (s *session) topicArgs(verb string) (topics []topic, k topicKind) {
	k = topicKind(slices.Index(prefixes[:], strings.TrimSuffix(s.spec.Name, verb)))
	for _, name := range s.Args[1:] {
		topics = append(topics, topic{k, string(name)})
	}
	return topics, k
}

// subscriptionReplies returns the replies to a subscribe (step +1) or an unsubscribe (step -1) that is about to
// run, and the topics that it changes.
func (s *session) subscriptionReplies(topics []topic, k topicKind, step int) (replies []byte, changed []topic) {
	count := len(s.topics[channels]) + len(s.topics[patterns])
	if k == shardChannels {
		count = len(s.topics[k])
	}
	appendHead := resp.AppendArray
	if s.protocol == store.RESP3 {
		appendHead = resp.AppendPush
	}
	if len(topics) == 0 {
		return resp.AppendInt(append(resp.AppendBulk(appendHead(nil, 3), s.spec.Name), s.null(nullString)...), int64(count)), nil
	}
	seen := map[topic]bool{}
	for _, t := range topics {
		if subscribed := s.topics[k][t.name] != nil; !seen[t] && subscribed == (step < 0) {
			seen[t], changed, count = true, append(changed, t), count+step
		}
		replies = resp.AppendInt(appendBulks(appendHead(replies, 3), s.spec.Name, t.name), int64(count))
	}
	return replies, changed
}

func (s *session) subscribe() {
	topics, k := s.topicArgs("subscribe")
	replies, fresh := s.subscriptionReplies(topics, k, +1)
	if s.topics.count()+len(fresh) > maxSubscriptions {
		s.refuse(fmt.Sprintf("ERR a client may have %d subscriptions at most", maxSubscriptions))
		return
	}
	s.awaitReplies()
	t := s.replies.reserve(0, s.firstInPipeline) // reserved now, so that it precedes the first message
	joined := s.hub.subscribe(s, fresh)
	if err := awaitMost(joined.replyChan, joined.count); err != nil {
		s.hub.unsubscribe(s, fresh)
		replies = s.metrics.failure(err)
	}
	t.complete(replies)
}

func (s *session) unsubscribe() {
	topics, k := s.topicArgs("unsubscribe")
	if len(topics) == 0 {
		topics = s.topics.of(k)
	}
	replies, ended := s.subscriptionReplies(topics, k, -1)
	s.awaitReplies()
	s.awaitNodes(s.hub.barrier(s, ended))
	s.awaitNodes(s.hub.unsubscribe(s, ended))
	s.answer(replies)
}

func (s *session) awaitNodes(r nodeAcks) {
	s.flush()
	_ = awaitMost(r.replyChan, r.count) // a node forgets the subscriptions of a connection that has failed
}

func (s *session) checkChannel() (refusal string) {
	if isOwn(s.Args[1]) {
		return ownNames
	}
	return ""
}

// publish goes to the owner of the channel's slot, which keeps a channel's messages in order.
func (s *session) publish() {
	if s.locate() {
		slot, t := s.space.Slot(s.Args[1]), s.reserveReply()
		s.addChannel(&t.call, slot)
		s.sendTo(slot, t, (*session).publishAnywhere)
	}
}

func (s *session) publishAnywhere() {
	s.request.Commands = s.Frame
	if s.sender.Send(s.routingCtx, &s.request) == nil {
		return
	}
	if err := s.sendToAny(s.request); err != nil {
		s.request.To.(*pendingReply).complete(s.metrics.failure(err))
	}
}

func (s *session) listChannels() {
	reply, err := s.askAny(s.Frame)
	s.answerOrFail(resp.AppendValues(nil, slices.DeleteFunc(reply.Elements(), func(channel resp.Value) bool { return isOwn(channel.Bytes()) })...), err)
}
