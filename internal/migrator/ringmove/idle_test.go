package ringmove_test

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// outlastIdleTimeout returns once each node has closed a connection that has been idle since the call.
func (f *fleet) outlastIdleTimeout() {
	var idle []net.Conn
	for _, server := range f.servers {
		conn, err := net.Dial("tcp", server.Addr)
		f.ok(err)
		defer conn.Close()
		f.ok(conn.SetDeadline(time.Now().Add(testenv.WaitTimeout)))
		idle = append(idle, conn)
	}
	for _, conn := range idle {
		if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			f.Fatalf("an idle connection ended with %v", err)
		}
	}
}

func TestAnIdleTimeoutEndsNeitherAMoveNorItsMirror(t *testing.T) {
	t.Parallel()
	f := fleetOf(t, testenv.Redis(t, "--timeout", "2"), testenv.Redis(t, "--timeout", "2"))
	f.cfg.Grace = time.Hour
	f.client.Must("SET", "k", "old")
	freeze := f.before(control.KindFreeze)
	id := f.move()
	freeze.meanwhile(f.outlastIdleTimeout)
	if move := f.awaitPhase(id, control.Switched); move.Attempts != 1 {
		t.Errorf("it took %d attempts", move.Attempts)
	}
	f.outlastIdleTimeout()
	f.b.Must("SET", "k", "new")
	testenv.Eventually(t, func() error { return has(f.a, "k", "new") })
}
