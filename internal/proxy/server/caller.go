package server

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A caller sends commands to nodes and waits for their replies.
type caller struct {
	proxy  *Proxy
	sender *routing.Sender
	// beforeWaiting must flush the sender.
	beforeWaiting func()
}

// A letter is a node's reply. If that is an error, err is a [resp.Error].
type letter struct {
	reply resp.Value
	err   error
}

func (l letter) reached() bool { return l.reply != nil }

// A mailbox must have room for every reply that it is the receiver of.
type mailbox chan letter

func (m mailbox) Receive(reply []byte, err error) {
	if err != nil {
		m <- letter{err: unanswered{err}}
		return
	}
	m <- letter{bytes.Clone(reply), resp.Value(reply).Err()}
}

// expect puts the failure to send a command where its reply would have come.
func (m mailbox) expect(sent error) mailbox {
	if sent != nil {
		m <- letter{err: sent}
	}
	return m
}

func (c *caller) await(m mailbox) (resp.Value, error) {
	c.beforeWaiting()
	l := <-m
	return l.reply, l.err
}

// sendToAny tries the owner of some slot, and then the other nodes.
func (c *caller) sendToAny(request routing.Request) error {
	state := c.proxy.Control.State()
	first := state.NodeIndex(state.Placement.Owner(ring.Slot(rand.IntN(state.Space().Len()))))
	var err error
	for i := range state.Nodes {
		if err = c.sender.SendTo(c.proxy.routing, state.Nodes[(first+i)%len(state.Nodes)].Name, request); err == nil {
			break
		}
	}
	return err
}

func (c *caller) askAny(frame []byte) (resp.Value, error) {
	m := make(mailbox, 1)
	return c.await(m.expect(c.sendToAny(routing.Request{Commands: frame, To: m})))
}

// askAll returns each node's letter, by its name.
func (c *caller) askAll(frame []byte, needs ...*routing.Setup) map[string]letter {
	boxes := map[string]mailbox{}
	for _, node := range c.proxy.Control.State().Nodes {
		m := make(mailbox, 1)
		boxes[node.Name] = m.expect(c.sender.SendTo(c.proxy.routing, node.Name, routing.Request{Commands: frame, Needs: needs, To: m}))
	}
	c.beforeWaiting()
	letters := map[string]letter{}
	for node, m := range boxes {
		letters[node] = <-m
	}
	return letters
}

// unanimous returns one of the replies if all nodes ran the command, and otherwise why not.
func unanimous(letters map[string]letter) (reply resp.Value, err error) {
	ran := false
	for _, l := range letters {
		reply, err, ran = l.reply, cmp.Or(err, l.err), ran || l.err == nil || errors.As(l.err, &unanswered{})
	}
	if ran && err != nil {
		return nil, unanswered{fmt.Errorf("not every node has run it: %w", err)}
	}
	return reply, err
}

// reachable leaves out the nodes that did not answer, unless none did.
func reachable(letters map[string]letter) map[string]letter {
	answered := map[string]letter{}
	for node, l := range letters {
		if l.reached() {
			answered[node] = l
		}
	}
	if len(answered) == 0 {
		return letters
	}
	return answered
}
