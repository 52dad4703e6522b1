package embedded

import (
	"net"
	"sync"
)

// A listener accepts no connection before begin, and can close all that it has accepted.
type listener struct {
	net.Listener
	begun chan struct{}
	begin func()

	mu    sync.Mutex
	conns map[*conn]struct{} // nil after disconnect
}

func listen(addr string) (*listener, error) {
	socket, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	l := &listener{Listener: socket, begun: make(chan struct{}), conns: map[*conn]struct{}{}}
	l.begin = sync.OnceFunc(func() { close(l.begun) })
	return l, nil
}

func (l *listener) Accept() (net.Conn, error) {
	<-l.begun
	socket, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conns == nil {
		socket.Close()
		return nil, net.ErrClosed
	}
	c := &conn{Conn: socket, listener: l}
	l.conns[c] = struct{}{}
	return c, nil
}

func (l *listener) Close() error {
	defer l.begin() // wakes Accept
	return l.Listener.Close()
}

// disconnect closes the listener and its connections.
func (l *listener) disconnect() {
	l.Close()
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.conns {
		c.Conn.Close()
	}
	l.conns = nil
}

type conn struct {
	net.Conn
	listener *listener
}

func (c *conn) Close() error {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	delete(c.listener.conns, c)
	return c.Conn.Close()
}
