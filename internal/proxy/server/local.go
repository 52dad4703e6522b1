package server

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// localBufferBytes is how many unread bytes an in-process connection buffers, like a socket's send buffer.
const localBufferBytes = 64 << 10

// Dial returns a connection for a client in this process. A write to it routes the commands on the caller's
// goroutine, and never blocks.
func (p *Proxy) Dial() (net.Conn, error) {
	end := &localEnd{arrived: make(chan struct{}, 1)}
	end.hasSpace.L = &end.mu
	host, _ := os.Hostname()        // without one, events have no address
	s, err := p.admit(end, host, 0) // go-redis closes a connection only when it has given up on it
	if err != nil {
		return nil, err
	}
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	return &localConn{session: s, end: end, timer: timer}, nil
}

// A localEnd is the proxy's end of a local connection, to which it writes replies.
type localEnd struct {
	mu       sync.Mutex
	unread   bytes.Buffer
	hasSpace sync.Cond
	arrived  chan struct{}
	closed   atomic.Bool
}

func (e *localEnd) Offer(data []byte) int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.put(data)
}

func (e *localEnd) put(data []byte) int {
	n, _ := e.unread.Write(data[:min(len(data), localBufferBytes-e.unread.Len())])
	signal(e.arrived)
	return n
}

func (e *localEnd) Write(data []byte) (n int, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for ; !e.closed.Load(); e.hasSpace.Wait() {
		n += e.put(data[n:])
		if n == len(data) {
			return n, nil
		}
	}
	return n, net.ErrClosed
}

func (e *localEnd) Close() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.closed.Store(true)
	e.hasSpace.Signal()
	signal(e.arrived)
	return nil
}

func signal(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// A localConn is the client's end. It is for one reader at a time, and a deadline holds for
// the reads that begin after it is set.
type localConn struct {
	session  *session
	end      *localEnd
	deadline time.Time // guarded by the end's lock
	timer    *time.Timer
}

func (c *localConn) Write(commands []byte) (int, error) {
	if !c.end.closed.Load() {
		if taken, _ := c.session.feed(commands); taken {
			return len(commands), nil
		}
	}
	return 0, net.ErrClosed
}

func (c *localConn) Read(buffer []byte) (int, error) {
	for e := c.end; ; {
		e.mu.Lock()
		n, _ := e.unread.Read(buffer)
		deadline, closed := c.deadline, e.closed.Load()
		e.hasSpace.Signal()
		e.mu.Unlock()
		switch {
		case n > 0 || len(buffer) == 0:
			return n, nil
		case closed:
			return 0, io.EOF
		case deadline.IsZero():
			<-e.arrived
			continue
		}
		c.timer.Reset(time.Until(deadline))
		select {
		case <-e.arrived:
			c.timer.Stop()
		case <-c.timer.C:
			return 0, os.ErrDeadlineExceeded
		}
	}
}

func (c *localConn) Close() error {
	c.session.client.HangUp()
	c.session.endInput()
	return c.end.Close()
}

func (c *localConn) SetReadDeadline(t time.Time) error {
	c.end.mu.Lock()
	defer c.end.mu.Unlock()
	c.deadline = t
	return nil
}

func (c *localConn) SetDeadline(t time.Time) error  { return c.SetReadDeadline(t) }
func (*localConn) SetWriteDeadline(time.Time) error { return nil }
func (*localConn) LocalAddr() net.Addr              { return localAddr{} }
func (*localConn) RemoteAddr() net.Addr             { return localAddr{} }

type localAddr struct{}

func (localAddr) Network() string { return "local" }
func (localAddr) String() string  { return "foreshard" }
