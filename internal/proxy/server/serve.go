package server

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/base/socket"
	"github.com/foreshard/foreshard/internal/redis/resp"
)

// Serve takes the listener's connections until ctx ends, and closes the listener.
func (p *Proxy) Serve(ctx context.Context, listener net.Listener) {
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			p.Log.Warn("cannot accept a client", "error", err) // most likely out of file descriptors
			clock.Real{}.Sleep(ctx, 100*time.Millisecond)
			continue
		}
		host, _, _ := net.SplitHostPort(conn.RemoteAddr().String()) // empty unless it is TCP
		p.accept(socket.Adopt(conn), host)
	}
}

// socketPatience is how long a command may wait and still be sent for a client that has closed its connection, as
// "echo SET k v | nc" does at once.
const socketPatience = 100 * time.Millisecond

// accept serves a connection, or tells its client why not.
func (p *Proxy) accept(client socket.Socket, host string) {
	s, err := p.admit(client, host, socketPatience)
	if err == nil {
		s.resume = client.Resume
		client.Start(socketReader{s})
		return
	}
	// Closing with unread input would reset the connection and lose the error reply, so the close is delayed.
	client.Start(rejectedReader{})
	time.AfterFunc(100*time.Millisecond, func() { client.Close() })
	go client.Write(resp.AppendError(nil, "ERR "+err.Error())) //nolint:errcheck // nobody is left to tell
}

type socketReader struct{ *session }

func (r socketReader) Take(data []byte) (more bool) {
	_, full := r.feed(data)
	return !full
}

func (r socketReader) End(error) {
	r.client.HangUp()
	r.endInput()
}

type rejectedReader struct{}

func (rejectedReader) Take([]byte) bool { return false }
func (rejectedReader) End(error)        {}
