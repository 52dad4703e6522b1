package redisstore

import (
	"context"
	"crypto/tls"
	"errors"
	"net"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// resetOnClose makes closing discard what the node has not acknowledged. The kernel would otherwise go on sending
// it for minutes, and commands that have been reported as failed would run after later ones.
func resetOnClose(socket net.Conn) error {
	if secured, is := socket.(*tls.Conn); is {
		socket = secured.NetConn()
	}
	if tcp, is := socket.(*net.TCPConn); is {
		return tcp.SetLinger(0)
	}
	return nil
}

// clientID asks with HELLO, which unlike CLIENT ID every user may send. It returns "" if the node refuses.
func (c *conn) clientID(ctx context.Context) (string, error) {
	reply, err := c.do(ctx, "HELLO")
	if errors.As(err, new(resp.Error)) {
		return "", nil
	}
	for rest := reply.Elements(); len(rest) >= 2; rest = rest[2:] {
		if rest[0].Text() == "id" {
			return rest[1].Text(), nil
		}
	}
	return "", err
}

// Supersede implements [store.Successor].
func (p *pipe) Supersede(broken store.Pipe) {
	old, is := broken.(*pipe)
	if !is || old.clientID == "" || old.runID != p.runID {
		return
	}
	old.mu.Lock()
	unanswered := old.answered.Load() < old.queued
	old.mu.Unlock()
	if unanswered {
		_ = p.Queue(resp.AppendCommand(nil, "CLIENT", "KILL", "ID", old.clientID), 1, store.Discard) // the next command meets the same failure
	}
}
