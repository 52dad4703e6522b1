package server

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A nodeCaller sends commands to nodes and waits for their replies.
type nodeCaller struct {
	proxy  *Proxy
	sender *routing.Sender
	// beforeWaiting must flush the sender.
	beforeWaiting func()
}

// A nodeReply is a node's reply. If that is an error, err is a [resp.Error].
type nodeReply struct {
	reply resp.Value
	err   error
}

func (r nodeReply) answered() bool { return r.reply != nil }

// A replyChan receives nodes' replies. Its capacity must cover all of them, since Receive must not block.
type replyChan chan nodeReply

func (m replyChan) Receive(reply []byte, err error) {
	if err != nil {
		m <- nodeReply{err: unknownOutcomeError{err}}
		return
	}
	m <- nodeReply{bytes.Clone(reply), resp.Value(reply).Err()}
}

func (m replyChan) fail(err error) { m <- nodeReply{err: err} }

// orSendError delivers the error of a failed send in place of the reply.
func (m replyChan) orSendError(sendErr error) replyChan {
	if sendErr != nil {
		m.fail(sendErr)
	}
	return m
}

func (c *nodeCaller) await(m replyChan) (resp.Value, error) {
	c.beforeWaiting()
	r := <-m
	return r.reply, r.err
}

// sendToAny tries the owner of some slot, and then the other nodes.
func (c *nodeCaller) sendToAny(request routing.Request) error {
	state := c.proxy.Control.State()
	first := state.NodeIndex(state.Placement.Owner(ring.Slot(rand.IntN(state.Space().Len()))))
	var err error
	for i := range state.Nodes {
		if err = c.sender.SendTo(c.proxy.routingCtx, state.Nodes[(first+i)%len(state.Nodes)].Name, request); err == nil {
			break
		}
	}
	return err
}

func (c *nodeCaller) askAny(frame []byte) (resp.Value, error) {
	m := make(replyChan, 1)
	return c.await(m.orSendError(c.sendToAny(routing.Request{Commands: frame, To: m})))
}

// askAll sends a command to every node, and returns the replies by node name.
func (c *nodeCaller) askAll(frame []byte, needs ...*routing.Setup) map[string]nodeReply {
	return c.askEach(c.proxy.Control.State().Nodes, frame, needs...)
}

func (c *nodeCaller) askEach(nodes []control.Node, frame []byte, needs ...*routing.Setup) map[string]nodeReply {
	byNode := map[string]replyChan{}
	for _, node := range nodes {
		m := make(replyChan, 1)
		byNode[node.Name] = m.orSendError(c.sender.SendTo(c.proxy.routingCtx, node.Name, routing.Request{Commands: frame, Needs: needs, To: m}))
	}
	c.beforeWaiting()
	replies := map[string]nodeReply{}
	for node, m := range byNode {
		replies[node] = <-m
	}
	return replies
}

// requireAllOK returns one of the replies if every node ran the command, and otherwise an error.
func requireAllOK(replies map[string]nodeReply) (reply resp.Value, err error) {
	ran := false
	for _, r := range replies {
		reply, err, ran = r.reply, cmp.Or(err, r.err), ran || r.err == nil || errors.As(r.err, &unknownOutcomeError{})
	}
	if ran && err != nil {
		return nil, unknownOutcomeError{fmt.Errorf("not every node has run it: %w", err)}
	}
	return reply, err
}

// onlyAnswered leaves out the nodes that did not answer, unless none did.
func onlyAnswered(replies map[string]nodeReply) map[string]nodeReply {
	answered := map[string]nodeReply{}
	for node, r := range replies {
		if r.answered() {
			answered[node] = r
		}
	}
	if len(answered) == 0 {
		return replies
	}
	return answered
}
