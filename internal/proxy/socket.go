package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/foreshard/foreshard/internal/clock"
	"github.com/foreshard/foreshard/internal/resp"
)

const readSize = 16 << 10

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
		if s, err := p.admit(conn); err == nil {
			go s.read(conn)
		} else {
			go turnAway(conn, err)
		}
	}
}

func turnAway(conn net.Conn, why error) {
	defer conn.Close()
	// Closing over an unread command would reset the connection, and the error with it.
	if conn.SetDeadline(time.Now().Add(100*time.Millisecond)) == nil {
		_, _ = conn.Write(resp.AppendError(nil, "ERR "+why.Error()))
		_, _ = io.CopyN(io.Discard, conn, readSize)
	}
}

func (s *session) read(conn net.Conn) {
	defer s.hangUp()
	for buffer := make([]byte, readSize); ; {
		n, err := conn.Read(buffer)
		if s.feed(buffer[:n]); err != nil {
			return
		}
		s.awaitAppetite()
	}
}
