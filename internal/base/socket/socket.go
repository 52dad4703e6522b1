// Package socket carries bytes over connections without making its callers wait for a peer.
//
// On Linux, a few loops serve all plain TCP and Unix connections. A loop reads every connection that is
// ready and only then writes, so many clients' commands reach a node in one system call. A goroutine
// for each connection, which TLS and other systems get, takes half as much CPU time again.
package socket

import (
	"io"
	"net"
	"sync"
)

// A Reader takes what a connection receives. Its methods are called one at a time, and must not wait.
type Reader interface {
	// Take keeps no reference to data. If it wants no more, none comes until [Socket.Resume].
	Take(data []byte) (more bool)
	// End is called once, when the peer has sent all it will, or the socket has failed or been closed.
	End(err error)
}

// A Socket is a connection that is read in the background.
type Socket interface {
	// Write waits for the peer. An [Outbox] does not.
	io.WriteCloser
	// Start begins to read.
	Start(Reader)
	// Resume continues reading. It may be called before the Take that paused reading has returned.
	Resume()
}

// Adopt takes a connection over.
func Adopt(conn net.Conn) Socket {
	if s := poll(conn); s != nil {
		return s
	}
	return &goroutineSocket{Conn: conn, resumed: make(chan struct{}, 1), closed: make(chan struct{})}
}

// A goroutineSocket is read by a goroutine of its own.
type goroutineSocket struct {
	net.Conn
	resumed, closed chan struct{}
	closing         sync.Once
}

func (s *goroutineSocket) Start(to Reader) {
	go func() {
		for buffer := make([]byte, 16<<10); ; {
			n, err := s.Read(buffer)
			if n > 0 && !to.Take(buffer[:n]) {
				select {
				case <-s.resumed:
				case <-s.closed:
				}
			}
			if err != nil {
				to.End(err)
				return
			}
		}
	}()
}

func (s *goroutineSocket) Resume() {
	select {
	case s.resumed <- struct{}{}:
	default:
	}
}

func (s *goroutineSocket) Close() error {
	s.closing.Do(func() { close(s.closed) })
	return s.Conn.Close()
}
