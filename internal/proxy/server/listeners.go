package server

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/pernode"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	redialEvery = 50 * time.Millisecond
	pingEvery   = time.Second
	// stragglerWait is for how long the other nodes are waited for once one has answered.
	stragglerWait = 2 * time.Second
)

var pingFrame = resp.AppendCommand(nil, "PING")

// listeners are a connection to each node, for what the nodes send unasked. They neither write
// nor return values, so they stand outside the fence: no freeze waits for them, and none kills them.
type listeners struct {
	proxy *Proxy
	name  string
	// The owner's lock guards pipes, and is held for greet and hear.
	lock  sync.Locker
	pipes map[string]store.Pipe // by node
	greet func(node string, pipe store.Pipe)
	hear  func(node string, push resp.Value)
	// ready is closed once the nodes that were there at the start have been tried.
	ready chan struct{}
}

// listen keeps the connections up, as nodes come, go and restart, until the proxy stops.
func (p *Proxy) listen(name string, lock sync.Locker, greet func(string, store.Pipe), hear func(string, resp.Value)) *listeners {
	l := &listeners{proxy: p, name: name, lock: lock, pipes: map[string]store.Pipe{}, greet: greet, hear: hear, ready: make(chan struct{})}
	var nodes pernode.Set
	update := func(state *control.State) (tried mailbox, started int) {
		tried = make(mailbox, len(state.Nodes))
		nodes.Update(p.routing, state, func(ctx context.Context, _ *control.State, node control.Node) {
			started++
			p.background.Go(func() { l.keep(ctx, node, tried) })
		})
		return tried, started
	}
	p.background.Go(func() {
		_ = awaitMost(update(p.Control.State())) // those who need a node find out for themselves
		close(l.ready)
		p.follow(time.Minute, func(state *control.State) { update(state) })
	})
	return l
}

func (l *listeners) keep(ctx context.Context, node control.Node, tried mailbox) {
	for first := true; first || ctx.Err() == nil; first = false {
		broken := make(chan struct{})
		pipe, err := l.connect(ctx, node, broken)
		if first {
			tried <- letter{err: err}
		}
		for err == nil {
			select {
			case <-time.After(pingEvery):
				err = pipe.Send(pingFrame, store.Discard) // so that a silent node is found out
			case <-broken:
				err = pipe.Err()
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		if pipe == nil {
			clock.Real{}.Sleep(ctx, redialEvery)
			continue
		}
		pipe.Close()
		l.lock.Lock()
		if l.pipes[node.Name] == pipe {
			delete(l.pipes, node.Name)
		}
		l.lock.Unlock()
	}
}

func (l *listeners) connect(ctx context.Context, node control.Node, broken chan struct{}) (store.Pipe, error) {
	pipe, _, err := l.proxy.Nodes.Pipe(ctx, node.Addr, store.RESP3, l.name)
	if err != nil {
		return nil, err
	}
	pipe.Listen(func(push []byte) {
		if push == nil {
			close(broken)
			return
		}
		l.lock.Lock()
		defer l.lock.Unlock()
		l.hear(node.Name, push)
	})
	l.lock.Lock()
	defer l.lock.Unlock()
	if ctx.Err() == nil { // or the node's successor may be there already
		l.pipes[node.Name] = pipe
		l.greet(node.Name, pipe)
	}
	return pipe, nil
}

// awaitMost waits for so many letters, but not for long once a good one has come.
// It returns an error if none has, or if the nodes' ACL forbids a command.
func awaitMost(m mailbox, count int) (err error) {
	var timeUp <-chan time.Time
	for range count {
		select {
		case l := <-m:
			if bytes.HasPrefix(l.reply, []byte("-NOPERM")) {
				return l.err
			}
			if timeUp == nil {
				if err = l.err; err == nil {
					timeUp = time.After(stragglerWait)
				}
			}
		case <-timeUp:
			return nil
		}
	}
	return err
}
