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

// pushConns is one RESP3 connection to each node, for push messages. They neither write keys nor return values, so
// they are outside the fence: a freeze neither waits for them nor kills them.
type pushConns struct {
	proxy *Proxy
	name  string
	// lock is the owner's. It guards pipes, and is held while onConnect and onPush run.
	lock      sync.Locker
	pipes     map[string]store.Pipe // by node
	onConnect func(node string, pipe store.Pipe)
	onPush    func(node string, push resp.Value)
	// ready is closed once the nodes that were there at the start have been tried.
	ready chan struct{}
}

// openPushConns keeps the connections up, as nodes come, go and restart, until the proxy stops.
func (p *Proxy) openPushConns(name string, lock sync.Locker, onConnect func(string, store.Pipe), onPush func(string, resp.Value)) *pushConns {
	l := &pushConns{proxy: p, name: name, lock: lock, pipes: map[string]store.Pipe{}, onConnect: onConnect, onPush: onPush, ready: make(chan struct{})}
	var nodes pernode.Set
	update := func(state *control.State) (tried replyChan, started int) {
		tried = make(replyChan, len(state.Nodes))
		nodes.Update(p.routingCtx, state, func(ctx context.Context, _ *control.State, node control.Node) {
			started++
			p.background.Go(func() { l.keepConnected(ctx, node, tried) })
		})
		return tried, started
	}
	p.background.Go(func() {
		_ = awaitMost(update(p.Control.State())) // a failure is reported to the clients that use the node
		close(l.ready)
		p.watchState(time.Minute, func(state *control.State) { update(state) })
	})
	return l
}

func (l *pushConns) keepConnected(ctx context.Context, node control.Node, tried replyChan) {
	for first := true; first || ctx.Err() == nil; first = false {
		broken := make(chan struct{})
		pipe, err := l.connect(ctx, node, broken)
		if first {
			tried <- nodeReply{err: err}
		}
		for err == nil {
			select {
			case <-time.After(pingEvery):
				err = pipe.Send(pingFrame, store.Discard) // detects an unresponsive node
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

func (l *pushConns) connect(ctx context.Context, node control.Node, broken chan struct{}) (store.Pipe, error) {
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
		l.onPush(node.Name, push)
	})
	l.lock.Lock()
	defer l.lock.Unlock()
	if ctx.Err() == nil { // otherwise the node's replacement may be connected already
		l.pipes[node.Name] = pipe
		l.onConnect(node.Name, pipe)
	}
	return pipe, nil
}

// awaitMost waits for count replies, but only for stragglerWait after the first success. It returns an error if
// none succeeds, or if a node's ACL forbids the command.
func awaitMost(m replyChan, count int) (err error) {
	var timedOut <-chan time.Time
	for range count {
		select {
		case l := <-m:
			if bytes.HasPrefix(l.reply, []byte("-NOPERM")) {
				return l.err
			}
			if timedOut == nil {
				err = l.err
				if err == nil {
					timedOut = time.After(stragglerWait)
				}
			}
		case <-timedOut:
			return nil
		}
	}
	return err
}
