package redistest

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// Proxy runs a proxy in this process, and returns its address. Only Control and Nodes need to be set.
func Proxy(t testing.TB, world server.World) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	if world.Events == nil {
		world.Events = DiscardEvents{}
	}
	world.Name, world.Now, world.Log = "proxy", time.Now, testenv.Logger(t)
	p := server.Start(world)
	go p.Serve(context.Background(), listener)
	t.Cleanup(func() {
		listener.Close()
		p.Close()
	})
	return listener.Addr().String()
}

// DiscardEvents is a recorder that keeps nothing.
type DiscardEvents struct{}

// Record implements [server.Recorder].
func (DiscardEvents) Record(events.Event) {}

// RecordRequest implements [server.Recorder].
func (DiscardEvents) RecordRequest([]events.Event) {}
