package socket_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/foreshard/foreshard/internal/base/socket"
	"github.com/foreshard/foreshard/internal/test/must"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// An echo writes back what it reads, and stops reading while much is unwritten.
type echo struct {
	socket.Socket
	ended chan error

	mu     sync.Mutex
	out    *socket.Outbox
	paused bool
	pauses int
}

func (e *echo) Take(data []byte) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.out.Add(data)
	e.out.Flush()
	e.paused = e.out.Len() > 100_000
	if e.paused {
		e.pauses++
	}
	return !e.paused
}

func (e *echo) End(err error) { e.ended <- err }

func (e *echo) idle(error) {
	if e.paused {
		e.paused = false
		e.Resume()
	}
}

// eachKind runs test on a socket that can be polled, and on one that cannot.
func eachKind(t *testing.T, test func(t *testing.T, client *net.TCPConn, e *echo)) {
	for name, wrap := range map[string]func(net.Conn) net.Conn{
		"TCP":     func(conn net.Conn) net.Conn { return conn },
		"wrapped": func(conn net.Conn) net.Conn { return struct{ net.Conn }{conn} },
	} {
		t.Run(name, func(t *testing.T) {
			listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
			defer listener.Close()
			client := must.Get(net.Dial("tcp", listener.Addr().String()))
			defer client.Close()
			e := &echo{Socket: socket.Adopt(wrap(must.Get(listener.Accept()))), ended: make(chan error, 1)}
			defer e.Close()
			e.out = socket.NewOutbox(e.Socket, &e.mu, e.idle)
			test(t, client.(*net.TCPConn), e)
		})
	}
}

func TestEveryByteArrivesInOrderThroughPauses(t *testing.T) {
	eachKind(t, func(t *testing.T, client *net.TCPConn, e *echo) {
		sent := make([]byte, 24<<20)
		must.Get(rand.NewChaCha8([32]byte{}).Read(sent))
		e.Start(e)
		go func() { must.Get(client.Write(sent)) }()
		for paused := false; !paused; runtime.Gosched() {
			e.mu.Lock()
			paused = e.pauses > 0
			e.mu.Unlock()
		}
		if !bytes.Equal(must.Get(io.ReadAll(io.LimitReader(client, int64(len(sent))))), sent) {
			t.Error("other bytes have come back")
		}
	})
}

func TestAnEndThatComesWithTheLastBytesIsSeen(t *testing.T) {
	eachKind(t, func(t *testing.T, client *net.TCPConn, e *echo) {
		must.Get(client.Write([]byte("last")))
		must.Get(0, client.CloseWrite())
		e.Start(e)
		if err := <-e.ended; !errors.Is(err, io.EOF) {
			t.Errorf("it ends with %v", err)
		}
		if got := must.Get(io.ReadAll(io.LimitReader(client, 4))); string(got) != "last" {
			t.Errorf("got %q", got)
		}
	})
}

func TestClosingEndsAWriteThatWaits(t *testing.T) {
	eachKind(t, func(t *testing.T, client *net.TCPConn, e *echo) {
		e.Start(e)
		failed := make(chan error)
		go func() {
			_, err := e.Write(make([]byte, 64<<20))
			failed <- err
		}()
		must.Get(client.Read(make([]byte, 1)))
		e.Close()
		if written, read := <-failed, <-e.ended; written == nil || !errors.Is(read, net.ErrClosed) {
			t.Errorf("the write ends with %v, and the read with %v", written, read)
		}
	})
}
